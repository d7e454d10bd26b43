"""The fitted control, and the test that endogeneity runs through it."""

import numpy as np

from pynpiv._inference.covariance import covariance_of, degrees_of_freedom
from pynpiv._inference.estimate import critical_value
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.linear import wald_test
from pynpiv._instruments.ridge import whitener
from pynpiv._methods.control_function.likelihood import FREE, ByBlock
from pynpiv._methods.control_function.second_stage import Solved
from pynpiv._results.fit import FittedControl
from pynpiv._results.questions import TRIM
from pynpiv._typing import Array

POINTS = 60


def fitted_control(likeliest: Solved, light: Solved, noise: ByBlock, alpha: float) -> FittedControl:
    """Lambda along v, where the instruments are at their middle, with pointwise intervals."""
    stage, sample = light.stage, light.stage.model.sample
    terms, rows = stage.terms, sample.subsample
    v = terms.first.values(rows)[0]
    low, high = np.quantile(v, [TRIM, 1 - TRIM])
    grid = np.linspace(low, high, POINTS)
    own, at = (np.column_stack([values, terms.wiggles(values)]) for values in (v, grid))
    at -= np.average(own, axis=0, weights=rows.weights)
    directions = sample.y_scale * np.hstack([stage.pick["v"], stage.pick["control"]]).T
    loadings = light.loadings(directions)
    (V, dof), test = sample.together(
        lambda: _covariance(light, loadings, loadings @ stage.model.gram - directions, noise),
        lambda: _test(light, noise, alpha),
    )
    estimate = at @ (directions @ likeliest.fitted)
    gap = estimate - at @ (directions @ light.fitted)
    margin = critical_value(alpha, dof) * np.sqrt(np.einsum("ij,ij->i", at @ V, at) + gap**2)
    return FittedControl(np.array([grid, estimate, estimate - margin, estimate + margin]), test)


def _test(light: Solved, noise: ByBlock, alpha: float) -> ShapeTest | str:
    """Without the further products, e is uncorrelated with them and the instruments' bends."""
    light = Solved(light.stage, np.where(light.stage.blocks.owner == "further", 1e9, light.ridge))
    stage, sample = light.stage, light.stage.model.sample
    gram, blocks = stage.model.gram, stage.blocks
    free = blocks.X[:, blocks.owner == FREE]
    names = ["further"] if stage.terms.is_indexed else ["further", "seen bends"]
    A = np.hstack([stage.pick[name] for name in names])
    A -= free @ (free.T @ gram @ A)
    root = whitener(A.T @ gram @ A)
    A = A @ root[:, (root**2).sum(axis=0) < 1e3]
    if 4 * (count := A.shape[1]) > min(sample.units):
        return f"The sample is too small to test {count} restrictions."
    loadings = A.T - light.loadings(A.T @ gram)
    V, dof = _covariance(light, loadings, loadings @ gram, noise)
    test = wald_test("valid_control", loadings @ gram @ stage.y, V, max(dof, count), alpha)
    if not (count and np.isfinite(test.statistic)):
        return "There is nothing to test: the fit meets these moments exactly."
    return test


def _covariance(
    light: Solved, loadings: Array, error: Array, noise: ByBlock
) -> tuple[Array, float]:
    """That of some sums of e, with the penalties' bias, and its degrees of freedom."""
    sample = light.stage.model.sample
    scores = light.scores(np.pad(loadings, ((0, 0), (0, len(sample.control_names)))))
    V = covariance_of(sample, scores) + light.bias(error, noise)
    return V, degrees_of_freedom(sample, scores)
