"""The size of a chunk of rows, and the sum of what chunks give."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pynpiv._typing import Array

#: Rows in a chunk: enough to hide Python's overhead, few enough to stay in the cache.
CHUNK = 32_768


@dataclass(frozen=True, eq=False)
class GroupSums:
    """Rows summed within each group seen so far."""

    codes: Array
    sums: Array

    @classmethod
    def of(cls, values: Array, groups: Array) -> "GroupSums":
        codes, position = codes_and_positions(groups)
        nrows = len(groups)
        membership = sparse.csc_array((np.ones(nrows), position, np.arange(nrows + 1)))
        return cls(codes, membership @ values)

    def __add__(self, other: "GroupSums") -> "GroupSums":
        if np.array_equal(self.codes, other.codes):
            return GroupSums(self.codes, self.sums + other.sums)
        if self.codes[-1] == other.codes[0]:  # in sorted rows, the one group that they share
            sums = np.vstack([self.sums[:-1], self.sums[-1] + other.sums[0], other.sums[1:]])
            return GroupSums(np.append(self.codes, other.codes[1:]), sums)
        both = GroupSums(np.append(self.codes, other.codes), np.vstack([self.sums, other.sums]))
        return both if self.codes[-1] < other.codes[0] else GroupSums.of(both.sums, both.codes)


@dataclass(frozen=True, eq=False)
class Scattered:
    """Values to be added into a large table. They wait in a list while that takes less room."""

    shape: tuple[int, int]
    #: Positions in the flattened table, with a value for each.
    waiting: list[tuple[Array, Array]]
    table: Array | None = None

    def __add__(self, other: "Scattered") -> "Scattered":
        both = Scattered(self.shape, self.waiting + other.waiting, add(self.table, other.table))
        if sum(values.size for _, values in both.waiting) < self.shape[0] * self.shape[1]:
            return both
        return Scattered(self.shape, [], both.toarray())

    def toarray(self) -> Array:
        if self.table is not None and not self.waiting:
            return self.table
        table = np.zeros(self.shape) if self.table is None else self.table.copy()
        for positions, values in self.waiting:
            np.add.at(table.reshape(-1), positions.ravel(), values.ravel())
        return table


def codes_and_positions(groups: Array) -> tuple[Array, Array]:
    """`numpy.unique` of whole numbers, with its inverse. If they lie close, counting finds them."""
    low = groups.min()
    if groups.max() - low > 8 * len(groups):
        codes, positions = np.unique(groups, return_inverse=True)
        return codes, positions
    is_seen = np.bincount(groups - low) > 0
    return low + np.flatnonzero(is_seen), (np.cumsum(is_seen) - 1).take(groups - low)


def chunk_rows(width: int) -> int:
    """How many rows to take at once so that `width` numbers for each stay within 32 MB."""
    return min(max(2**22 // max(width, 1), 256), CHUNK)


def chunks(nrows: int, width: int) -> list[slice]:
    """Even slices. There is at least one, so that a function of no rows still gives its shape."""
    nrows = max(nrows, 1)
    size = math.ceil(nrows / math.ceil(nrows / chunk_rows(width)))
    return [slice(start, start + size) for start in range(0, nrows, size)]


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
            part = add(stack.pop()[1], part)
            height = height + 1
        stack.append((height, part))
    total = None
    for _, part in reversed(stack):
        total = add(part, total)
    return total
