"""Choices that only label or display a result must not change it."""

import numpy as np
import pandas as pd
import pytest
from dense import assert_close

from pynpiv import (
    average_derivative,
    control_function,
    marginal_treatment_effect,
    npiv,
    smoothing_spline_iv,
    vmm_iv,
)
from pynpiv._bases.coordinates import Coordinates
from pynpiv._sample import build_sample

pytestmark = pytest.mark.filterwarnings("ignore::pynpiv.NPIVWarning")

rng = np.random.default_rng(1)
w, v, e = rng.standard_normal((3, 800))
k = rng.choice(4, size=800, p=[0.1, 0.2, 0.3, 0.4])
x = w * (1 + 0.5 * (k == 0)) + 0.4 * k + v
y = 0.5 * x + 0.1 * x**2 + (k == 0) * (0.3 * x + 0.4 * v) + 0.4 * v + e + k
DATA = pd.DataFrame({"y": y, "x": x, "w": w, "k": k, "d": x > 1})
ROLES = {
    "regressor": ("x + C(k) | w + C(k)", None),
    "instrument": ("x | w + C(k)", None),
    "control": ("x | w", "C(k)"),
}


def test_whitened_dummies_have_mean_zero_and_unit_covariance():
    sample = build_sample("y ~ x | w + C(k)", DATA)
    Z = Coordinates.of(sample, "W").whitened()(sample.rows.W)
    assert_close(Z[:, 1:].T @ Z[:, 1:] / 800, np.eye(3), 1e-8)
    assert np.abs(Z.mean(axis=0)).max() < 1e-12


@pytest.mark.parametrize(
    ("estimator", "role"),
    [
        *(
            (f, role)
            for f in (npiv, control_function, average_derivative, vmm_iv)
            for role in ROLES
        ),
        (smoothing_spline_iv, "instrument"),
        (marginal_treatment_effect, "instrument"),
    ],
)
def test_the_first_level_of_a_category_changes_nothing(estimator, role):
    sides, controls = ROLES[role]
    sides = sides.replace("x", "d") if estimator is marginal_treatment_effect else sides
    a, b = (estimator(f"y ~ {sides}", DATA.assign(k=c), controls=controls) for c in (k, 3 - k))
    # Kernels are approximated on landmarks, whose choice breaks ties by the coordinates.
    tolerance = 1e-3 if estimator in (vmm_iv, smoothing_spline_iv) else 1e-8
    assert_close(a.effects.iloc[0, :2], b.effects.iloc[0, :2], tolerance)
    assert_close(a.first_stage.index_F, b.first_stage.index_F, 1e-8)


@pytest.mark.parametrize(
    ("estimator", "options", "order"),
    [
        (npiv, {}, 3),
        (npiv, {"band": "bias-aware"}, 3),
        (npiv, {"J_x_degree": 5, "K_w_degree": 6, "band": "bias-aware"}, 4),
        (vmm_iv, {}, 3),
        (control_function, {}, 2),
    ],
)
def test_the_order_of_the_displayed_derivative_changes_nothing_else(estimator, options, order):
    skewed = np.exp(0.75 * w + 0.66 * v)
    data = {"y": np.log(skewed) + 0.3 * (v + e), "x": skewed, "w": w}
    first, higher = (estimator("y ~ x | w", data, deriv_order=m, **options) for m in (1, order))
    assert_close(higher.effects, first.effects, 1e-8)
    assert_close(higher.h_lower, first.h_lower, 1e-8)
    assert higher.test("linear").pvalue == pytest.approx(first.test("linear").pvalue)
    assert higher.avg_deriv.se > 0
    assert (higher.h_lower_deriv < higher.h_upper_deriv).all()
