"""The degrees of freedom of the t distribution that an interval, a band or a test takes.

By default they are Bell and McCaffrey's, and belong to the estimate. If its error is sum_i l_i u_i,
and the u_i were independent and of one size, then unit g would have the share

    a_g = sum_(i in g) l_i^2 / sum_i l_i^2

of its variance. The sample's kind of errors turns those shares into degrees of freedom. A band or a
joint test takes the mean of its estimates' shares.
"""

import math
from functools import partial

import numpy as np

from pynpiv._bases.local import Basis
from pynpiv._dependence.base import dof_of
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
    return float(_bell_mccaffrey(sample, scores, together=True)[0])


def degrees_of_freedom_of_each(sample: Sample, scores: Scores) -> Array:
    if not sample.errors.dof_belong_to_estimates:
        return np.full(len(scores.S), _by_count(sample, scores))
    directions = np.eye(len(scores.S))
    batches = np.array_split(directions, len(directions) // 32 + 1)
    tasks = (partial(_bell_mccaffrey, sample, scores.along(batch), False) for batch in batches)
    return np.concatenate(sample.together(*tasks))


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

    They take a pass over all the rows, since a subsample can miss the few that carry an estimate.
    """
    work = partial(_squares_by_unit, scores.without_parents())
    by_way = sample.total(work, "Errors", scores.width + len(scores.S))
    return [item.sums / _at_least_tiny(item.sums.sum(axis=0)) for item in by_way]


def _bell_mccaffrey(sample: Sample, scores: Scores, together: bool) -> Array:
    if sample.errors.is_grouped:
        by_way = shares_of_variance(sample, scores)
        return sample.errors.dof_from([a.sum(axis=1)[:, None] if together else a for a in by_way])
    # Where each row is a unit, the shares are too many to keep, so their products are summed.
    work = partial(_products_of_squares, scores.without_parents())
    totals, products = sample.total(work, "Errors", scores.width + len(scores.S))
    scale = _at_least_tiny(totals)
    shares, products = totals / scale, products / scale / scale[:, None]
    if together:
        return dof_of(shares.sum(keepdims=True), products.sum().reshape(1))
    return dof_of(shares, np.diag(products))


def _squares_by_unit(scores: Scores, rows: Rows) -> tuple[GroupSums, ...]:
    squares = rows.weighted(scores.loadings(rows)) ** 2
    return tuple(GroupSums.of(squares, codes) for codes in rows.ways)


def _products_of_squares(scores: Scores, rows: Rows) -> tuple[Array, Array]:
    squares = rows.weighted(scores.loadings(rows)) ** 2
    return squares.sum(axis=0), squares.T @ squares


def _at_least_tiny(values: Array) -> Array:
    return np.maximum(values, np.finfo(float).tiny)


def _by_count(sample: Sample, scores: Scores) -> float:
    """Stata's and the jackknife's depend only on the number of units."""
    errors = sample.errors
    if errors.small_sample == "stata" and not errors.is_grouped:
        return residual_dof(sample, scores)
    if errors.small_sample in ("stata", "jackknife"):
        return min(min(errors.units) - 1, errors.blocks)
    return math.inf
