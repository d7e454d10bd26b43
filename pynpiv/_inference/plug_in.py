"""The plug-in average derivative of a curve that is linear in its coefficients."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pynpiv._bases.curves import LinearCurve
from pynpiv._bases.local import Basis
from pynpiv._inference.estimate import Estimate, wald
from pynpiv._inference.scores import error_of_mean, finished, partial_covariance
from pynpiv._sample import Rows, Sample
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative

#: Given F and some rows, each row's contribution F'a_i to the error of F'c.
Scores = Callable[[Array, Rows], Array]


@record("Average")
class Average(NamedTuple):
    """The average derivative, and the influence values whose mean is its error."""

    estimate: Estimate | None
    influence: Array | None = None

    def moved_to(self, constrained: float) -> "Average":
        """A constrained fit's average, with the free fit's inference."""
        assert self.estimate is not None
        return Average(replace(self.estimate, estimate=constrained), self.influence)


def plug_in(
    sample: Sample,
    curve: LinearCurve,
    free: LinearCurve,
    derivative: Derivative | None,
    scores: Scores,
    alpha: float,
    width: int,
) -> Average:
    """The mean of d_i, whose influence is d_i - mean(d) + n F'a_i, with F the mean of dpsi."""
    if derivative is None:
        return Average(None)
    n = sample.nobs
    F = sample.total(partial(_slope_sums, free.basis, derivative), "Averaging", width) / n
    centre = float(F @ free.coefficients)
    work = partial(_influence, free, derivative, partial(scores, n * F), centre, sample.in_memory)
    total, chunks = sample.total(work, "Averaging", width)
    se = np.sqrt(finished(total)[0, 0]) / n
    estimate = wald(float(F @ curve.coefficients), se, alpha, centre)
    return Average(estimate, np.concatenate(chunks) if chunks else None)


def _slope_sums(basis: Basis, derivative: Derivative, rows: Rows) -> Array:
    return basis.matrix(rows.X, derivative).column_sums(rows.weights)


def _influence(
    curve: LinearCurve,
    derivative: Derivative,
    correction: Callable[[Rows], Array],
    mean: float,
    keep: bool,
    rows: Rows,
) -> tuple[Any, list[Array]]:
    values = rows.weights * (curve.values(rows.X, derivative) - mean) + correction(rows)
    return partial_covariance(values[:, None], rows.clusters), [values] if keep else []


def average_of(rows: Rows, d: Array, correction: Array, alpha: float) -> Average:
    """The same for rows in memory, given their derivatives and corrections n F'a_i."""
    mean = float(np.average(d, weights=rows.weights))
    influence = rows.weights * (d - mean) + correction
    return Average(wald(mean, error_of_mean(influence, rows.clusters), alpha), influence)
