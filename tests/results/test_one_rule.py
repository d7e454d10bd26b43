"""Every average follows one rule, and each of its allowances for bias shows in an error."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st

from pynpiv import control_function, npiv, smoothing_spline_iv, vmm_iv

pytestmark = pytest.mark.filterwarnings("ignore::pynpiv.ExtrapolationWarning")


def sample(regressor, h, n=2000, seed=0, noise=0.5):
    rng = np.random.default_rng(seed)
    w, v, e = rng.standard_normal((3, n))
    x = regressor(0.75 * w + 0.66 * v)
    town = rng.integers(40, size=n)
    return pd.DataFrame({"y": h(x) + noise * (v + e), "x": x, "w": w, "town": town})


SKEWED = sample(np.exp, np.log, noise=0.1)
NORMAL = sample(lambda t: t, lambda x: x + 0.1 * x**2)


def without_allowance(fit, data):
    """The same curve with its segments given, whose averages have only their sampling error."""
    segments = {"J_x_segments": fit.J_x_segments, "K_w_segments": fit.K_w_segments}
    return npiv("y ~ x | w", data, **segments)


@pytest.mark.parametrize("estimator", [npiv, control_function, smoothing_spline_iv, vmm_iv])
@pytest.mark.parametrize("data", [SKEWED, NORMAL], ids=["skewed", "normal"])
@pytest.mark.parametrize("options", [{}, {"cluster": "town"}])
def test_a_tiny_shift_is_the_average_slope(estimator, data, options):
    """The slope's error comes from the rows' scores, and the policy's from what a result keeps."""
    fit = estimator("y ~ x | w", data, **options)
    slope = fit.avg_deriv
    for result in (fit, pickle.loads(pickle.dumps(fit))):
        shift = result.policy_effect(lambda d: d + 1e-6)
        assert 1e6 * shift.estimate == pytest.approx(slope.estimate, abs=0.05 * slope.se)
        assert 1e6 * shift.se == pytest.approx(slope.se, 0.03)


def test_a_tiny_shift_in_another_regressor_is_its_effect():
    data = SKEWED.assign(z=np.random.default_rng(1).standard_normal(len(SKEWED)))
    fit = npiv("y ~ z + x | z + w", data.assign(y=data.y + data.z), deriv_index="z")
    shift = fit.policy_effect(lambda d: d.assign(x=d.x + 1e-6))
    slope = fit.effects.loc["x"]
    assert 1e6 * shift.estimate == pytest.approx(slope.estimate, abs=0.05 * slope.se)
    assert 1e6 * shift.se == pytest.approx(slope.se, 0.03)


def test_a_correction_of_the_errors_moves_no_policy():
    kinds = "none", "jackknife"
    fits = [npiv("y ~ x | w", SKEWED, cluster="town", small_sample=kind) for kind in kinds]
    plain, corrected = (fit.policy_effect(lambda d: d.clip(upper=1)) for fit in fits)
    assert corrected.estimate == pytest.approx(plain.estimate, 1e-8)
    assert corrected.se > plain.se


@settings(max_examples=8)
@given(unit=st.floats(1e-4, 1e4))
def test_a_policy_takes_the_outcomes_units(unit):
    data = SKEWED[:500]
    fits = (npiv("y ~ x | w", data.assign(y=scale * data.y)) for scale in (1, unit))
    one, scaled = (fit.policy_effect(lambda d: d.clip(upper=1)) for fit in fits)
    assert_close([scaled.estimate, scaled.se], [unit * one.estimate, unit * one.se], 1e-5)


def test_a_policy_that_changes_nothing_has_no_effect():
    effect = npiv("y ~ x | w", NORMAL).policy_effect(lambda d: d)
    assert (effect.estimate, effect.se) == (0, 0)


def test_a_policy_that_rests_on_one_stretch_allows_for_a_bias_there():
    """An even shift has the curve's own error, and one of a few rows that of their contrast."""
    data = sample(lambda t: t, lambda x: 0 * x, n=20_000)
    fit = npiv("y ~ x | w", data)
    alone = without_allowance(fit, data)
    even, even_alone = (item.policy_effect(lambda d: d + 0.01) for item in (fit, alone))
    assert even.se == pytest.approx(even_alone.se, 0.01)
    is_moved = abs(data.x - 1) < 0.05
    local, local_alone = (
        item.policy_effect(lambda d: d.assign(x=d.x + 0.3 * is_moved)) for item in (fit, alone)
    )
    x = data.x[is_moved].to_numpy()
    contrast = fit.functional(lambda h: np.sum(h(x + 0.3) - h(x)) / len(data))
    assert local.se == pytest.approx(contrast.se, 0.05)
    assert local.se > 1.2 * local_alone.se


def test_an_average_step_over_heaped_rows_allows_for_a_kink_at_the_heap():
    def years(t):
        return np.where(abs(t) < 0.6, 0, np.round(2.5 * t).clip(-5, 5))

    data = sample(years, lambda x: 0.3 * x)
    fit = npiv("y ~ x | w", data)
    step, alone = (item.effects.iloc[0] for item in (fit, without_allowance(fit, data)))
    assert step.estimate == pytest.approx(alone.estimate)
    assert step.se > 1.2 * alone.se


def test_crowded_rows_move_an_average_even_if_the_fits_agree():
    data = sample(np.exp, lambda x: x)
    assert "x (blended)" in str(npiv("y ~ x | w", data).summary(details=True))
    assert "x (plug-in)" in str(npiv("y ~ x | w", NORMAL).summary(details=True))


def test_the_control_functions_average_has_the_allowance_of_its_band():
    """With little else in the error, the average slope is the functional at the sample's rows."""
    data = sample(np.exp, lambda x: x, n=400)
    fit = control_function("y ~ x | w", data)
    at_the_rows = fit.functional(lambda h: h.deriv(data.x.to_numpy()).mean())
    assert fit.avg_deriv.estimate == pytest.approx(at_the_rows.estimate)
    assert fit.avg_deriv.se == pytest.approx(at_the_rows.se, 0.01)


def test_the_control_functions_cov_is_that_of_its_beta():
    """Under a heavy penalty the curve bends far less than the lighter fit that gives its band."""
    points = {"x": [-1.5, 0, 1.5]}
    bends, errors = [], []
    for seed in range(80):
        data = sample(lambda t: t, lambda x: x, n=400, seed=seed)
        fit = control_function("y ~ x | w", data, penalty=3.0, boot_num=9)
        bend = np.array([1, -2, 1]) @ fit.basis(points)
        bends.append(bend @ fit.beta)
        errors.append(np.sqrt(bend @ fit.cov @ bend))
    assert np.median(errors) == pytest.approx(np.std(bends), 0.25)
