"""Checks that every pass over a lazy frame reads the same rows."""

from dataclasses import dataclass

import numpy as np

from pynpiv._errors import DataError
from pynpiv._sample.rows import Rows
from pynpiv._typing import Array

#: Far above what adding in another order can change.
TOLERANCE = 1e-11


@dataclass(eq=False)
class Witness:
    first: Array | None = None
    is_reordered: bool = False

    def check(self, fingerprint: Array | None, nrows: int) -> None:
        if self.first is None:
            self.first = fingerprint
        if fingerprint is not None and self.first is not None and fingerprint[0, 0] == nrows:
            size = np.sqrt(np.diag(self.first))
            differs = np.abs(fingerprint - self.first) > TOLERANCE * np.outer(size, size)
            self.is_reordered |= bool(differs.any())
            if not differs[:-1, :-1].any():
                return
        raise DataError(
            "The data changed between two passes over the Dask DataFrame, as they do when it draws "
            "random numbers or its files are being written. Call .persist() on it first."
        )


def fingerprint_of(rows: Rows) -> Array:
    """The sums of products of a few mixtures of the columns, and last of the rows' places."""
    blocks = rows.X, rows.W, rows.controls, rows.effects
    mixed = [
        b @ np.sqrt(np.arange(2.0, b.shape[1] + 2)) for b in blocks if b is not None and b.size
    ]
    vectors = (rows.y, rows.weights, rows.clusters, rows.second, *mixed, rows.positions)
    columns = np.array([np.ones(len(rows)), *(v for v in vectors if v is not None)], dtype=float)
    return columns @ columns.T
