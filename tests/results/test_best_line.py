"""The control function's best line."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from pynpiv import compare, control_function, npiv

pytestmark = pytest.mark.filterwarnings("ignore::pynpiv.NPIVWarning")
FORMULA = "y ~ x | w"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    w, c, z, v, e = rng.standard_normal((5, 1500))
    x = 0.7 * w + 0.4 * (c + z) + 0.6 * v
    y = 50 + x + 0.3 * x**2 + c + np.sin(z) + 0.5 * (v + e)
    columns = {"x": x, "w": w, "c": c, "z": z, "g": np.arange(1500) % 25}
    return pd.DataFrame(
        {"y": y, "k": rng.uniform(0.5, 2, 1500), "n": rng.poisson(np.exp(x / 3)), **columns}
    )


@pytest.mark.parametrize(
    ("formula", "options", "held"),
    [
        (FORMULA, {}, "1"),
        (FORMULA, {"controls": "c", "absorb": "g"}, "c + C(g)"),
        ("y ~ x + z | w + z", {"controls": "c"}, "z + c"),
        (FORMULA, {"monotone": "increasing"}, "1"),
        (FORMULA, {"compat": "paper", "controls": "c"}, "c"),
        ("n ~ x | w", {"family": "poisson"}, "1"),
    ],
    ids=str,
)
def test_it_is_the_slope_of_ols_on_the_fitted_curve(data, formula, options, held):
    fit = control_function(formula, data, weights="k", **options)
    for scale in filter(None, [fit, fit.link]):
        peer = smf.wls(f"h ~ x + {held}", data.assign(h=scale.h), weights=data.k).fit()
        assert scale.best_line.estimate == pytest.approx(peer.params["x"], 1e-6)


def test_for_a_line_it_is_2sls_with_its_error(data):
    line = {"compat": "paper", "degree": 1, "control_degree": 1}
    fit = control_function(FORMULA, data, controls="c", cluster="g", **line)
    assert fit.best_line.estimate == pytest.approx(fit.linear.tsls.estimate)
    assert fit.best_line.se == pytest.approx(fit.avg_deriv.se, 1e-6)


def test_its_error_is_that_of_its_spread_over_samples():
    def one(seed):
        w, v, e = np.random.default_rng(seed).standard_normal((3, 500))
        x = 0.8 * w + 0.6 * v
        data = {"y": 50 + x + 0.5 * x**2 + 0.2 * (v + e), "x": x, "w": w}
        best = control_function(FORMULA, data, compat="paper").best_line
        return (best.estimate - 1) / best.se

    assert 0.8 < np.sqrt(np.mean([one(seed) ** 2 for seed in range(60)])) < 1.25


def test_it_is_the_same_on_dask_and_when_stored(data):
    expected = control_function(FORMULA, data, controls="c")
    lazy = control_function(FORMULA, dd.from_pandas(data, 3), controls="c")
    for fit in (lazy, pickle.loads(pickle.dumps(expected))):
        assert fit.best_line.estimate == pytest.approx(expected.best_line.estimate, 1e-6)
        assert fit.best_line.se == pytest.approx(expected.best_line.se, 1e-6)


def test_it_is_in_the_summary_and_the_table_but_not_among_the_effects(data):
    fit, other = control_function(FORMULA, data), npiv(FORMULA, data)
    assert other.best_line is None
    assert fit.effects.index.tolist() == ["x"]
    assert f"Best line {fit.best_line.estimate:.4g}" in " ".join(str(fit.summary()).split())
    table = compare([fit, other]).to_frame().query("term == 'Best line in x'")
    assert table.se.tolist() == [fit.best_line.se]
    assert "Escanciano and Li" in fit.methods()
