"""The gains from a binary treatment, and their averages over the people whom a change would move.

A row is treated if its resistance u is below its propensity p. Its expected gain at u is

    g_i(u) = m_i'd + phi(u)'k,

where m_i are the functions of its controls that may change the effect. Every average is the gain
per person moved, if each row's propensity went from a_i to b_i:

    theta = E[(b_i - a_i) m_i'd + (R(b_i) - R(a_i))'k] / E[b_i - a_i].

Its error has three parts: that of d and k, that of averaging over a sample, and that of the
estimated propensities, which say who is moved. The last is a combination of the `surprises`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pynpiv._bases.wiggles import Wiggles
from pynpiv._inference.blend import Means
from pynpiv._inference.covariance import uncorrected
from pynpiv._inference.estimands import Estimand
from pynpiv._inference.means import Mean
from pynpiv._inference.scores import Scores
from pynpiv._results.treatments.resistance import Shape
from pynpiv._sample import Columns, Remembered, Rows, Sample
from pynpiv._sample.effects import at_rows
from pynpiv._storage.records import record
from pynpiv._typing import Array


@record("Modifiers", eq=False)
class Modifiers:
    """The functions m: a constant, the controls, and a spline in their part q of the index."""

    #: None if the controls are to enter only linearly, or if there are none.
    wiggles: Wiggles | None
    #: What each level of any absorbed effects took from the controls.
    controls_by_level: Array | None = None

    def controls(self, rows: Rows) -> Array:
        """The controls with that put back, since a level's effect cannot change the gain for it."""
        table = self.controls_by_level
        return rows.controls if table is None else rows.controls + at_rows(table, rows)

    def of_q(self, q: Array) -> list[Array]:
        """The line in q and its bends, or nothing."""
        return [] if self.wiggles is None else [q, self.wiggles(q)]

    def __call__(self, q: Columns, rows: Rows) -> Array:
        parts = [np.ones(len(rows)), self.controls(rows), *self.of_q(q(rows))]
        return np.vstack([item.T for item in parts]).T


class ShiftEnd(NamedTuple):
    """One end of a move: a propensity that is the same for all rows, or one for each."""

    values: float | Columns
    #: How far it rises with the estimated propensity, and so shares that one's error.
    slope: float = 0.0

    def at(self, rows: Rows) -> Array:
        """A value for each row, or one for all."""
        return self.values(rows) if callable(self.values) else np.array([self.values])


@dataclass(frozen=True, eq=False)
class PropensityShift(Estimand):
    """The average gain of those whose treatment would change if propensities went from a to b."""

    a: ShiftEnd
    b: ShiftEnd

    @property
    def columns(self) -> tuple[int, ...]:
        return ()

    def moved(self, rows: Rows) -> Array:
        """b - a, times the rows' weights."""
        return rows.weights * (self.b.at(rows) - self.a.at(rows))


class ShiftAverage(NamedTuple):
    """What a move takes from the rows."""

    #: F, such that its average is F'(d, k).
    gradient: Array
    #: Its error from the estimated propensities, as a combination of the sums of the `surprises`.
    on_surprises: Array
    #: The variance that comes from the sampling of the rows, at given coefficients.
    variance: float


@record("Gains", eq=False)
class Gains:
    shape: Shape
    modifiers: Modifiers
    #: d and then k, by the likeliest penalties and by the light ones.
    coefficients: Array
    light: Array
    #: The joint covariance of the light fit's coefficients and of the sums of the `surprises`.
    covariance: Array
    #: The covariance of the light fit's bias.
    bias: Array
    dof: float

    def averaged(
        self, sample: Sample, p: Columns, q: Columns, moves: Sequence[PropensityShift]
    ) -> list[ShiftAverage]:
        """p and q give each row's propensity, and the controls' part of its index."""
        width = len(self.coefficients)
        m = Remembered(partial(self.modifiers, q), width)
        sums = sample.total(partial(_sums, self.shape, m, moves), "Averaging", 4 * width)
        totals = sums[:, 0]  # the first of the modifiers is the constant
        F = sums / totals[:, None]
        thetas = F @ self.coefficients
        deviations = partial(self._deviations, m, moves, thetas)
        variances = np.diag(uncorrected(sample, Scores.of_columns(deviations, len(moves))))
        rows = sample.subsample
        functions = rows.weighted(_functions(self.shape, m, p, rows), 0.5)
        slopes = rows.weighted(self._slopes(m, moves, thetas, rows), 0.5)
        on_surprises = np.linalg.lstsq(functions, slopes, rcond=1e-6)[0] / totals
        on_surprises *= sample.nobs / sample.y_scale
        return list(map(ShiftAverage, F, on_surprises.T, variances.clip(0) / totals**2))

    def means(self, averaged: ShiftAverage) -> Means:
        """What the two fits make of an average, for the evaluator to report."""
        F = averaged.gradient
        both = np.append(F, averaged.on_surprises)
        se = math.sqrt(max(both @ self.covariance @ both, 0.0) + averaged.variance)
        estimate = float(F @ self.coefficients)
        likeliest = Mean(estimate, estimate, se, se, self.dof)
        light = likeliest._replace(estimate=float(F @ self.light))
        return Means(likeliest, estimate, light, math.sqrt(max(F @ self.bias @ F, 0.0)), 1.0)

    @property
    def _d_and_k(self) -> list[Array]:
        return np.split(self.coefficients, [1 - self.shape.size])

    def _deviations(
        self, m: Columns, moves: Sequence[PropensityShift], thetas: Array, rows: Rows
    ) -> Array:
        """Each row's term of each average's numerator, less theta times that of its denominator."""
        d, k = self._d_and_k
        of_controls = m(rows) @ d

        def up_to(end: ShiftEnd, theta: float) -> Array:
            u = end.at(rows)
            return u * (of_controls - theta) + self.shape.integrals(u) @ k

        return rows.weighted(_between_ends(up_to, moves, thetas))

    def _slopes(
        self, m: Columns, moves: Sequence[PropensityShift], thetas: Array, rows: Rows
    ) -> Array:
        """The derivatives of those deviations in the row's propensity."""
        d, k = self._d_and_k
        of_controls = m(rows) @ d

        def at(end: ShiftEnd, theta: float) -> Array:
            return end.slope * (of_controls + self.shape.functions(end.at(rows)) @ k - theta)

        return _between_ends(at, moves, thetas)


def _between_ends(
    function: Callable[[ShiftEnd, float], Array], moves: Sequence[PropensityShift], thetas: Array
) -> Array:
    """A column for each move: a function of its end b and its average, less the same of a."""
    pairs = zip(moves, thetas, strict=True)
    return np.array([function(move.b, theta) - function(move.a, theta) for move, theta in pairs]).T


def surprises(shape: Shape, m: Columns, p: Columns, unit: float, rows: Rows) -> Array:
    """Each row's D - p, times m and phi(p). Their sums are the errors of the propensities' sums."""
    surprise = unit * rows.weighted(rows.X[:, 0] - p(rows))
    return _functions(shape, m, p, rows) * surprise[:, None]


def _functions(shape: Shape, m: Columns, p: Columns, rows: Rows) -> Array:
    return np.hstack([m(rows), shape.functions(p(rows))])


def _sums(shape: Shape, m: Columns, moves: Sequence[PropensityShift], rows: Rows) -> Array:
    def integral(level: ShiftEnd) -> Array:
        values = shape.integrals(level.at(rows))
        return rows.weights @ values if len(values) > 1 else rows.weights.sum() * values[0]

    return np.array(
        [np.r_[move.moved(rows) @ m(rows), integral(move.b) - integral(move.a)] for move in moves]
    )
