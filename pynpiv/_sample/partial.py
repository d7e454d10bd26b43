"""Partials the controls and the absorbed effects out of any columns, in one pass over the rows."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from pynpiv._frames.chunks import GroupSums, add, chunk_rows
from pynpiv._sample.effects import Effects, at_rows
from pynpiv._sample.rows import Rows
from pynpiv._sample.validated import Sample
from pynpiv._typing import Array

Columns = Callable[[Rows], Array]
T = TypeVar("T", bound=Any)
#: The bytes that one set of remembered columns may hold, unless it is given more.
ROOM = 2**27


class Remembered(Generic[T]):
    """Columns that are worked out once for each chunk, as far as there is room to keep them."""

    def __init__(self, columns: Callable[[Rows], T], width: int, room: int | None = None) -> None:
        self.columns = columns
        self.width = width
        self.room = room
        self._known: WeakKeyDictionary[Rows, T] = WeakKeyDictionary()

    def __call__(self, rows: Rows) -> T:
        if (whole := rows.whole) is not rows and len(whole) <= chunk_rows(self.width):
            return self(whole)[rows.first - whole.first :][: len(rows)]
        if (values := self._known.get(rows)) is None:
            values = self.columns(rows)
            # The latest makes way, since every pass starts from the first chunk.
            if 8 * len(self._known) * len(rows) * self.width > (self.room or ROOM):
                with suppress(KeyError):  # another of Dask's threads was quicker
                    self._known.popitem()
            self._known[rows] = values
        return values

    def __reduce__(self) -> tuple[Any, ...]:
        return Remembered, (self.columns, self.width, self.room)


@dataclass(frozen=True, eq=False)
class Net:
    """Columns less their least-squares fit on the effects and the controls. Their means stay."""

    columns: Columns
    coefficients: Array | None = None
    #: By level of the effects.
    table: Array | None = None

    @classmethod
    def of(cls, sample: Sample, columns: Columns, width: int, controls: bool = True) -> "Net":
        controls = controls and bool(sample.control_names)
        if not (controls or sample.effect_names):
            return cls(columns)
        work = partial(_products, columns, controls)
        products, sums, squares = sample.total(work, "Partialling", width)
        table = None
        if sums:
            effects = sample.effects or Effects.of(sample.effect_sizes, sample.total)
            table = effects.solve(np.vstack([item.sums for item in sums]), squares)
        # The controls are orthonormal, and orthogonal to the effects.
        return cls(columns, products / sample.nobs if controls else None, table)

    @classmethod
    def of_effects(cls, total: Any, effects: Effects, columns: Columns, width: int) -> "Net":
        """Net of the effects alone, under the weights that `total` passes beside the rows."""
        _, sums, squares = total(partial(_products, columns, False), "Partialling", width)
        return cls(columns, None, effects.solve(np.vstack([item.sums for item in sums]), squares))

    def __call__(self, rows: Rows) -> Array:
        values = self.columns(rows)
        if self.coefficients is not None:
            fitted = (self.coefficients.T @ rows.controls.T).T  # by column, as most columns are
            values = np.subtract(values, fitted, out=fitted)
        return values if self.table is None else values - at_rows(self.table, rows)

    def explained(self, combinations: Array) -> Columns:
        """The part that is taken out of some combinations of the columns."""
        parts = self.coefficients, self.table
        coefficients, table = (None if part is None else part @ combinations for part in parts)
        return partial(_explained, coefficients, table)

    def removed_from(self, cross: Callable[[Array], Array], rows: Rows) -> Any:
        """How much partialling takes from the weighted `cross` products with the columns."""
        removed: Any = 0.0
        if self.coefficients is not None:
            removed += cross(rows.weighted(rows.controls)) @ self.coefficients
        if self.table is not None:
            removed += cross(rows.weighted(at_rows(self.table, rows)))
        return removed


def _explained(coefficients: Array | None, table: Array | None, rows: Rows) -> Array:
    of_controls = None if coefficients is None else rows.controls @ coefficients
    return add(of_controls, None if table is None else at_rows(table, rows))


def at_hand(values: Array) -> Columns:
    """The columns of a vector or matrix that has a row for each of a sample's in memory."""
    matrix = values.reshape(len(values), -1)
    return lambda rows: matrix[rows.span]


def net(sample: Sample, values: Array, controls: bool = True) -> Array:
    """Values for the rows in memory, less their fit on the effects and the controls."""
    columns = Net.of(sample, at_hand(values), values.size // len(values), controls)
    return columns(sample.rows).reshape(values.shape)


def within(sample: Sample, values: Array) -> Array:
    """Net of the absorbed effects alone."""
    return net(sample, values, controls=False)


def _products(
    columns: Columns, controls: bool, rows: Rows, weights: Array | None = None
) -> tuple[Any, ...]:
    values = columns(rows)
    weighted = rows.weighted(values) if weights is None else values * weights[:, None]
    levels = () if rows.effects is None else rows.effects.T
    sums = tuple(GroupSums.of(weighted, codes) for codes in levels)
    squares = np.einsum("ij,ij->j", weighted, values)
    return rows.controls.T @ weighted if controls else None, sums, squares


def gram_of(columns: Columns, rows: Rows) -> Array:
    """The weighted sums of the columns' products."""
    values = rows.weighted(columns(rows), 0.5)
    return values.T @ values
