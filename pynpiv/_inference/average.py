"""The average derivative, and its standard error from each row's influence on it."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pynpiv._bases.curves import Curve, Expansion
from pynpiv._bases.local import Basis
from pynpiv._inference.estimate import Estimate, percentile_estimate, wald
from pynpiv._inference.scores import Scores, finished, partial_covariance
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
    values: Array
    draws: Array


def own_average(sample: Sample, given: Influence, alpha: float) -> Average:
    if len(given.draws):
        return Average(percentile_estimate(given.estimate, given.draws, alpha), given.values)
    variance = finished(partial_covariance(given.values[:, None], sample.rows))[0, 0]
    return Average(wald(given.estimate, np.sqrt(variance) / sample.nobs, alpha), given.values)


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
    F = sample.total(partial(_slope_sums, basis, derivative), "Averaging", width) / n

    def mean(item: Curve) -> float:
        if isinstance(item, Expansion):
            return float(F @ item.coefficients)
        return float(sample.rows.weights @ item.values(sample.rows.X, derivative) / n)

    if scores is None:
        return Average(wald(mean(curve), None, alpha))
    centre, scores = mean(free), scores.along(n * F[None])
    work = partial(_influence, free, derivative, scores, centre, sample.in_memory)
    total, chunks = sample.total(work, "Averaging", width)
    estimate = wald(mean(curve), np.sqrt(finished(total)[0, 0]) / n, alpha, centre)
    return Average(estimate, np.concatenate(chunks) if chunks else None)


def _slope_sums(basis: Basis, derivative: Derivative, rows: Rows) -> Array:
    return basis.matrix(rows.X, derivative).column_sums(rows.weights)


def _influence(
    curve: Curve, derivative: Derivative, scores: Scores, mean: float, keep: bool, rows: Rows
) -> tuple[Any, list[Array]]:
    values = rows.weights * (curve.values(rows.X, derivative) - mean) + scores.at(rows)[:, 0]
    return partial_covariance(values[:, None], rows), [values] if keep else []
