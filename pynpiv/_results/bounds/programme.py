"""The slopes that the data do not reject under a stated shape, and linear programmes over them.

The whitened moments are m(s) = c - A s. The slopes s are kept if they have the shape, and

    |m_k(s)| <= limit_k    for every k.

Any answer f's is then bounded by its least and greatest value among those s, as in Freyberger and
Horowitz (2015). The limits invert a test of the moments, as in Anderson and Rubin (1949).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from pynpiv._errors import NPIVError
from pynpiv._results.bounds.shape import StatedShape
from pynpiv._storage.records import record
from pynpiv._typing import Array

#: A limit lies at least this share of its critical value beyond the best fit's miss. Without such
#: room, a shape that is nearly rejected would keep few curves, and give a falsely narrow interval.
ROOM = 0.5
#: The lower end, and the upper.
SIDES = -1, 1
#: The statuses of `scipy.optimize.linprog` that are answers.
SOLVED, UNBOUNDED = 0, 3


@record("WhitenedMoments", eq=False)
class WhitenedMoments:
    #: c and A. The first moment is that of 2SLS, and any others are those of its bends.
    of_outcome: Array
    of_slopes: Array
    critical_values: Array

    @property
    def unit(self) -> float:
        """About the error of 2SLS. The solver works in this unit, so that none is the user's."""
        return 1 / float(np.linalg.norm(self.of_slopes.sum(axis=1)))


@dataclass(frozen=True, eq=False)
class Unrejected:
    """The programmes' variables are the shape's a and t, and last one that each has a use for."""

    moments: WhitenedMoments
    shape: StatedShape

    def with_gap(self, gap: float) -> "Unrejected":
        return replace(self, shape=replace(self.shape, gap=gap))

    @cached_property
    def is_rejected(self) -> bool:
        """Whether every curve of the shape has some moment beyond its critical value."""
        critical = self.moments.critical_values
        return self._least_miss(np.zeros_like(critical), critical) > 1

    @cached_property
    def least_gap(self) -> float:
        """The data reject any smaller gap than this, under the rest of the shape."""
        return self._least_gap(self.moments.critical_values, zero=np.zeros(len(self._generators)))

    @cached_property
    def limits(self) -> Array:
        """The critical values, or more if the curve that fits best comes near or beyond them.

        That curve meets the first moment as well as any does, and then the others.
        """
        critical = self.moments.critical_values
        is_first = np.arange(len(critical)) == 0
        first = self._least_miss(np.where(is_first, 0.0, math.inf), critical * is_first)
        held = np.where(is_first, (first + 1e-6) * critical, 0.0)
        others = self._least_miss(held, critical * ~is_first)
        return critical * np.maximum(1.0, np.where(is_first, first, others) + ROOM)

    def intervals(self, answers: Array) -> Array:
        """The lower and upper end of f's, for each row f of `answers`."""
        return np.column_stack([self.ends(answers, side) for side in SIDES])

    def ends(self, answers: Array, side: int) -> Array:
        """The lower ends alone if `side` is -1, and the upper ones if it is 1."""
        rows, limits = self._within(self.limits, np.zeros_like(self.limits))
        distinct, position = np.unique(answers, axis=0, return_inverse=True)
        ends = np.zeros(len(distinct))
        for k, answer in enumerate(distinct):
            if np.isnan(size := np.abs(answer).sum()):
                ends[k] = np.nan
            elif size:
                cost = np.append(answer / size @ self._generators, 0.0)
                least = round(self._minimum(-side * cost, rows, limits, is_bounded=False), 9)
                ends[k] = -side * least * size * self.moments.unit
        return ends[position.ravel()] + 0.0  # a zero has no sign

    def breakdown(self, answer: Array) -> float:
        """The gap at which the interval of f's first holds zero, under the rest of the shape.

        The limits depend on the gap where it is nearly rejected, so it is found by iteration.
        """
        gap = 0.0
        while math.isfinite(gap):
            needed = self._least_gap(self.with_gap(gap).limits, zero=answer)
            if needed <= gap * (1 + 1e-5):
                break
            gap = needed
        return gap

    @cached_property
    def _generators(self) -> Array:
        return self.shape.generators(self.moments.of_slopes.shape[1])

    @property
    def _spreads(self) -> Array:
        """Rows whose greatest product with the variables is the largest gap between two slopes."""
        size = len(self._generators)
        of_t = np.ones((1, size)) if self.shape.convexity else np.eye(size)
        return np.pad(of_t, ((0, 0), (1, 1)))

    def _within(self, fixed: Array, stretching: Array) -> tuple[Array, Array]:
        """The inequalities |m| <= fixed + stretching * the last variable, and that of the gap."""
        rows, limits = self._of_moments(fixed, stretching)
        gaps = np.full(len(self._spreads), self.shape.gap / self.moments.unit)
        return np.vstack([rows, self._spreads]), np.append(limits, gaps)

    def _of_moments(self, fixed: Array, stretching: Array) -> tuple[Array, Array]:
        c = self.moments.of_outcome
        A = self.moments.unit * self.moments.of_slopes @ self._generators
        rows = np.column_stack([np.vstack([A, -A]), -np.tile(stretching, 2)])
        return rows, np.append(fixed + c, fixed - c)

    def _least_miss(self, fixed: Array, stretching: Array) -> float:
        rows, limits = self._within(fixed, stretching)
        return self._minimum(np.eye(rows.shape[1])[-1], rows, limits, is_bounded=True)

    def _least_gap(self, limits: Array, zero: Array) -> float:
        """The least gap of a curve that is within the limits, and whose answer `zero` is zero."""
        nothing = np.zeros_like(limits)
        answer = np.append(zero / (np.abs(zero).sum() or 1.0) @ self._generators, 0.0)
        last = np.eye(len(answer))[-1]

        def least(rows: Array, limits: Array, *at_most_zero: Array) -> float:
            rows = np.vstack([rows, *at_most_zero, answer, -answer])
            limits = np.pad(limits, (0, len(rows) - len(limits)))
            return self._minimum(last, rows, limits, is_bounded=True)

        # The solver often fails to prove that there is no such curve, so its least miss tells that.
        if least(*self._of_moments(nothing, limits)) > 1:
            return math.inf
        return self.moments.unit * least(*self._of_moments(limits, nothing), self._spreads - last)

    def _minimum(self, cost: Array, rows: Array, limits: Array, *, is_bounded: bool) -> float:
        binds = np.isfinite(limits)
        ranges = np.tile([0.0, math.inf], (len(cost), 1))
        ranges[0, 0] = 0.0 if self.shape.monotone else -math.inf
        # The presolver may take an unbounded programme for one without a solution. Yet without it,
        # the solver now and then gives up on a least miss or a least gap, which are bounded.
        solution = optimize.linprog(
            cost, rows[binds], limits[binds], bounds=ranges, options={"presolve": is_bounded}
        )
        if solution.status == SOLVED:
            return float(solution.fun)
        if solution.status == UNBOUNDED:
            return -math.inf
        raise NPIVError(
            f"The linear programme for a bound was not solved, so there is no bound to report. Its "
            f"solver says: {solution.message} A regressor with a far outlier can cause this."
        )
