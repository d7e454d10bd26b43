"""What is known about a variable once the whole sample has been seen."""

from typing import Any

import numpy as np
import pandas as pd

from pynpiv._errors import DataError
from pynpiv._frames.rounding import snapped
from pynpiv._storage.records import record
from pynpiv._typing import Array

#: A number is discrete if it has at most so many values, with so many rows to each on average.
FEW_VALUES, MANY_ROWS = 30, 10


@record("Variable")
class Variable:
    """A regressor or instrument. A category is stored as its position among the `levels`."""

    name: str
    low: float
    high: float
    levels: tuple[Any, ...] | None = None
    #: The number of distinct values, or None if there are many.
    distinct: int | None = None
    #: Whether it is one category's column of an interaction such as `w:C(g)`.
    is_slope: bool = False
    #: For a discrete regressor, its values in order, and each one's share of the weight.
    values: tuple[float, ...] = ()
    shares: tuple[float, ...] = ()
    #: Whether the caller said which level comes first, by an ordered category or a base.
    is_ordered: bool = False

    @property
    def is_category(self) -> bool:
        return self.levels is not None

    @property
    def ncolumns(self) -> int:
        """The columns it takes in a linear model: one, or its dummies but the first."""
        return 1 if self.levels is None else len(self.levels) - 1

    def label(self, level: int) -> str:
        """The name of a number's slope, or of the difference between a level and the first."""
        values = self.levels or ()
        is_switch = len(values) == 2 and list(values) == [0, 1]
        return self.name if is_switch or not values else f"{self.name}[T.{shown(values[level])}]"

    def spelled(self, code: float) -> str:
        return f"{self.name} = {shown(self.decode(np.array([code]))[0])}"

    def totals(self, x: Array, weights: Array) -> Array:
        """The weight at each of the `values`, if it has any."""
        if not self.values:
            return np.empty(0)
        return np.bincount(np.searchsorted(self.values, x), weights, len(self.values))

    def encode(self, values: Any) -> Array:
        """Numbers as they are, and categories as their codes."""
        if self.levels is None:
            if isinstance(values, pd.Categorical):
                raise DataError(
                    f"{self.name!r} is numeric in the sample, but here holds text or categories "
                    f"such as {values[0]!r}. Convert it with pandas.to_numeric."
                )
            return values
        codes, seen = pd.factorize(values)
        seen = list(seen)
        if seen and all(isinstance(value, float) for value in (*seen, *self.levels)):
            seen = snapped(np.array(seen), self.levels).tolist()
        position = {level: code for code, level in enumerate(self.levels)}
        for value in seen:
            if value not in position:
                raise self._unknown(value)
        return np.array([position[value] for value in seen], dtype=float)[codes]

    def _unknown(self, value: Any) -> DataError:
        levels = self.levels or ()
        # Where "1" was given for the category 1, or the reverse, only quotes tell them apart.
        is_mistyped = shown(value) in map(shown, levels)
        given, *known = (
            repr(str(label)) if is_mistyped and isinstance(label, str) else shown(label)
            for label in (value, *levels[:12])
        )
        advice = " One is text and the other is not. Give it as the sample has it."
        return DataError(
            f"{self.name!r} takes the value {given}, which is not among its categories in the "
            f"sample: {', '.join(known)}.{advice if is_mistyped else ''}"
        )

    def decode(self, codes: Array) -> Array:
        """The values that the user would recognise; the reverse of `encode`."""
        if self.levels is None:
            return codes
        numeric = all(isinstance(level, int | float) for level in self.levels)
        table = np.array([*self.levels, np.nan], dtype=float if numeric else object)
        return table[np.where(np.isnan(codes), -1, codes).astype(int)]


def shown(level: Any) -> str:
    """A category's label, with 2.0 written as 2."""
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)
