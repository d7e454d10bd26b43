"""Checks that every pass over a lazy frame reads the same rows."""

import itertools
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
    mixed = [_mixed(block) for block in blocks if block is not None and block.size]
    places = np.arange(rows.first, rows.first + len(rows), dtype=float)
    given = (
        np.ones(len(rows)),
        rows.y,
        rows.weights,
        rows.clusters,
        rows.second,
        rows.offset,
        *mixed,
        places,
    )
    vectors = [np.ascontiguousarray(item, float) for item in given if item is not None]
    products = np.empty((len(vectors), len(vectors)))
    for i, j in itertools.combinations_with_replacement(range(len(vectors)), 2):
        products[i, j] = products[j, i] = vectors[i] @ vectors[j]
    return products


def _mixed(block: Array) -> Array:
    count = block.shape[1]
    return block[:, 0] if count == 1 else block @ np.sqrt(np.arange(2.0, count + 2))
