"""Each row's index eta under a link, and what a Newton step from it needs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pynpiv._families import Link
from pynpiv._sample import Columns, Remembered, Rows
from pynpiv._sample.effects import at_rows
from pynpiv._typing import Array

#: The index is held within so much of its centre, so that nothing overflows.
FURTHEST = 30.0


@dataclass(frozen=True, eq=False)
class Likelihood:
    link: Link
    outcome: Columns
    #: No row weighs less, so that an index which separates the rows stops growing.
    least_weight: float
    #: A typical index, and the weight that counts as one, so that weights have no units.
    centre: float = 0.0
    unit_weight: float = 1.0


@dataclass(frozen=True, eq=False)
class LinkIndex:
    """eta = columns @ fitted + absorbed effects + offset. The first column is the outcome's."""

    likelihood: Likelihood
    columns: Remembered[Array]
    #: None at a start that is halfway from each outcome to the centre.
    fitted: Array | None = None
    #: What each level of the absorbed effects adds.
    table: Array | None = None

    def __call__(self, rows: Rows) -> Array:
        return self._bounded(self.unbounded(rows))

    def unbounded(self, rows: Rows) -> Array:
        return self._remembered(rows)[:, 0]

    def scores(self, rows: Rows) -> Array:
        """The derivative of each row's log likelihood in its index: its generalised residual."""
        return self._remembered(rows)[:, 1]

    def weights(self, rows: Rows) -> Array:
        """The working weights, which are the second derivatives negated."""
        return self._remembered(rows)[:, 2]

    def deviances(self, rows: Rows) -> Array:
        return self.likelihood.link.deviance(self.likelihood.outcome(rows), self(rows))

    def of(self, columns: Array, rows: Rows) -> Array:
        """The index that some rows would have with these values of the columns."""
        index = columns @ self.fitted + _offset(rows)
        return index if self.table is None else index + at_rows(self.table, rows)

    def with_working_outcome(self, rows: Rows) -> Array:
        """The columns, with z = eta - offset + score / weight in place of the outcome."""
        values = self.columns(rows).copy(order="F")
        values[:, 0] = self(rows) - _offset(rows) + self.scores(rows) / self.weights(rows)
        return values

    def halfway_to(self, other: "LinkIndex") -> "LinkIndex":
        assert self.fitted is not None and other.fitted is not None
        table = None if self.table is None else self.table - self.change_of_effects(other) / 2
        return replace(self, fitted=(self.fitted + other.fitted) / 2, table=table)

    def change_of_effects(self, earlier: "LinkIndex") -> Array:
        assert self.table is not None
        return self.table if earlier.table is None else self.table - earlier.table

    @cached_property
    def _remembered(self) -> Remembered[Array]:
        # A copy, so that the values are freed as soon as the iteration moves on.
        return Remembered(replace(self)._values, 3)

    def _values(self, rows: Rows) -> Array:
        likelihood = self.likelihood
        link = likelihood.link
        y = likelihood.outcome(rows)
        if self.fitted is None:
            index = link.link((y + link.mean(np.array(likelihood.centre))) / 2)
        else:
            index = self.of(self.columns(rows), rows)
        scores, weights = link.score_and_weight(y, self._bounded(index))
        weights = np.maximum(weights / likelihood.unit_weight, likelihood.least_weight)
        return np.array([index, scores / likelihood.unit_weight, weights]).T

    def _bounded(self, index: Array) -> Array:
        return index.clip(self.likelihood.centre - FURTHEST, self.likelihood.centre + FURTHEST)


def _offset(rows: Rows) -> Array | float:
    return 0.0 if rows.offset is None else rows.offset
