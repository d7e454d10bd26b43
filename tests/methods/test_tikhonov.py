import numpy as np
import pytest
from dense import assert_close

from pynpiv import DataError, FormulaError, NPIVError, npiv, simulate, tikhonov_iv


def smoother(at, x):
    kernel = np.exp(-0.5 * ((at[:, None] - x) / (1.06 * x.std() * len(x) ** -0.2)) ** 2)
    return kernel / kernel.sum(axis=1, keepdims=True)


def test_it_is_the_dense_formula_at_the_sample_and_beyond():
    data, points = simulate.spline_design(300, "g2").data, np.linspace(-2, 2, 9)
    y, x, w = data.y.to_numpy() - data.y.mean(), data.x.to_numpy(), data.w.to_numpy()
    A, adjoint = smoother(w, w), smoother(x, x)
    h = np.linalg.solve(0.02 * np.eye(300) + adjoint @ A, adjoint @ A @ y)
    fit = tikhonov_iv("y ~ x | w", data, penalty=0.02)
    assert_close(fit.h, h + data.y.mean(), 1e-8)
    beyond = smoother(points, x) @ A @ (y - h) / 0.02 + data.y.mean()
    assert_close(fit.predict({"x": points}), beyond, 1e-8)


def test_the_penalty_is_that_of_feve_and_florens():
    data, grid = simulate.spline_design(200).data, np.logspace(-3, 0, 25)
    y, x, w = data.y.to_numpy() - data.y.mean(), data.x.to_numpy(), data.w.to_numpy()
    A, both = smoother(w, w), smoother(x, x) @ smoother(w, w)

    def criterion(a):
        rest = np.eye(200) - np.linalg.solve(a * np.eye(200) + both, both)
        return np.sum((A @ rest @ rest @ y) ** 2) / a

    assert tikhonov_iv("y ~ x | w", data).tuning.penalty == min(grid, key=criterion) < 1


@pytest.mark.parametrize("good", ["food", "fuel", "leisure"])
def test_a_noisy_outcome_is_not_flattened(engel, good):
    formula = f"{good} ~ logexp | logwages"
    ratio = tikhonov_iv(formula, engel).avg_deriv.estimate / npiv(formula, engel).avg_deriv.estimate
    assert 0.7 < ratio < 1.3


def test_controls_are_recovered(survey):
    fit = tikhonov_iv("y ~ x | w", survey, controls="age + kids", weights="weight")
    assert_close(fit.params, [0.5, 0.2], 0.1)
    assert abs(np.sum(survey.weight * fit.residuals * (survey.age - 0.5))) < 0.01 * len(survey)


def test_what_it_cannot_do_is_refused(survey):
    with pytest.raises(DataError, match=r"limited to 5,000 rows.*smoothing_spline_iv"):
        tikhonov_iv("y ~ x | w", simulate.spline_design(5001).data)
    with pytest.raises(FormulaError, match="one regressor"):
        tikhonov_iv("y ~ x + z | w + z", survey)
    with pytest.raises(NPIVError, match="penalty must be"):
        tikhonov_iv("y ~ x | w", survey, penalty=0)
