"""Partials the controls out of any columns, in one pass over the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from pynpiv._sample.rows import Rows
from pynpiv._sample.sample import Sample
from pynpiv._typing import Array

Columns = Callable[[Rows], Array]


@dataclass(frozen=True, eq=False)
class Net:
    """Columns less their least-squares fit on the controls. Their means stay as they were."""

    columns: Columns
    coefficients: Array | None

    @classmethod
    def of(cls, sample: Sample, columns: Columns, width: int) -> "Net":
        if not sample.control_names:
            return cls(columns, None)
        sums = sample.total(partial(_products, columns), "Controls", width)
        return cls(columns, sums / sample.nobs)  # the controls are orthonormal

    def __call__(self, rows: Rows) -> Array:
        values = self.columns(rows)
        return values if self.coefficients is None else values - rows.controls @ self.coefficients

    def removed_from(self, cross: Callable[[Array], Array], rows: Rows) -> Array | float:
        """How much partialling takes from the weighted `cross` products with the columns."""
        if self.coefficients is None:
            return 0.0
        return cross(rows.weights[:, None] * rows.controls) @ self.coefficients


def net(sample: Sample, values: Array) -> Array:
    """The same for a vector or a matrix with a row for each of a sample's in memory."""
    matrix = values.reshape(len(values), -1)
    columns = Net.of(sample, lambda rows: matrix[rows.span], matrix.shape[1])
    return columns(sample.rows).reshape(values.shape)


def _products(columns: Columns, rows: Rows) -> Array:
    return (rows.controls.T * rows.weights) @ columns(rows)
