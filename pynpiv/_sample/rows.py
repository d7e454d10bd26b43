"""Rows of numbers, and sums over chunks of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pynpiv._call import track
from pynpiv._frames.chunks import add_up, chunk_rows
from pynpiv._storage.records import record
from pynpiv._typing import Array

T = TypeVar("T")


@record("Rows")
@dataclass(frozen=True, eq=False)
class Rows:
    """Complete, finite rows.

    Categories in `X` and `W` are codes, `controls` have mean zero and identity covariance,
    `weights` have mean one, and `clusters` count from zero.
    """

    y: Array
    X: Array
    W: Array
    controls: Array
    weights: Array
    clusters: Array | None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | Array) -> "Rows":
        clusters = None if self.clusters is None else self.clusters[rows]
        parts = (self.y, self.X, self.W, self.controls, self.weights)
        y, X, W, controls, weights = (part[rows] for part in parts)
        return Rows(y, X, W, controls, weights, clusters)

    def __add__(self, other: "Rows") -> "Rows":
        """These rows followed by the other's."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        joined: list[Any] = [None if a is None else np.concatenate([a, b]) for a, b in pairs]
        return Rows(*joined)

    def total(self, function: Callable[["Rows"], T], label: str, width: int = 1) -> T:
        """The sum of `function` over chunks, for a function that needs `width` numbers a row."""
        size = chunk_rows(width)
        starts = range(0, len(self), size)
        steps = track(starts, label) if len(starts) > 1 else starts
        return add_up(function(self[start : start + size]) for start in steps)
