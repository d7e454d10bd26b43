"""`first_stage.shape_F`, and what the summary says that the instruments see."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, rankdata
from statsmodels.api import OLS
from statsmodels.multivariate.cancorr import CanCorr

from pynpiv import WeakInstrumentWarning, npiv, vmm_iv

LINE = {"J_x_degree": 1, "J_x_segments": 1}


def drawn(r, n=4000, seed=0):
    w, v, e, c = np.random.default_rng(seed).standard_normal((4, n))
    x = r * w + (1 - r * r) ** 0.5 * v
    return pd.DataFrame({"y": x + 0.6 * v + 0.8 * e, "x": x, "w": w, "c": c, "g": np.arange(n) % 2})


def text(fit):
    return " ".join(str(fit.summary(details=True)).split())


def test_it_is_the_first_stage_of_the_canonical_variates():
    def powers(values):
        z = norm.ppf((rankdata(values) - 0.5) / len(values)).clip(-3, 3)
        powers = np.column_stack([z, z**2, z**3])
        return powers - powers.mean(axis=0)

    data = drawn(0.7).assign(x=lambda d: np.exp(d.x))
    pairs = CanCorr(X := powers(data.x), Z := powers(data.w))
    fits = [OLS(x, Z @ pairs.x_cancoef) for x in (X @ pairs.y_cancoef).T]
    expected = [
        min(fit.fit(cov_type=kind).tvalues[k] ** 2 for kind in ("HC0", "nonrobust"))
        for k, fit in enumerate(fits)
    ]
    found = npiv("y ~ x | w", data, **LINE).first_stage.shape_F
    assert found.index.tolist() == ["line", "bend", "second bend"]
    np.testing.assert_allclose(found, expected, 0.05)  # its normal scores are interpolated


@pytest.mark.parametrize(
    ("r", "verdict"),
    [(0.0, "not even a line"), (0.12, "a line only"), (0.33, "one bend"), (0.7, "two bends")],
)
def test_the_verdict_follows_the_strength(r, verdict):
    """For normal variables the k-th canonical correlation is r to the power k."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", WeakInstrumentWarning)
        said = text(npiv("y ~ x | w", drawn(r)))
    assert f"Instruments see {verdict} (shape F" in said
    assert "Test of a line" in said
    assert ("can hardly see a bend" in said) == (r < 0.3)


@pytest.mark.parametrize(("cuts", "seen"), [([0], 1), ([-0.5, 0.5], 2), ([-1, 0, 1], 3)])
@pytest.mark.parametrize("name", ["w", "x"])
def test_it_is_zero_where_there_are_too_few_values(cuts, seen, name):
    data = drawn(0.9)
    fit = npiv(
        "y ~ x | w", data.assign(**{name: np.digitize(data[name], cuts)}), controls="c", **LINE
    )
    assert (fit.first_stage.shape_F > 0).tolist() == [k < seen for k in range(3)]


def test_copies_of_a_row_add_nothing_within_a_cluster():
    data = drawn(0.7, 1000).assign(row=np.arange(1000))
    once = npiv("y ~ x | w", data, **LINE).first_stage.shape_F
    copies = npiv("y ~ x | w", pd.concat([data] * 5), cluster="row", **LINE).first_stage.shape_F
    np.testing.assert_allclose(copies, once, 0.15)


def test_several_instruments_enter_by_their_index_and_an_exogenous_regressor_is_passed_over():
    data = drawn(0.7).assign(a=lambda d: d.w + d.c, b=lambda d: d.w - d.c)
    alone = npiv("y ~ x | w", data, **LINE).first_stage.shape_F
    fit = vmm_iv("y ~ g + x | g + a + b", data)
    np.testing.assert_allclose(fit.first_stage.shape_F, alone, 0.1)
    assert "two bends in x" in text(fit)


def test_a_true_line_is_rarely_rejected():
    fits = (npiv("y ~ x | w", drawn(0.55, 1000, seed), boot_num=199) for seed in range(100))
    assert sum(fit.test("linear").reject for fit in fits) <= 7


def test_an_instrument_gets_no_credit_for_the_controls_that_it_holds():
    w, v, e, c = np.random.default_rng(0).standard_normal((4, 3000))
    data = {"y": 1.5 * v + 2 * c + e, "x": v + 2 * c, "w": w + 2 * c, "c": c}
    with pytest.warns(WeakInstrumentWarning):
        assert npiv("y ~ x | w", data, controls="c", **LINE).first_stage.shape_F.max() < 10
