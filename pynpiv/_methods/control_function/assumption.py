"""The fitted control, and the test that endogeneity runs through it."""

from dataclasses import replace

import numpy as np

from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.dof import degrees_of_freedom
from pynpiv._inference.estimate import critical_value
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.linear import wald_test
from pynpiv._instruments.ridge import orthonormal_span, whitener
from pynpiv._methods.control_function.second_stage import SecondStageFit
from pynpiv._penalties.layout import net_of_span
from pynpiv._penalties.likelihood import FREE, LEFT_OUT, ByBlock
from pynpiv._results.curves.fit import FittedControl
from pynpiv._results.curves.questions import TRIM
from pynpiv._typing import Array

POINTS = 60


def fitted_control(
    likeliest: SecondStageFit, light: SecondStageFit, noise: ByBlock, alpha: float
) -> FittedControl:
    """The mean of lambda at each value of the residual v, with pointwise intervals."""
    stage = light.stage
    gram = stage.sample_gram
    sample = stage.model.sample
    control = stage.terms.control
    rows = sample.subsample
    v = control.arguments(rows).v
    grid = residual_grid(v)
    at_rows, at_grid = (np.column_stack([values, control.in_v(values)]) for values in (v, grid))
    at_grid -= np.average(at_rows, axis=0, weights=rows.weights)
    # The coefficients of lambda's regression on the spline in v are `directions @ fitted`.
    spline = net_of_span(gram, stage.layout.pick("v", "spline in v"), stage.layout.pick("constant"))
    root = whitener(spline.T @ gram @ spline)
    directions = stage.unit * root @ (spline @ root).T @ gram @ stage.to_control
    loadings = light.loadings(directions)
    (V, dof), test = sample.together(
        lambda: _covariance(light, loadings, loadings @ stage.model.gram - directions, noise),
        lambda: _test(light, noise, alpha),
    )
    estimate = at_grid @ (directions @ likeliest.fitted)
    gap = estimate - at_grid @ (directions @ light.fitted)
    variance = np.einsum("ij,ij->i", at_grid @ V, at_grid) + gap**2
    margin = critical_value(alpha, dof) * np.sqrt(variance)
    return FittedControl(np.array([grid, estimate, estimate - margin, estimate + margin]), test)


def residual_grid(v: Array) -> Array:
    """The residuals at which the control is drawn."""
    low, high = np.quantile(v, [TRIM, 1 - TRIM])
    return np.linspace(low, high, POINTS)


def _test(light: SecondStageFit, noise: ByBlock, alpha: float) -> ShapeTest | str:
    """Fitted without the high products, e should be uncorrelated with them and the bends of s."""
    stage = light.stage
    gram = stage.model.gram
    sample = stage.model.sample
    blocks = stage.blocks
    pick = stage.layout.pick
    is_left_out = (pick("high products").T @ blocks.X).any(axis=0)
    light = replace(
        light, ridge=np.where(is_left_out, LEFT_OUT, light.ridge), like=light, beside=None
    )
    moments = pick("high products") if sample.indexed else pick("high products", "bends of s")
    # The fit leaves e uncorrelated with these in any case.
    met = np.hstack([blocks.X[:, blocks.owner == FREE], pick("s")])
    moments = orthonormal_span(gram, net_of_span(gram, moments, met), least=1e-3)
    if 4 * (count := moments.shape[1]) > min(sample.errors.units):
        return f"The sample is too small to test {count} restrictions."
    loadings = moments.T - light.loadings(moments.T @ gram)
    V, dof = _covariance(light, loadings, loadings @ gram, noise)
    test = wald_test("valid_control", loadings @ gram @ stage.y, V, dof, alpha)
    if not (count and np.isfinite(test.statistic)):
        return "There is nothing to test: the fit meets these moments exactly."
    return test


def _covariance(
    light: SecondStageFit, loadings: Array, error: Array, noise: ByBlock
) -> tuple[Array, float]:
    """That of some sums of e, with the penalties' bias, and its degrees of freedom."""
    sample = light.stage.model.sample
    scores = light.scores(np.pad(loadings, ((0, 0), (0, light.stage.model.ncontrols))))
    V = covariance_of(sample, scores) + light.bias(error, noise)
    return V, degrees_of_freedom(sample, scores)
