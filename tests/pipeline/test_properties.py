"""Invariants, on data that hypothesis draws."""

import numpy as np
import pytest
from conftest import make_survey
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st

from pynpiv import average_derivative, npiv, smoothing_spline_iv, vmm_iv

pytestmark = pytest.mark.filterwarnings("ignore::pynpiv.NPIVWarning")

seeds = st.integers(0, 10_000)
scales = st.integers(-6, 6).map(lambda power: 1.7 * 10.0**power)
sieves = st.fixed_dictionaries(
    {
        "formula": st.sampled_from(["y ~ x | w", "y ~ x + kids | w + kids", "y ~ x + z | w + z"]),
        "basis": st.sampled_from(["tensor", "additive"]),
        "knots": st.sampled_from(["uniform", "quantiles"]),
        "controls": st.sampled_from([None, "age + region"]),
        "cluster": st.sampled_from([None, "town"]),
        "K_w_smooth": st.just(1),
        "boot_num": st.just(199),
    }
)
others = st.sampled_from([average_derivative, smoothing_spline_iv, vmm_iv])


def assert_same(fit, expected, order=slice(None)):
    assert_close(fit.h, expected.h[order], 1e-6)
    assert_close(fit.asy_se, expected.asy_se[order], 1e-6)
    assert fit.cv == pytest.approx(expected.cv, 1e-3)
    assert fit.avg_deriv.se == pytest.approx(expected.avg_deriv.se, 1e-6)


@given(seeds, sieves, scales, scales, st.sampled_from([0, 1e3]))
def test_units(seed, options, y_unit, x_unit, shift):
    data = make_survey(400, seed)
    moved = data.assign(
        y=(data.y + shift) * y_unit,
        x=(data.x + shift) * x_unit,
        w=data.w / x_unit,
        age=data.age * y_unit,
    )
    fit, expected = npiv(data=moved, **options), npiv(data=data, **options)
    assert_close(fit.h_upper / y_unit - shift, expected.h_upper, 1e-4)
    assert_close(fit.deriv * x_unit / y_unit, expected.deriv, 1e-5)


@given(seeds, sieves)
def test_order_of_the_rows(seed, options):
    data = make_survey(400, seed)
    order = np.random.default_rng(seed).permutation(len(data))
    assert_same(npiv(data=data.iloc[order], **options), npiv(data=data, **options), order)


@given(seeds, sieves, scales)
def test_scale_of_the_weights(seed, options, scale):
    data = make_survey(400, seed)
    expected = npiv(data=data, weights="weight", **options)
    assert_same(npiv(data=data, weights=scale * data.weight, **options), expected)


@given(seeds, sieves)
def test_integer_weights_are_repeated_rows(seed, options):
    data, options = make_survey(400, seed), options | {"knots": "uniform", "J_x_segments": 2}
    fit = npiv(data=data, weights="weight", **options)
    repeated = npiv(data=data.loc[data.index.repeat(data.weight)], newdata=data, **options)
    assert_close(fit.h, repeated.h, 1e-7)
    assert fit.avg_deriv.estimate == pytest.approx(repeated.avg_deriv.estimate, 1e-7)
    if options["cluster"]:
        assert_close(fit.asy_se, repeated.asy_se, 1e-6)


@given(seeds, others, scales, st.sampled_from([None, "town"]))
def test_other_estimators_ignore_row_order_and_weight_scale(seed, estimator, scale, cluster):
    data = make_survey(200, seed)
    order = np.random.default_rng(seed).permutation(len(data))
    options = {"weights": "weight", "cluster": cluster, "boot_num": 199}
    shuffled = data.iloc[order].assign(weight=lambda d: d.weight * scale)
    assert_same(
        estimator("y ~ x | w", shuffled, **options), estimator("y ~ x | w", data, **options), order
    )
