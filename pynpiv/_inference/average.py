"""The average derivative, and its standard error from each row's influence on it."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pynpiv._bases.curves import Curve, Expansion
from pynpiv._bases.local import Basis
from pynpiv._frames.chunks import chunks
from pynpiv._inference.covariance import covariance_of, degrees_of_freedom
from pynpiv._inference.estimate import Estimate, percentile_estimate, wald
from pynpiv._inference.scores import Scores, stored_rows
from pynpiv._sample import Rows, Sample
from pynpiv._storage.records import stored
from pynpiv._typing import Array, Derivative


@stored("Average")
class Average(NamedTuple):
    """The average derivative, and the influence values whose mean is its error."""

    estimate: Estimate | None
    influence: Array | None = None


class Influence(NamedTuple):
    """An average that a method estimates in its own way, with any bootstrap draws of it."""

    estimate: float
    #: Each row's influence is `direct` plus, unless it is None, `multiplier` times w u.
    direct: Array
    multiplier: Array | None
    draws: Array
    #: A variance that the influence does not show. The draws have it already.
    fold_variance: float = 0.0


def own_average(sample: Sample, given: Influence, scores: Scores, alpha: float) -> Average:
    multiplier = np.zeros(sample.nobs) if given.multiplier is None else given.multiplier
    features, direct = stored_rows(multiplier[:, None]), lambda rows: given.direct[rows.span, None]
    influence = replace(scores, S=np.ones((1, 1)), features=features, direct=direct, parent=scores)
    if len(given.draws):
        values = influence.at(sample.rows)[:, 0]
        return Average(percentile_estimate(given.estimate, given.draws, alpha), values)
    average = _from_influence(sample, given.estimate, given.estimate, influence, alpha)
    return widened(average, given.fold_variance, degrees_of_freedom(sample, influence))


def plug_in(
    sample: Sample,
    curve: Curve,
    free: Curve,
    basis: Basis,
    scores: Scores | None,
    derivative: Derivative | None,
    alpha: float,
) -> Average:
    """The mean of d_i, whose influence is d_i - mean(d) + n F'a_i, with F the mean of dpsi."""
    if derivative is None:
        return Average(None)
    n, width = sample.nobs, scores.width if scores else basis.size
    F = sample.total(partial(slope_sums, basis, derivative), "Averaging", width) / n

    def mean(item: Curve) -> float:
        if isinstance(item, Expansion):
            return float(F @ item.coefficients)
        return float(sample.rows.weights @ item.values(sample.rows.X, derivative) / n)

    if scores is None:
        return Average(wald(mean(curve), None, alpha, math.inf))
    centre, shift = mean(free), 0.0
    if scores.is_off_centre:
        shift = float(scores.along(F[None]).at(sample.rows).sum())
    influence = influence_of(scores, n * F, free, derivative, centre + shift)
    return _from_influence(sample, mean(curve), centre, influence, alpha)


def widened(average: Average, variance: float, dof: float) -> Average:
    """With some variance added. The influence values grow with the error."""
    old = average.estimate
    if old is None or not (old.se and variance):
        return average
    se = math.sqrt(old.se**2 + variance)
    influence = None if average.influence is None else average.influence * (se / old.se)
    return Average(wald(old.estimate, se, old.alpha, dof), influence)


def influence_of(
    scores: Scores, sums: Array, curve: Curve, derivative: Derivative, centre: float
) -> Scores:
    return replace(scores.along(sums[None]), direct=partial(_spread, curve, derivative, centre))


def _from_influence(
    sample: Sample, estimate: float, centre: float, influence: Scores, alpha: float
) -> Average:
    values = None
    if sample.in_memory:
        parts = chunks(sample.nobs, influence.width)
        values = np.concatenate([influence.at(sample.rows[at])[:, 0] for at in parts])
    # For independent rows, the values at hand save a pass.
    plain = None if values is None or sample.errors.units else np.array([[values @ values]])
    se = math.sqrt(covariance_of(sample, influence, plain=plain)[0, 0]) / sample.nobs
    return Average(wald(estimate, se, alpha, degrees_of_freedom(sample, influence), centre), values)


def slope_sums(basis: Basis, derivative: Derivative, rows: Rows) -> Array:
    return basis.matrix(rows.X, derivative).column_sums(rows.weights)


def _spread(curve: Curve, derivative: Derivative, mean: float, rows: Rows) -> Array:
    return (rows.weights * (curve.values(rows.X, derivative) - mean))[:, None]
