"""The average slope in a skewed regressor."""

import numpy as np
import pandas as pd
import pytest

from pynpiv import npiv, smoothing_spline_iv, vmm_iv

w, v, e = np.random.default_rng(0).standard_normal((3, 8000))
x = np.exp(0.8 * w + 0.6 * v)
DATA = pd.DataFrame({"y": np.log(x) + 0.1 * (v + e), "x": x, "w": w})


@pytest.mark.parametrize("estimator", [npiv, smoothing_spline_iv, vmm_iv])
def test_it_is_near_the_truth_where_the_curves_own_is_not(estimator):
    fit, truth = estimator("y ~ x | w", DATA), np.mean(1 / x)
    slope = fit.avg_deriv
    assert abs(slope.estimate - truth) < 2.5 * slope.se < 0.15
    assert abs(slope.estimate - truth) < abs(fit.deriv.mean() - truth)
    assert fit.effects.se["x"] == slope.se == pytest.approx(fit.influence.std() / 8000**0.5, 1e-2)
    assert "x (finer fit)" in str(fit.summary())


@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ x | w", {"J_x_segments": 2}), ("y ~ log(x) | w", {})]
)
def test_otherwise_it_is_the_curves_own(formula, options):
    fit = npiv(formula, DATA, **options)
    assert fit.avg_deriv.estimate == pytest.approx(fit.deriv.mean(), 1e-10)
