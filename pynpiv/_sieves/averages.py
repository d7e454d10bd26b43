"""The average derivative of each level that may be chosen, from the pass that compares them."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from pynpiv._bases.curves import Expansion
from pynpiv._bases.products import Tensor
from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.dof import degrees_of_freedom
from pynpiv._inference.estimands import Slope
from pynpiv._inference.means import Mean, gradient, influence_of
from pynpiv._sample import Rows, Sample
from pynpiv._sieves.scores import blocks, scores_of, stacked_covariance
from pynpiv._sieves.tsls import Solution
from pynpiv._typing import Array, Derivative


def covariance_and_averages(
    sample: Sample, solutions: Sequence[Solution], count: int, derivative: Derivative | None
) -> tuple[Array, Sequence[Mean | None]]:
    """The stacked covariance, and the first few levels' plug-in averages.

    Those are None unless they save a pass over a Dask frame, and are linear in the covariance.
    """
    n = sample.nobs
    basis = solutions[count - 1].level.Psi
    is_linear = not (sample.errors.can_be_negative or sample.errors.counts_leverage)
    if sample.in_memory or derivative is None or not (basis.is_local and is_linear):
        return stacked_covariance(sample, solutions), [None] * count
    maps = [basis.coarsening(item.level.Psi) for item in solutions[:count]]
    pairs = zip(maps, solutions, strict=False)
    C = np.column_stack([R @ solution.coefficients[: R.shape[1]] for R, solution in pairs])
    guess = (basis.matrix(sample.subsample.X, derivative) @ C).mean(axis=0)
    slope = Slope(*derivative)
    slopes = partial(_slopes, basis, C, guess, derivative)
    covariance = partial(stacked_covariance, sample, solutions, slopes)
    V, F = sample.together(covariance, partial(gradient, sample, slope, basis))
    where = blocks(solutions)
    height = where[-1].stop
    averages = []
    for k, (R, mean, solution) in enumerate(zip(maps, (F @ C).tolist(), solutions, strict=False)):
        weights = np.zeros(len(V))
        weights[where[k]][: R.shape[1]] = n * F @ R
        weights[[height + k, -1]] = 1, guess[k] - mean
        plain = np.array([[max(weights @ V @ weights, 0)]])
        curve = Expansion(basis, C[:, k])
        influence = influence_of(sample, slope, curve, scores_of(solution), F @ R, mean)
        dof = degrees_of_freedom(sample, influence)
        variances = covariance_of(sample, influence, plain=plain).item(), plain.item()
        se, plain_se = (math.sqrt(variance) / n for variance in variances)
        averages.append(Mean(mean, mean, se, plain_se, dof, influence.at(sample.preview)[:, 0]))
    return V[:height, :height], averages


def _slopes(basis: Tensor, C: Array, guess: Array, derivative: Derivative, rows: Rows) -> Array:
    """Each level's weighted slope less a guess at its mean, and the weight, to correct that."""
    slopes = (basis.matrix(rows.X, derivative) @ C).T - guess[:, None]
    return np.vstack([slopes * rows.weights, rows.weights]).T
