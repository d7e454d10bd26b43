"""The first pass over the data: counts, ranges and categories, in a form that adds up."""

import itertools
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pynpiv._errors import DataError
from pynpiv._formula.expression import Expression
from pynpiv._formula.functions import BASED
from pynpiv._formula.model import Model
from pynpiv._frames.labels import added, counted, in_order
from pynpiv._frames.rounding import merged, value_codes
from pynpiv._sample.table import ColumnTable
from pynpiv._sample.variables import Variable, shown
from pynpiv._typing import Array

#: Distinct values are counted up to this many.
FEW = 256


@dataclass(frozen=True)
class Tally:
    """One expression's range and, if they are few or categories, its values in order."""

    low: float
    high: float
    values: tuple[Any, ...] | None
    #: For categories, the order that the data declare, unused ones included.
    declared: tuple[Any, ...] | None = None
    width: int = 1
    #: Whether the first of those declared was asked for as the base.
    is_based: bool = False
    #: Whether there are several columns that sum to one, as a natural spline's do.
    spans_constant: bool = False
    #: Whether some rows have one of the values only up to rounding error.
    is_blurred: bool = False
    #: Whether the categories are ordered ones.
    is_ordered: bool = False

    @classmethod
    def of(cls, values: Any) -> "Tally":
        if isinstance(values, pd.Categorical):
            used = values.remove_unused_categories().categories
            declared = tuple(values.categories.tolist())
            is_based = values.categories.name == BASED
            return cls(
                0.0, 0.0, tuple(used.tolist()), declared, 1, is_based, is_ordered=values.ordered
            )._merged()
        few = None
        if values.ndim == 1 and _are_few(np.unique(values[: 4 * FEW])):
            distinct = np.sort(pd.unique(values))
            few = tuple(distinct.tolist()) if _are_few(distinct) else None
        width = 1 if values.ndim == 1 else values.shape[1]
        spans = width > 1 and np.allclose(values.sum(axis=1), 1, 0, 1e-9)
        low = float(values.min())
        high = float(values.max())
        return cls(low, high, few, None, width, False, spans)._merged()

    def _merged(self) -> "Tally":
        """The tally in which numbers that differ only by rounding error count as one value."""
        if not self.values or not all(isinstance(value, float) for value in self.values):
            return self
        kept = set(merged(np.sort(self.values)).tolist())
        if len(kept) == len(self.values):
            return self
        values = tuple(value for value in self.values if value in kept)
        low, high = (self.low, self.high) if self.declared else (values[0], values[-1])
        return replace(self, low=low, high=high, values=values, is_blurred=True)

    def __add__(self, other: "Tally") -> "Tally":
        if (self.declared is None) != (other.declared is None):
            raise DataError("A column holds numbers in some partitions and text in others.")
        declared = self.declared
        values = None
        if self.declared is not None and other.declared not in (None, self.declared):
            base = self.declared[: self.is_based]
            rest = list({*self.declared, *(other.declared or ())} - {*base})
            declared = (*base, *in_order(pd.Index(rest, dtype=object, tupleize_cols=False)))
        if self.values is not None and other.values is not None:
            both = {*self.values, *other.values}
            if declared is not None:
                values = tuple(level for level in declared if level in both)
            elif _are_few(np.sort(list(both))):
                values = tuple(sorted(both))
        low = min(self.low, other.low)
        high = max(self.high, other.high)
        spans = self.spans_constant and other.spans_constant
        is_blurred = values is not None and (self.is_blurred or other.is_blurred)
        tally = replace(self, low=low, high=high, values=values, declared=declared)
        return replace(tally, spans_constant=spans, is_blurred=is_blurred)._merged()

    def variable(
        self, name: str, *, two_values_are_categories: bool, must_vary: bool = True
    ) -> Variable:
        count = None if self.values is None else len(self.values)
        if self.is_based and self.declared and self.values and self.declared[0] != self.values[0]:
            raise DataError(
                f"{name!r} asks for the base {shown(self.declared[0])!r}, but there is no such "
                f"level in the rows used. They have {', '.join(map(shown, self.values[:12]))}."
            )
        if self.values is not None and count == 1 and must_vary:
            raise DataError(
                f"{name!r} is constant: it is {shown(self.values[0])} in every row used. "
                "Leave it out, or widen the sample."
            )
        if self.declared is not None or (count == 2 and two_values_are_categories):
            is_ordered = self.is_ordered or self.is_based
            return Variable(
                name, 0.0, float(count or 1) - 1, self.values, count, is_ordered=is_ordered
            )
        return Variable(name, self.low, self.high, None, count)


@dataclass(frozen=True)
class Survey:
    #: The rows kept in each partition.
    counts: tuple[int, ...]
    nmissing: int
    nweightless: int
    nsingletons: int
    nempty: int
    missing: Counter[str]
    #: Empty when no row is kept.
    tallies: dict[Expression, Tally]
    #: The (regressor, instrument) pairs that are equal in every row.
    equal: frozenset[tuple[int, int]]
    #: The rows under each label, for each of the grouping's groups.
    labels: tuple[pd.Series, ...]
    #: The expressions that are categories only because they are text.
    text: frozenset[Expression]

    @classmethod
    def of(cls, table: ColumnTable, model: Model) -> "Survey":
        values = table.values
        pairs = itertools.product(enumerate(model.regressors), enumerate(model.instruments))
        equal = {(i, j) for (i, x), (j, w) in pairs if x == w or _identical(values[x], values[w])}
        tallies = {item: Tally.of(value) for item, value in values.items() if table.nrows}
        dropped = table.nmissing, table.nweightless, table.nsingletons, table.nempty, table.missing
        labels = tuple(map(counted, table.labels))
        return cls((table.nrows,), *dropped, tallies, frozenset(equal), labels, table.text)

    @property
    def nrows(self) -> int:
        return sum(self.counts)

    def __add__(self, other: "Survey") -> "Survey":
        tallies = self.tallies or other.tallies
        if self.tallies and other.tallies:
            tallies = {item: tally + other.tallies[item] for item, tally in tallies.items()}
        names = "counts", "nmissing", "nweightless", "nsingletons", "nempty", "missing"
        sums = {name: getattr(self, name) + getattr(other, name) for name in names}
        equal = self.equal & other.equal
        text = self.text | other.text
        labels = tuple(map(added, self.labels, other.labels))
        return Survey(**sums, tallies=tallies, equal=equal, labels=labels, text=text)


def _identical(a: Any, b: Any) -> bool:
    return np.array_equal(a[:8], b[:8]) and np.array_equal(a, b)


def _are_few(distinct: Array) -> bool:
    """Whether sorted, distinct numbers stand for few values."""
    return len(distinct) <= FEW or value_codes(distinct)[-1] < FEW
