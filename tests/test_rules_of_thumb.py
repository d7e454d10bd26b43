"""Each rule that was set by simulation has a test that fails without it.

Those of the index's noise and of the bias under a polynomial are in `inference/test_line.py`, and
those of the blend and of an undetermined average in `pipeline/test_average.py`.
"""

import marginal
import numpy as np
import pytest
import robust
from cases import CASES, STRAINED, Case, truth
from designs import quantile_curve

from pynpiv import marginal_treatment_effect, npiv, vmm_iv

pytestmark = pytest.mark.filterwarnings("ignore::pynpiv.WeakInstrumentWarning")


def standardised_errors(estimator, case, samples):
    """The average slope's errors in some samples, over its standard errors."""
    draws = map(case.draw, range(samples))
    fits = [estimator(formula, data, **options).avg_deriv for formula, data, options in draws]
    return np.array([(item.estimate - truth(case)) / item.se for item in fits])


def judged(estimator, name, curve, samples):
    """The means of `robust.judged`: the two bands' coverage and widths, and the curve's MSE."""
    design = robust.DESIGNS[name]
    draws = (design.draw(np.random.default_rng(seed), curve) for seed in range(samples))
    fit = robust.ESTIMATORS[estimator]
    return np.mean([robust.judged(fit, design, curve, sample, 0) for sample in draws], axis=0)


def bands(name, curve, band, samples):
    return judged(f"npiv, {band}", name, curve, samples)[:2]


def test_the_lightest_plausible_penalty_covers_bends_that_a_modest_instrument_hides():
    """A thirtieth of the likeliest penalty alone covers about 0.7."""
    assert bands("modest instrument", "bump", "bias-aware", 40)[0] >= 0.85


def test_the_robust_band_is_fine_and_light_enough_for_a_local_bend():
    """Without undersmoothing, or with only twice the chosen segments, it covers about 0.6."""
    assert bands("normal", "bump", "robust", 20).min() >= 0.85


def test_undersmoothing_covers_a_curve_that_is_rough_only_in_places():
    """Without it the bands cover about 0.75."""
    assert bands("skewed", "bump", "bias-aware", 20).min() >= 0.85


def test_the_bulk_of_a_skewed_regressor_is_left_rough_and_counts_in_the_average():
    """Without either rule the average slope is biased by about one standard error."""
    assert abs(standardised_errors(npiv, STRAINED["lognormal"], 60).mean()) < 0.5


def test_a_reference_that_leans_toward_ols_does_not_take_the_average_along():
    """Without the discount the average slope is biased by over one standard error."""
    case = Case(n=10_000, r2=0.01, endogeneity=0.8, marginal="skewed", curve="log")
    assert abs(standardised_errors(vmm_iv, case, 15).mean()) < 0.75


def test_the_kernel_fits_averages_count_the_bends_that_its_penalty_rules_out():
    """At the curve's own penalty, their standard errors are half of what they should be."""
    assert np.mean(standardised_errors(vmm_iv, CASES["mostly-zero"], 30) ** 2) < 1.3**2


@pytest.mark.parametrize(
    ("name", "curve", "limit"), [("modest instrument", "sin(4t)", 0.11), ("uniform", "line", 0.06)]
)
def test_the_smoothing_splines_penalty_is_neither_too_heavy_nor_too_light(name, curve, limit):
    """The errors are 0.12 without the penalty's upper bound, and 0.08 without its floor."""
    assert judged("smoothing_spline_iv", name, curve, 12)[4] < limit**2


def test_an_offer_leaves_the_effect_on_everyone_to_the_allowance_for_bias():
    """Without that allowance the ATE's interval hardly ever covers."""
    case = marginal.CASES["offer"]
    for seed in range(3):
        formula, data, options = case.draw(np.random.default_rng(seed))
        ate = marginal_treatment_effect(formula, data, **options).effects.loc["ATE"]
        assert ate.lower < case.averages(data, 0.1, 0.9)[1] < ate.upper


@pytest.mark.filterwarnings("ignore::pynpiv.ConvergenceWarning")
def test_a_quantile_curves_average_has_wider_errors_in_the_tails():
    """The estimate strays by about 1.5 standard errors, and by over 3.5 without their factor."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(100_000)
    errors = []
    for _ in range(15):
        design, h = quantile_curve(rng, 1000, "g1", 0.9)
        slope = vmm_iv(design.formula, design.data, quantile=0.9).avg_deriv
        errors.append((slope.estimate - np.mean(h(x + 1e-6) - h(x)) / 1e-6) / slope.se)
    assert np.mean(np.square(errors)) < 2.4**2


def test_with_few_clusters_exogeneity_is_tested_by_the_jackknife():
    """By CR2 its size with 30 clusters is 0.083, which is too near to 0.05 for a quick test."""
    formula, data, options = Case(n=1500, instruments=3, clusters=30, r2=0.5).draw(0)
    default, jackknife = (
        npiv(formula, data, small_sample=kind, **options).test("exogenous").statistic
        for kind in ("auto", "jackknife")
    )
    assert default == pytest.approx(jackknife)
