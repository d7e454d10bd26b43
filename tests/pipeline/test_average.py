"""The one rule for the average: the method's own, blended with the reference's."""

import numpy as np
import pandas as pd
import pytest
from conftest import make_survey
from hypothesis import given
from hypothesis import strategies as st

from pynpiv import (
    SplineSieve,
    WeakInstrumentWarning,
    average_derivative,
    npiv,
    simulate,
    smoothing_spline_iv,
    vmm_iv,
)
from pynpiv._inference.blend import AverageRule, Means
from pynpiv._inference.means import Mean

ESTIMATORS = [npiv, average_derivative, smoothing_spline_iv, vmm_iv]
w, v, e = np.random.default_rng(0).standard_normal((3, 8000))
x = np.exp(0.8 * w + 0.6 * v)
SKEWED = pd.DataFrame({"y": np.log(x) + 0.1 * (v + e), "x": x, "w": w})


def text(fit):
    return " ".join(str(fit.summary(details=True)).split())


def blended(gap, bias=0.0, pull=0.0, crowded=0.0, uneven=0.0):
    """An own estimate of 0 with error 3, and an uncorrelated reference with error 4."""
    own = Mean(0.0, 0.0, 3.0, 3.0, influence=np.tile([30.0, -30, 30, -30], 25))
    other = Mean(gap, gap, 4.0, 4.0, influence=np.tile([40.0, 40, -40, -40], 25))
    return AverageRule(pull).blend(Means(own, 0.0, other, bias), crowded, uneven, 0.05)


def test_a_gap_within_its_noise_leaves_the_methods_average_and_a_far_one_takes_the_references():
    near, far = blended(4.9).estimate, blended(-10).estimate
    assert (near.estimate, near.se, far.estimate, far.se) == pytest.approx((0, 3, -10, 4))


def test_an_uneven_average_trusts_the_reference_without_moving_to_it():
    found = blended(4.0, bias=3.0, uneven=0.5).estimate
    assert (found.estimate, found.se**2) == pytest.approx((0, 0.5 * 9 + 0.5 * (16 + 9 + 16)))


def test_a_gap_that_the_references_own_bias_explains_moves_nothing():
    assert blended(12.9, bias=12).weight == 0


def test_a_reference_that_leans_toward_ols_has_little_say():
    """With three regressors its instruments have hundreds of functions."""
    design = simulate.derivative_design(5000, version="coded")
    fit = average_derivative(design.formula, design.data, estimator="p-ismd")
    assert fit.avg_deriv.estimate == pytest.approx(fit.deriv.mean(), abs=0.05 * fit.avg_deriv.se)
    assert blended(1000, pull=3).weight < 0.02


@given(st.floats(-20, 20), st.floats(0, 10), st.floats(0, 3), st.floats(0, 1))
def test_it_lies_between_the_two_and_moves_smoothly(gap, bias, pull, crowded):
    first, second = (blended(gap + step, bias, pull, crowded) for step in (0, 1e-6))
    assert min(gap, 0) <= first.estimate.estimate <= max(gap, 0)
    assert first.estimate.se >= 3
    assert np.linalg.norm(first.influence) / 100 == pytest.approx(first.estimate.se)
    assert first.estimate.upper == pytest.approx(second.estimate.upper, abs=1e-4)


@pytest.mark.parametrize("estimator", [npiv, smoothing_spline_iv, vmm_iv])
def test_it_is_near_the_truth_where_the_curves_own_is_not(estimator):
    fit, truth = estimator("y ~ x | w", SKEWED), np.mean(1 / x)
    slope = fit.avg_deriv
    assert abs(slope.estimate - truth) < 2.5 * slope.se < 0.15
    assert abs(slope.estimate - truth) < abs(fit.deriv.mean() - truth)
    assert fit.effects.se["x"] == slope.se == pytest.approx(fit.influence.std() / 8000**0.5, 1e-2)
    assert "x (blended)" in text(fit)
    assert f"plotted curve {fit.deriv.mean():#.4g}" in text(fit)
    assert "of the way to a finer fit's" in text(fit)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (npiv, {"J_x_segments": 2}),
        (npiv, {"J_x_segments": 2, "band": "bias-aware"}),
        (npiv, {"compat": "R"}),
        (average_derivative, {"estimator": "p-ismd", "sieve": SplineSieve(knots=1)}),
    ],
)
def test_a_given_sieve_keeps_its_own(estimator, options):
    fit = estimator("y ~ x | w", SKEWED, **options)
    assert fit.avg_deriv.estimate == pytest.approx(fit.deriv.mean(), 1e-10)
    assert "plotted curve" not in text(fit)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_correction_of_the_errors_moves_no_blend(estimator):
    data = SKEWED[:1500].assign(town=np.arange(1500) % 40)
    none, jackknife = (
        estimator("y ~ x | w", data, cluster="town", small_sample=kind, first_stage="basis")
        for kind in ("none", "jackknife")
    )
    assert "x (blended)" in text(none)
    assert jackknife.avg_deriv.estimate == pytest.approx(none.avg_deriv.estimate, 1e-9)


@pytest.mark.parametrize("estimator", [npiv, average_derivative])
def test_a_heavy_tailed_regressor_is_covered(estimator):
    def draw(seed, n=1000):
        rng = np.random.default_rng(seed)
        (w, v), e = rng.standard_t(3, (2, n)), rng.standard_normal(n)
        x = (0.6 * (w + v)).clip(-300, 300)
        return {"y": 2 * np.tanh(x) + 0.4 * v + 0.8 * e, "x": x, "w": w}

    truth = np.mean(2 / np.cosh(draw(99, 300_000)["x"]) ** 2)
    slopes = [estimator("y ~ x | w", draw(seed)).avg_deriv for seed in range(25)]
    assert sum(item.lower < truth < item.upper for item in slopes) >= 21  # their own cover half


@pytest.mark.parametrize("estimator", [smoothing_spline_iv, vmm_iv])
def test_three_values_of_an_instrument_do_not_determine_it(estimator):
    z = np.arange(8000) % 3
    x = 0.98 * (z - 1) + 0.6 * v
    data = {"y": 2 * np.tanh(x) + 0.6 * v + 0.8 * e, "x": x, "w": z}
    with pytest.warns(WeakInstrumentWarning, match="do not determine the average") as caught:
        estimator("y ~ x | w", data)
    low, high = map(float, str(caught[0].message).split("[")[1].split("]")[0].split(","))
    assert low < np.mean(2 / np.cosh(x) ** 2) < high
    assert npiv("y ~ x | w", data, J_x_degree=1, J_x_segments=1).avg_deriv.se < 0.05  # its remedy


def test_an_exact_fit_is_not_called_undetermined():
    assert npiv("I(2 * x) ~ x | w", make_survey(1500)).avg_deriv.estimate == pytest.approx(2)
