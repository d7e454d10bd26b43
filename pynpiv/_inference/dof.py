"""The degrees of freedom of the t distribution that an interval, a band or a test takes.

By default they are Bell and McCaffrey's, and belong to the estimate. If its error is sum_i l_i u_i,
and the u_i were independent and of one size, then unit g would have the share

    a_g = sum_(i in g) l_i^2 / sum_i l_i^2

of its variance. The sample's kind of errors turns those shares into degrees of freedom. A band or a
joint test takes the mean of its estimates' shares.
"""

import math

import numpy as np

from pynpiv._bases.local import Basis
from pynpiv._frames.chunks import GroupSums
from pynpiv._inference.covariance import residual_dof
from pynpiv._inference.scores import Scores
from pynpiv._sample import Rows, Sample
from pynpiv._typing import Array

#: A curve's degrees of freedom are those of its values at so many of the rows.
POINTS = 24


def degrees_of_freedom(sample: Sample, scores: Scores) -> float:
    """Those of some estimates taken together. They are infinite where the normal will do."""
    if not sample.errors.dof_belong_to_estimates:
        return _by_count(sample, scores)
    together = [item.sum(axis=1, keepdims=True) for item in shares_of_variance(sample, scores)]
    return float(sample.errors.dof_from(together)[0])


def degrees_of_freedom_of_each(sample: Sample, scores: Scores) -> Array:
    if not sample.errors.dof_belong_to_estimates:
        return np.full(len(scores.S), _by_count(sample, scores))
    directions = np.eye(len(scores.S))
    batches = np.array_split(directions, len(directions) // 32 + 1)
    shares = (shares_of_variance(sample, scores.along(batch)) for batch in batches)
    return np.concatenate([sample.errors.dof_from(item) for item in shares])


def degrees_of_freedom_of_curve(sample: Sample, basis: Basis, scores: Scores) -> float:
    """Those of the curve's shape. Its level rests on every unit, and would flatter the rest."""
    if not sample.errors.dof_belong_to_estimates:
        return _by_count(sample, scores)
    X = sample.subsample.X
    X = X[np.lexsort(X.T)]
    # Each distinct row counts once, so that a rare category is among the points.
    X = X[np.append(True, np.diff(X, axis=0).any(axis=1))]
    psi = basis.matrix(X[((np.arange(POINTS) + 0.5) * len(X) / POINTS).astype(np.intp)]).toarray()
    return degrees_of_freedom(sample, scores.along(psi - psi.mean(axis=0)))


def shares_of_variance(sample: Sample, scores: Scores) -> list[Array]:
    """For each way of grouping, a_g with a column for each estimate.

    They are taken from the subsample, so they cost no pass over a large sample.
    """
    rows = sample.subsample
    squares = rows.weighted(scores.loadings(rows)) ** 2
    squares /= np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
    if not sample.errors.is_grouped:
        return [squares]
    return [_by_unit(squares, rows, way, count) for way, count in enumerate(sample.errors.units)]


def _by_unit(values: Array, rows: Rows, way: int, nunits: int) -> Array:
    seen = GroupSums.of(values, rows.ways[way])
    sums = np.zeros((nunits, values.shape[1]))
    sums[seen.codes] = seen.sums
    return sums


def _by_count(sample: Sample, scores: Scores) -> float:
    """Stata's and the jackknife's depend only on the number of units."""
    errors = sample.errors
    if errors.small_sample == "stata" and not errors.is_grouped:
        return residual_dof(sample, scores)
    if errors.small_sample in ("stata", "jackknife"):
        return min(min(errors.units) - 1, errors.blocks)
    return math.inf
