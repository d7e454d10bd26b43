import warnings
from functools import partial

import derivative
import field
import numpy as np
import pytest
from dense import assert_close
from scipy.stats import norm

from pynpiv import (
    ConvergenceWarning,
    NPIVError,
    NPIVWarning,
    WeakInstrumentWarning,
    npiv,
    simulate,
    vmm_iv,
)

GRID = {"x": np.linspace(-1.5, 1.5, 31)}
DESIGN = simulate.spline_design(4000, "g2", rho_u=0.8, rho_w=0.7)


def rmse(fit, truth):
    return np.sqrt(np.mean((fit.h - truth) ** 2))


@pytest.mark.parametrize("critic", ["kernel", "neural"])
@pytest.mark.parametrize("optimal", [True, False])
def test_a_curve_is_recovered_where_regression_is_biased(critic, optimal):
    fit = vmm_iv(
        "y ~ x | w", DESIGN.data, GRID, critic=critic, optimal_weighting=optimal, progress=False
    )
    regression = npiv("y ~ x | x", DESIGN.data, GRID, knots="quantiles")
    assert rmse(fit, DESIGN.h(GRID)) < rmse(regression, DESIGN.h(GRID)) / 2


@pytest.mark.parametrize(
    ("p", "critic"), [(0.25, "kernel"), (0.5, "kernel"), (0.75, "kernel"), (0.25, "neural")]
)
def test_quartile_curves_under_heteroskedasticity(p, critic):
    data, h = DESIGN.data, DESIGN.h(DESIGN.data)
    data = data.assign(y=h + (0.6 + 0.3 * np.tanh(data.x)) * (data.y - h))
    fit = vmm_iv("y ~ x | w", data, GRID, quantile=p, critic=critic, progress=False)
    # The quartiles lie 0.4 from the median on average.
    assert rmse(fit, DESIGN.h(GRID) + (0.6 + 0.3 * np.tanh(GRID["x"])) * norm.ppf(p)) < 0.2
    assert np.mean(fit.residuals <= 0) == pytest.approx(p, abs=0.02)


def test_a_median_ignores_wild_outcomes():
    data = DESIGN.data.assign(
        y=lambda d: d.y + np.where(d.index % 50 == 0, 1e4 * (-1) ** (d.index // 50), 0)
    )
    assert rmse(vmm_iv("y ~ x | w", data, GRID, quantile=0.5), DESIGN.h(GRID)) < 0.25


def test_the_sandwich_is_that_of_a_linear_smoother(survey):
    data, options = (
        survey[:60],
        {
            "penalty": 1e-3,
            "optimal_weighting": False,
            "regularization": 1e-2,
            "small_sample": "none",
            "band": "plain",
        },
    )
    fit = vmm_iv("y ~ x | w", data, **options)
    # The weighting depends on y only through one scale, which these nudges leave alone.
    H = np.array(
        [
            vmm_iv("y ~ x | w", data.assign(y=data.y + 1e-6 * e), **options, boot_num=2).h - fit.h
            for e in np.eye(60)
        ]
    ).T
    assert_close(fit.asy_se, np.sqrt((H / 1e-6) ** 2 @ fit.residuals**2), 0.05)


@pytest.mark.parametrize("order", [1, 2])
def test_several_regressors_and_their_derivatives(survey, order):
    points = survey[:10].assign(z=0.5, x=np.linspace(1.1, 1.9, 10))
    fit = vmm_iv(
        "y ~ z + x + region | w + z + region",
        survey,
        points,
        deriv_index="x",
        deriv_order=order,
        controls="age",
    )
    down, middle, up = (fit.predict(points.assign(x=points.x + step)) for step in (-1e-3, 0, 1e-3))
    assert_close(
        fit.deriv, (up - down) / 2e-3 if order == 1 else (up - 2 * middle + down) / 1e-6, 1e-4
    )
    assert rmse(fit, np.sin(2 * points.x) + 0.35 + 0.2 * (points.region == "north")) < 0.1


@pytest.mark.parametrize(
    "options", [{"critic": "forest"}, {"quantile": 1}, {"penalty": -1}, {"regularization": 0}]
)
def test_invalid_arguments_are_named(survey, options):
    with pytest.raises(NPIVError, match=next(iter(options))):
        vmm_iv("y ~ x | w", survey, **options)


def test_a_season_gets_a_finer_kernel():
    formula, data, _, _ = field.airline(np.random.default_rng(0), 500)
    _, new, _, _ = field.airline(np.random.default_rng(1), 500)
    new = new[new.p.between(*data.p.quantile([0.02, 0.98])) & new.t.between(0.2, 9.8)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", WeakInstrumentWarning)
        fits = [vmm_iv(formula, data, new, bandwidth=b, band="plain") for b in ("auto", "median")]
    finer, median = (np.mean((fit.h - new.y) ** 2) for fit in fits)
    assert finer < median / 20
    assert "Relative bandwidths" in str(fits[0].summary(details=True))


def test_a_smooth_curve_keeps_the_median_bandwidth(survey):
    fits = [vmm_iv("y ~ z | x | w", survey, bandwidth=b, band="plain") for b in ("auto", "median")]
    np.testing.assert_array_equal(fits[0].h, fits[1].h)


@pytest.mark.filterwarnings("ignore::pynpiv.ConvergenceWarning")
def test_a_tail_quantiles_slope_is_covered():
    rng = np.random.default_rng(0)
    found = np.array([derivative.one_quantile(rng, "g2", 0.05)[0] for _ in range(20)])
    assert found[:, 2].mean() >= 0.85


def test_the_kernel_norm_is_that_of_an_expansion_in_the_kernel():
    torch = pytest.importorskip("torch")
    from pynpiv._gmm.torch_game import kernel_norm

    Z, a = 2.0 * np.arange(8)[:, None], np.random.default_rng(0).standard_normal((8, 1))
    L = np.exp(-((Z - Z.T) ** 2) / 2)
    assert float(kernel_norm(torch.tensor(L @ a), torch.tensor(Z))) == pytest.approx(
        (a.T @ L @ a).item(), 2e-3
    )


@pytest.mark.filterwarnings("ignore::pynpiv.ConvergenceWarning")
@pytest.mark.parametrize("name", ["kernel", "frobenius"])
def test_a_regularizer_reaches_a_neural_critic(survey, monkeypatch, name):
    monkeypatch.setattr(pytest.importorskip("pynpiv._gmm.torch_game"), "ROUND", 2)
    fit = partial(vmm_iv, "y ~ x | w", survey[:150], critic="neural", band="plain")
    none, slight, heavy = (
        fit(**options).h
        for options in ({}, *({"regularizer": name, "regularization": r} for r in (1e-5, 1.0)))
    )
    assert 0 < np.abs(slight - none).max() < np.abs(heavy - none).max()
    with pytest.raises(NPIVError, match="for a neural critic"):
        fit(critic="kernel", regularizer=name)


def test_the_frobenius_regularizer_is_a_quarter_of_the_critics_mean_square(survey, monkeypatch):
    game = pytest.importorskip("pynpiv._gmm.torch_game")
    monkeypatch.setattr(game, "ROUND", 1)
    monkeypatch.setattr(game, "MAX_ROUNDS", 1)
    monkeypatch.setattr(game, "BATCH", 10_000)
    costs, critics, make = [], [], game.critic_for
    monkeypatch.setattr(game.OptimisticAdam, "descend", lambda _, loss: costs.append(loss.item()))
    monkeypatch.setattr(
        game, "critic_for", lambda *a: critics.append((make(*a), a[0])) or critics[-1][0]
    )
    last = []
    for name in ("none", "frobenius"):
        with pytest.warns(ConvergenceWarning):
            vmm_iv("y ~ x | w", survey[:100], critic="neural", regularizer=name, regularization=2.0)
        last.append(costs[-1])  # nothing moves, and the last round has all the rows
    critic, Z = critics[-1]
    assert last[1] - last[0] == pytest.approx(critic(critic.tensor(Z)).square().mean().item() / 2)


def censored(low, high):
    w, v, e = np.random.default_rng(0).standard_normal((3, 1500))
    x = w + 0.7 * v
    return {"w": w, "x": x, "y": np.clip(x + 0.6 * v + 0.8 * e, low, high)}


@pytest.mark.parametrize(("ends", "quantile", "value"), [((0, 9), 0.75, 0), ((-9, 1.5), 0.5, 1.5)])
def test_ties_that_a_quantile_curve_runs_into_are_named(ends, quantile, value):
    with pytest.warns(NPIVWarning, match=f"'y' has ties: .* the same value, {value:g},"):
        vmm_iv("y ~ x | w", censored(*ends), quantile=quantile)


def test_ties_that_it_stays_clear_of_are_not():
    fit = vmm_iv("y ~ x | w", censored(-3, 9), quantile=0.75)
    assert fit.avg_deriv.lower < 1 < fit.avg_deriv.upper
