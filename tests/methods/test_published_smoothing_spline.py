"""`smoothing_spline_iv(compat="paper")` against the paper's linear system."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from conftest import make_survey
from dense import assert_close

from pynpiv import WeakInstrumentWarning, compare, simulate, smoothing_spline_iv
from pynpiv._sample import build_sample
from pynpiv._tuning.folds import folds

DATA = make_survey(300).assign(x=lambda d: d.x.round(2))


def published(data=DATA, formula="y ~ x | w", **options):
    return smoothing_spline_iv(formula, data, compat="paper", **options)


def standardised(values, w):
    values = values - w @ values / w.sum()
    return values / np.sqrt(w @ values**2 / w.sum())


def omega(W, w):
    densities = (np.exp(-np.sqrt(2) * np.abs(z[:, None] - z)) / np.sqrt(2) for z in W.T)
    return np.prod(list(densities), axis=0) * np.outer(w, w) / w.sum() ** 2


def solved(x, T, Omega, penalty):
    """The matrices that take y to delta and to the coefficients of T."""
    n, k = T.shape
    E = np.abs(x[:, None] - x) ** 3 / 12
    system = np.block([[Omega @ E + penalty * np.eye(n), Omega @ T], [T.T, np.zeros((k, k))]])
    return np.split(np.linalg.solve(system, np.vstack([Omega, np.zeros((k, n))])), [n])


@pytest.mark.parametrize(("solver", "tolerance"), [("exact", 1e-6), ("low-rank", 1e-4)])
@pytest.mark.parametrize(
    "options", [{}, {"weights": "weight", "cluster": "town", "absorb": "region"}]
)
def test_a_control_is_inside_the_kernel(solver, tolerance, options):
    fit = published(controls="age", penalty=1e-5, solver=solver, **options)
    n = len(DATA)
    w = DATA.weight.to_numpy() / DATA.weight.mean() if options else np.ones(n)
    M = np.eye(n)
    if options:
        D = pd.get_dummies(DATA.region, dtype=float).to_numpy()
        M = M - D @ np.linalg.solve(D.T * w @ D, D.T * w) + w / n
    age = M @ (DATA.age - w @ DATA.age / n).to_numpy()
    x = standardised(DATA.x.to_numpy(), w)
    Omega = M.T @ omega(standardised(np.column_stack([DATA.w, age]), w), w) @ M
    T = np.column_stack([np.ones(n), x, age])
    delta, a = solved(x, T, Omega, 1e-5)
    gap = x[:, None] - x
    H = np.abs(gap) ** 3 / 12 @ delta + T[:, :2] @ a[:2]
    L = (gap * np.abs(gap) / 4 @ delta + a[1]) * x.std() / DATA.x.std(ddof=0)
    y = DATA.y.to_numpy()
    u = M @ (y - H @ y) - age * (a[2] @ y)

    def errors(influence):
        sums = pd.DataFrame(influence.T).groupby(DATA.town if options else DATA.index).sum()
        return np.linalg.norm(sums, axis=0)

    average = w @ L @ y / n
    influence = w @ L * u / n + w * (L @ y - average) / n
    assert_close(fit.h, H @ y, tolerance)
    assert_close(fit.asy_se, errors(H * u), 10 * tolerance)
    assert_close([*fit.params, *fit.std_errors], [a[2] @ y, *errors(a[2:] * u)], tolerance)
    assert fit.avg_deriv.estimate == pytest.approx(average, tolerance)
    assert fit.avg_deriv.se == pytest.approx(errors(influence[None])[0], 10 * tolerance)


def test_the_penalty_minimises_the_criterion_of_one_split():
    data = simulate.spline_design(200, "g2", seed=3).data
    fit = published(data, seed=1)
    fold = folds(
        build_sample("y ~ x | w", data, False).rows, 2, np.random.default_rng(1).spawn(2)[0]
    )
    ones = np.ones(200)
    x, W = (standardised(values, ones) for values in (data.x.to_numpy(), data[["w"]].to_numpy()))
    y, T = data.y.to_numpy(), np.column_stack([ones, x])
    criteria = []
    for penalty in fit.tuning.path.penalty:
        r = np.empty(200)
        for held in (fold == 0, fold == 1):
            delta, a = solved(x[~held], T[~held], omega(W[~held], ones[~held]), penalty)
            E = np.abs(x[held, None] - x[~held]) ** 3 / 12
            r[held] = y[held] - (E @ delta + T[held] @ a) @ y[~held]
        criteria.append(r @ omega(W, ones) @ r)
    np.testing.assert_allclose(fit.tuning.path.criterion, criteria, 2e-3)
    assert fit.tuning.penalty == fit.tuning.path.penalty[np.argmin(criteria)]
    assert fit.tuning.path.splits.sum() == 1


def test_the_average_is_the_curves_own_whatever_the_band():
    w, v, e = np.random.default_rng(0).standard_normal((3, 1000))
    x = np.exp(0.7 * w + 0.7 * v)
    data = {"y": np.log(x) + 0.3 * v + 0.4 * e, "x": x, "w": w}
    default = smoothing_spline_iv("y ~ x | w", data)
    assert default.avg_deriv.estimate != pytest.approx(default.deriv.mean(), 0.01)
    for options, label in (({}, "95% plain"), ({"band": "bias-aware"}, "95% bias-aware")):
        fit = published(data, **options)
        assert fit.avg_deriv.estimate == pytest.approx(fit.deriv.mean(), 1e-9)
        assert label in str(fit.summary(details=True))


def test_several_controls_in_the_kernel_are_warned_of():
    with pytest.warns(WeakInstrumentWarning, match="3 controls inside its kernel"):
        published(controls="age + z + kids")


def test_a_monotone_fit_with_a_control_is_monotone():
    data = DATA.assign(y=(DATA.x - 1.2) ** 2 + DATA.age + 0.1 * DATA.z)
    free, rising = (published(data, controls="age", monotone=m) for m in (None, "increasing"))
    assert free.deriv.min() < 0 <= rising.deriv.min()
    assert rising.params["age"] == pytest.approx(1, abs=0.1)


def test_dask_and_a_pickle_give_the_same_fit():
    options = {"newdata": {"x": [1.2, 1.8]}, "controls": "age", "hac": "town", "solver": "low-rank"}
    fit, lazy = (published(data, **options) for data in (DATA, dd.from_pandas(DATA, 3)))
    stored = pickle.loads(pickle.dumps(lazy))
    assert_close(stored.to_frame(), fit.to_frame(), 1e-6)
    assert "Smoothing-spline IV, as published" in str(compare([stored]))
