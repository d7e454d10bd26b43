"""One curve's estimate of an average, with its error from each row's influence on it."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pynpiv._bases.curves import Curve, Expansion
from pynpiv._bases.local import Basis
from pynpiv._inference.covariance import covariance_of, uncorrected
from pynpiv._inference.dof import (
    degrees_of_freedom,
)
from pynpiv._inference.estimands import Estimand
from pynpiv._inference.scores import Scores
from pynpiv._sample import Columns, Rows, Sample
from pynpiv._typing import Array


class Mean(NamedTuple):
    """One fit's estimate of an average effect. The rest is None for a fit without scores."""

    estimate: float
    #: The curve's own average, from which an estimator may depart.
    of_curve: float
    se: float | None = None
    #: The standard error without any small-sample correction.
    uncorrected: float = math.nan
    dof: float = math.inf
    #: The influence of each row of the sample's preview. The error is about their mean.
    influence: Array | None = None
    #: A bootstrap's estimates, if the interval is to be their percentiles.
    draws: Array | None = None
    #: F, the average effect of each function of the basis that the scores refer to.
    gradient: Array | None = None

    def inflated(self, factor: float) -> "Mean":
        """The estimate with an error so many times as large."""
        if factor == 1 or self.se is None:
            return self
        centre = self.estimate
        return self._replace(
            se=factor * self.se,
            uncorrected=factor * self.uncorrected,
            influence=None if self.influence is None else factor * self.influence,
            draws=None if self.draws is None else centre + factor * (self.draws - centre),
        )


def gradient(sample: Sample, estimand: Estimand, basis: Basis) -> Array:
    """F, the average effect of each of the basis's functions."""
    width = 4 * getattr(basis, "active", basis.size)
    return sample.total(partial(_basis_sums, estimand, basis), "Averaging", width) / sample.nobs


def curve_mean(sample: Sample, estimand: Estimand, curve: Curve, F: Array) -> float:
    if isinstance(curve, Expansion):
        return float(F @ curve.coefficients)
    return sample.total(partial(_sum_of_effects, estimand, curve), "Averaging") / sample.nobs


def plug_in(
    sample: Sample, estimand: Estimand, curve: Curve, basis: Basis, scores: Scores | None
) -> Mean:
    """The mean of the curve's effects d_i. The scores are those of coefficients on the basis.

    A row's influence on it is d_i - mean + n F'a_i, where a_i are its scores.
    """
    F = gradient(sample, estimand, basis)
    mean = curve_mean(sample, estimand, curve, F)
    if math.isnan(mean):  # a level never occurs beside some other category
        return Mean(mean, mean, mean, gradient=F)
    if scores is None:
        return Mean(mean, mean, gradient=F)
    influence = influence_of(sample, estimand, curve, scores, F, mean)
    return with_error(sample, mean, influence)._replace(gradient=F)


def difference_of(
    sample: Sample,
    curve: Curve,
    scores: Scores | None,
    first: tuple[Estimand, Mean],
    second: tuple[Estimand, Mean],
) -> Mean:
    """The first of two plug-in averages less the second. Both are of this curve."""
    one, other = first[1], second[1]
    estimate = one.estimate - other.estimate
    assert one.gradient is not None and other.gradient is not None
    F = one.gradient - other.gradient
    if scores is None or math.isnan(estimate):
        return Mean(estimate, estimate, None if scores is None else estimate, gradient=F)
    of_first = partial(_deviations, first[0], curve, one.estimate)
    of_second = partial(_deviations, second[0], curve, other.estimate)
    direct = partial(_less, of_first, of_second)
    influence = replace(scores.along(sample.nobs * F[None]), direct=direct)
    return with_error(sample, estimate, influence)._replace(gradient=F)


def influence_of(
    sample: Sample, estimand: Estimand, curve: Curve, scores: Scores, F: Array, centre: float
) -> Scores:
    """The influence on a plug-in average, d_i - centre + n F'a_i."""
    direct = partial(_deviations, estimand, curve, centre)
    return replace(scores.along(sample.nobs * F[None]), direct=direct)


def with_error(sample: Sample, estimate: float, influence: Scores) -> Mean:
    rows = sample.preview
    again = sample.in_memory
    parts = rows.total(lambda r: [(r.positions, influence.at(r))], "Errors", influence.width, again)
    places, values = map(np.concatenate, zip(*parts, strict=True))
    if sample.in_memory:  # the chunks may have come in another order
        values[places] = values.copy()
    plain = uncorrected(sample, Scores.given(rows, values) if sample.in_memory else influence)
    variances = covariance_of(sample, influence, plain=plain).item(), plain.item()
    se, plain_se = (math.sqrt(variance) / sample.nobs for variance in variances)
    dof = degrees_of_freedom(sample, influence)
    return Mean(estimate, estimate, se, plain_se, dof, values[:, 0])


def _basis_sums(estimand: Estimand, basis: Basis, rows: Rows) -> Array:
    return np.sum([basis.matrix(X, d).column_sums(w) for w, X, d in estimand.terms(rows)], axis=0)


def _sum_of_effects(estimand: Estimand, curve: Curve, rows: Rows) -> float:
    return float(estimand.effects(curve, rows).sum())


def _deviations(estimand: Estimand, curve: Curve, centre: float, rows: Rows) -> Array:
    return (estimand.effects(curve, rows) - estimand.population(rows) * centre)[:, None]


def _less(first: Columns, second: Columns, rows: Rows) -> Array:
    return first(rows) - second(rows)
