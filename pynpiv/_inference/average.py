"""Average effects, and their standard errors from each row's influence on them."""

import math
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from pynpiv._bases.curves import Curve, Expansion
from pynpiv._bases.local import Basis
from pynpiv._inference.covariance import covariance_of, degrees_of_freedom, uncorrected
from pynpiv._inference.scores import Scores
from pynpiv._sample import Rows, Sample, Variable
from pynpiv._typing import Array, Derivative


@dataclass(frozen=True, eq=False)
class Effect:
    """What is averaged: a derivative of h, or its change with a level, a step or a policy."""

    column: int
    order: int = 1
    level: int | None = None
    #: A weight function's value in each row of a sample in memory.
    weight: Array | None = None
    #: For the step up to the next value, the discrete regressor.
    steps_in: Variable | None = None
    #: For a policy, the regressors that it gives each row of a sample in memory.
    changed: Array | None = None

    def base(self, rows: Rows) -> Array:
        """The weights of the rows that are averaged over. From the top value there is no step."""
        if (item := self.steps_in) is None:
            return rows.weights
        return rows.weights * (rows.X[:, self.column] < item.high) / sum(item.shares[:-1])

    def weights(self, rows: Rows) -> Array:
        return self.base(rows) if self.weight is None else rows.weights * self.weight[rows.span]

    def terms(self, rows: Rows) -> list[tuple[Array, Array, Derivative | None]]:
        """Each row's weighted effect is the sum of so much of h, or its derivative, at a point."""
        X = rows.X
        w = self.weights(rows)
        own = np.arange(X.shape[1]) == self.column
        if self.steps_in is not None:
            values = np.array(self.steps_in.values)
            above = np.searchsorted(values, X[:, self.column], "right").clip(max=len(values) - 1)
            w = w / np.diff(values)[above - 1]
            return [(w, np.where(own, values[above, None], X), None), (-w, X, None)]
        if self.changed is not None:
            return [(w, self.changed[rows.span], None), (-w, X, None)]
        if self.level is not None:
            return [(w, np.where(own, self.level, X), None), (-w, np.where(own, 0, X), None)]
        return [(w, X, Derivative(self.column, self.order))]

    def of(self, curve: Curve, rows: Rows) -> Array:
        """Each row's effect, times its weight."""
        return reduce(np.add, (w * curve.values(X, order) for w, X, order in self.terms(rows)))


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

    def inflated(self, factor: float) -> "Mean":
        """The estimate with an error so many times as large."""
        if factor == 1 or self.se is None or self.influence is None:
            return self
        se = factor * self.se
        plain = factor * self.uncorrected
        centre = self.estimate
        draws = None if self.draws is None else centre + factor * (self.draws - centre)
        influence = factor * self.influence
        return self._replace(se=se, uncorrected=plain, influence=influence, draws=draws)


def effects_in(sample: Sample) -> dict[str, Effect]:
    return {
        item.label(level or 0): Effect(j, level=level)
        for j, item in enumerate(sample.regressors)
        for level in (range(1, len(item.levels)) if item.levels else [None])
    }


def gradient(sample: Sample, effect: Effect, basis: Basis) -> Array:
    """F, the average effect of each of the basis's functions."""
    width = 4 * getattr(basis, "active", basis.size)
    return sample.total(partial(_basis_sums, effect, basis), "Averaging", width) / sample.nobs


def curve_mean(sample: Sample, effect: Effect, curve: Curve, F: Array) -> float:
    if isinstance(curve, Expansion):
        return float(F @ curve.coefficients)
    return float(effect.of(curve, sample.rows).mean())


def plug_in(sample: Sample, effect: Effect, curve: Curve, scores: Scores | None, F: Array) -> Mean:
    """The mean of the curve's effects d_i. The scores are those of the basis that gave F."""
    mean = curve_mean(sample, effect, curve, F)
    if math.isnan(mean):  # a level never occurs beside some other category
        return Mean(mean, mean, mean)
    if scores is None:
        return Mean(mean, mean)
    return with_error(sample, mean, influence_of(sample, effect, curve, scores, F, mean))


def influence_of(
    sample: Sample, effect: Effect, curve: Curve, scores: Scores, F: Array, centre: float
) -> Scores:
    """The influence on a plug-in average, d_i - centre + n F'a_i."""
    direct = partial(_deviations, effect, curve, centre)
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


def _basis_sums(effect: Effect, basis: Basis, rows: Rows) -> Array:
    return np.sum([basis.matrix(X, d).column_sums(w) for w, X, d in effect.terms(rows)], axis=0)


def _deviations(effect: Effect, curve: Curve, centre: float, rows: Rows) -> Array:
    return (effect.of(curve, rows) - effect.base(rows) * centre)[:, None]
