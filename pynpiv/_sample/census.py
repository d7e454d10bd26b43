"""How the rows' weight is spread over clusters, and which groupings lie within which."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import norm

from pynpiv._frames.chunks import add
from pynpiv._sample.rows import Rows
from pynpiv._typing import Array


@dataclass(frozen=True, eq=False)
class Nesting:
    """For each level of one grouping, its greatest code in another, and its least negated."""

    extremes: Array

    @classmethod
    def of(cls, inner: Iterable[Array], size: int, outer: Array) -> "Nesting":
        extremes = np.full((2, size), np.iinfo(np.int32).min + 1, np.int32)
        for levels in inner:
            np.maximum.at(extremes[0], levels, outer.astype(np.int32))
            np.maximum.at(extremes[1], levels, -outer.astype(np.int32))
        return cls(extremes)

    def __add__(self, other: "Nesting") -> "Nesting":
        return Nesting(np.maximum(self.extremes, other.extremes))

    @property
    def inside(self) -> Array:
        """Whether each level lies within one level of the other grouping."""
        return self.extremes[0] == -self.extremes[1]


@dataclass(frozen=True, eq=False)
class Census:
    """Sums over the rows. Each tuple has an item for each kind of cluster."""

    #: The sum of the weights, and the root of the sum of their squares.
    weight: float
    length: float
    #: Each cluster's weight.
    totals: tuple[Array, ...]
    #: How these clusters lie in those of the other kind, and a short panel's units in these.
    in_other: tuple[Nesting, ...]
    of_groups: tuple[Nesting, ...]

    @classmethod
    def of(cls, sizes: Sequence[int], ngroups: int, rows: Rows) -> "Census":
        ways = rows.ways
        groups = rows.groups
        pairs = zip(ways, sizes, ways[::-1], strict=True) if len(ways) > 1 else ()
        return cls(
            float(rows.weights.sum()),
            float(norm(rows.weights, check_finite=False)),
            tuple(np.bincount(c, rows.weights, size) for c, size in zip(ways, sizes, strict=True)),
            tuple(Nesting.of([codes], size, other) for codes, size, other in pairs),
            () if groups is None else tuple(Nesting.of([groups], ngroups, c) for c in ways),
        )

    def __add__(self, other: "Census") -> "Census":
        parts = (add(vars(self)[k], vars(other)[k]) for k in ("totals", "in_other", "of_groups"))
        return Census(self.weight + other.weight, math.hypot(self.length, other.length), *parts)

    def ways(self, names: Sequence[str]) -> list[int]:
        """The kinds of cluster that count, in an order that does not depend on the caller's.

        A kind that lies within the other adds nothing to it. The first is the one that folds keep
        whole: that which holds a short panel's units, or else the coarser.
        """
        keys = [
            (not self.holds_groups(k), len(level_totals), names[k])
            for k, level_totals in enumerate(self.totals)
        ]
        order = sorted(range(len(keys)), key=keys.__getitem__)
        finer = [k for k in order if self.in_other and self.in_other[k].inside.all()]
        return [k for k in order if k not in finer[-1:]]

    def holds_groups(self, way: int) -> bool:
        """Whether most units of a short panel lie within one cluster."""
        return bool(self.of_groups) and self.of_groups[way].inside.mean() > 0.5

    def effective(self, ways: Sequence[int]) -> tuple[float, ...]:
        """Kish's count of the clusters of each kind, or else of the rows: fewer if unequal."""
        lengths = [norm(self.totals[k]) for k in ways] or [self.length]
        return tuple(round((self.weight / length) ** 2, 6) for length in lengths)


def with_ways(ways: Sequence[int], rows: Rows) -> Rows:
    """The rows with only these of their kinds of cluster, in this order."""
    clusters, second = [*(rows.ways[k] for k in ways), None, None][:2]
    return replace(rows, clusters=clusters, second=second)
