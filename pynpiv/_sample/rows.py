"""Rows of numbers, and sums over chunks of them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pynpiv._call import track
from pynpiv._storage.records import record
from pynpiv._typing import Array

T = TypeVar("T")

#: Rows in a chunk: enough to hide Python's overhead, few enough to stay in the cache.
CHUNK = 32_768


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


def chunk_rows(width: int) -> int:
    """How many rows to take at once so that `width` numbers for each stay within 32 MB."""
    return int(np.clip(2**22 // max(width, 1), 256, CHUNK))


def add(a: Any, b: Any) -> Any:
    """The sum of two partial results. Tuples add by position, and None adds nothing."""
    if a is None or b is None:
        return b if a is None else a
    return tuple(map(add, a, b)) if isinstance(a, tuple) else a + b


def add_up(parts: Iterable[Any]) -> Any:
    """Add in pairs, so that parts which grow as they merge are copied only log(n) times."""
    stack: list[tuple[int, Any]] = []
    for part in parts:
        height = 0
        while stack and stack[-1][0] == height:
            part, height = add(stack.pop()[1], part), height + 1
        stack.append((height, part))
    total = None
    for _, part in reversed(stack):
        total = add(part, total)
    return total
