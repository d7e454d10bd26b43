import numpy as np
import pytest
from dense import assert_close
from scipy.interpolate import make_smoothing_spline
from scipy.optimize import minimize

from pynpiv import DataError, FormulaError, NPIVError, simulate, smoothing_spline_iv
from pynpiv._methods.smoothing_spline.problem import SmoothingProblem
from pynpiv._sample import build_sample
from pynpiv._tuning.folds import folds

DENSITIES = {
    "laplace": lambda t: np.exp(-np.sqrt(2) * np.abs(t)) / np.sqrt(2),
    "gaussian": lambda t: np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi),
    "cauchy": lambda t: 1 / (np.pi * (1 + t**2)),
}


def dense_maps(x, W, penalty, controls=None, kernel="laplace"):
    """The matrices that take y to h, to h' and to the controls' coefficients."""
    n, scale = len(x), np.std(x)
    controls = np.empty((n, 0)) if controls is None else controls - controls.mean(axis=0)
    x, W = (x - x.mean()) / scale, np.column_stack([W])
    Omega = (
        np.prod([DENSITIES[kernel](w[:, None] - w) for w in (W / W.std(axis=0)).T], axis=0) / n**2
    )
    on_controls = np.linalg.pinv(controls)
    M = np.eye(n) - controls @ on_controls
    gap, T, Omega = x[:, None] - x, np.column_stack([np.ones(n), x]), M @ Omega @ M
    E = np.abs(gap) ** 3 / 12
    system = np.block([[Omega @ E + penalty * np.eye(n), Omega @ T], [T.T, np.zeros((2, 2))]])
    delta, a = np.split(np.linalg.solve(system, np.vstack([Omega, np.zeros((2, n))])), [n])
    H = E @ delta + T @ a
    return H, (gap * np.abs(gap) / 4 @ delta + a[1]) / scale, on_controls @ (np.eye(n) - H)


def test_exact_solver_matches_a_dense_solve_on_engel95(engel):
    fit = smoothing_spline_iv(
        "fuel ~ logexp | logwages", engel, penalty=1e-5, solver="exact", boot_num=9, band="plain"
    )
    H, L, _ = dense_maps(engel.logexp.to_numpy(), engel.logwages.to_numpy(), 1e-5)
    assert_close(fit.h, H @ engel.fuel, 1e-6)
    assert_close(fit.deriv, L @ engel.fuel, 1e-6)
    assert_close(fit.asy_se, np.sqrt(H**2 @ fit.residuals**2), 1e-6)
    assert_close(fit.deriv_asy_se, np.sqrt(L**2 @ fit.residuals**2), 1e-5)


@pytest.mark.parametrize("kernel", DENSITIES)
@pytest.mark.parametrize(("solver", "tolerance"), [("exact", 1e-6), ("low-rank", 1e-4)])
def test_partly_linear_with_several_instruments(survey, kernel, solver, tolerance):
    data = survey[:300].assign(x=lambda d: d.x.round(2))
    options = {
        "penalty": 1e-6,
        "kernel": kernel,
        "solver": solver,
        "controls": "age",
        "cluster": "town",
        "small_sample": "none",
    }
    fit = smoothing_spline_iv("y ~ x | w + kids", data, **options)
    H, _, G = dense_maps(
        data.x.to_numpy(), data[["w", "kids"]], 1e-6, data[["age"]].to_numpy(), kernel
    )
    assert_close(fit.h, H @ data.y, tolerance)
    assert_close(fit.params, G @ data.y, tolerance)
    assert_close(
        fit.std_errors, np.linalg.norm(np.bincount(data.town, G[0] * fit.residuals)), tolerance
    )


def test_with_identity_omega_it_is_scipys_smoothing_spline(survey, monkeypatch):
    data = survey[:150].sort_values("x")
    monkeypatch.setattr(SmoothingProblem, "omega", lambda self: np.eye(150) / 150)
    points = {"x": np.linspace(data.x.min(), data.x.max(), 77)}
    fit = smoothing_spline_iv("y ~ x | w", data, points, penalty=1e-3, deriv_order=2)
    peer = make_smoothing_spline(data.x, data.y, lam=1e-3 * 150 * np.std(data.x) ** 3)
    assert_close(fit.h, peer(points["x"]), 1e-6)
    assert_close(fit.deriv, peer(points["x"], 2), 1e-4)


@pytest.mark.parametrize("formula", ["y ~ x | w", "y ~ x | w + z"])
def test_low_rank_is_near_exact_at_2000_rows(formula):
    data = simulate.spline_design(2000, "g2").data.assign(
        z=np.random.default_rng(1).normal(size=2000)
    )
    fit = smoothing_spline_iv(formula, data, boot_num=9, progress=False)
    exact = smoothing_spline_iv(
        formula, data, penalty=fit.tuning.penalty, solver="exact", boot_num=9
    )
    assert (fit.tuning.solver, exact.tuning.solver) == ("low-rank", "exact")
    assert np.abs(fit.h - exact.h).max() < 1e-4


@pytest.mark.filterwarnings("ignore::pynpiv.ExtrapolationWarning")
@pytest.mark.parametrize("solver", ["exact", "low-rank"])
def test_beyond_the_data_it_is_a_line(survey, solver):
    x = survey.x.max() + np.arange(3.0)
    fit = smoothing_spline_iv("y ~ x | w", survey, {"x": x}, solver=solver)
    assert_close(np.diff(fit.h), fit.deriv[[0, 2]], 1e-9)


@pytest.mark.parametrize("solver", ["exact", "low-rank"])
def test_integer_weights_are_repeated_rows(survey, solver):
    data, options = survey[:150], {"penalty": 1e-4, "solver": solver, "controls": "age"}
    fit = smoothing_spline_iv("y ~ x | w", data, weights="weight", **options)
    repeated = smoothing_spline_iv(
        "y ~ x | w", data.loc[data.index.repeat(data.weight)], data, **options
    )
    assert_close(fit.h, repeated.h, 1e-6)


def test_cross_validation_smooths_a_line_more_than_a_wave():
    chosen = {}
    for name, curve in {"line": lambda x: x, "wave": lambda x: np.sin(9 * x)}.items():
        design = simulate.sieve_design(1000, curve, strength=0.9)
        fit = smoothing_spline_iv(design.formula, design.data)
        assert fit.tuning.penalty in fit.tuning.path.penalty.tolist()
        assert np.mean((fit.h - design.h(design.data)) ** 2) < 0.02
        chosen[name] = fit.tuning.penalty
    assert chosen["line"] > 3 * chosen["wave"]


def test_folds_keep_clusters_whole(survey):
    fold = folds(
        build_sample("y ~ x | w", survey, cluster="town").rows, 5, np.random.default_rng(0)
    )
    assert survey.assign(fold=fold).groupby("town").fold.nunique().eq(1).all()
    assert len(set(fold)) == 5


def test_monotone_fit_solves_the_primal_programme():
    data = simulate.spline_design(60, "g3").data
    H, L, _ = dense_maps(data.x.to_numpy(), data.w.to_numpy(), 1e-4)
    y = (data.y - data.y.mean()).to_numpy()
    assert (L @ y).min() < 0
    constraints = [
        {"type": "ineq", "fun": lambda q: L @ (q * y), "jac": lambda q: L * y},
        {"type": "eq", "fun": lambda q: q.mean() - 1},
    ]
    best = minimize(
        lambda q: -np.sqrt(q).sum(),
        np.ones(60),
        bounds=[(1e-6, None)] * 60,
        constraints=constraints,
        tol=1e-13,
    )
    fit = smoothing_spline_iv("y ~ x | w", data, penalty=1e-4, monotone="increasing")
    assert_close(fit.h, data.y.mean() + H @ (best.x * y), 1e-4)
    assert fit.tuning.reweighting == pytest.approx(1 + best.fun / 60, 1e-2)


@pytest.mark.parametrize("solver", ["exact", "low-rank"])
@pytest.mark.parametrize(
    ("good", "direction", "sign"),
    [("leisure", "increasing", 1), ("fuel", "decreasing", -1), ("food", "decreasing", -1)],
)
def test_monotone_engel_curves(engel, solver, good, direction, sign):
    options = {"subset": "nkids == 0", "solver": solver, "monotone": direction}
    assert (
        sign * smoothing_spline_iv(f"{good} ~ logexp | logwages", engel, **options).deriv
    ).min() >= -1e-12


def test_a_monotone_free_fit_is_unchanged(survey):
    free, fit = (
        smoothing_spline_iv("y ~ x | w", survey, penalty=0.1, monotone=m)
        for m in (None, "decreasing")
    )
    np.testing.assert_array_equal(fit.h, free.h)
    assert "not binding" in str(fit.summary())


def test_an_infeasible_constraint_is_reported():
    w = np.repeat([0.0, 1, 2, 3], 10)
    with pytest.raises(DataError, match="infeasible"):
        smoothing_spline_iv(
            "y ~ x | w", {"y": -w, "x": w, "w": w}, monotone="increasing", penalty=1
        )


def test_a_second_regressor_is_refused(survey):
    with pytest.raises(FormulaError, match=r"controls=.*npiv\(\)"):
        smoothing_spline_iv("y ~ x + z | w + z", survey)


@pytest.mark.parametrize(
    "options",
    [{"penalty": 0}, {"kernel": "box"}, {"solver": "fast"}, {"monotone": "up"}, {"deriv_order": 3}],
)
def test_invalid_arguments_are_named(survey, options):
    with pytest.raises(NPIVError, match=next(iter(options))):
        smoothing_spline_iv("y ~ x | w", survey, **options)
