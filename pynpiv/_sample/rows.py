"""Rows of numbers, and sums over chunks of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pynpiv._call import track
from pynpiv._frames.chunks import add_up, chunks
from pynpiv._storage.records import record
from pynpiv._typing import Array

T = TypeVar("T")


@record("Rows", eq=False)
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
    #: Under `hac`, the periods in their order. Under `spatial`, the places.
    clusters: Array | None
    #: The other clusters, of two ways.
    second: Array | None = None
    #: A column for each absorbed effect. Its levels are numbered on from those of the one before.
    effects: Array | None = None
    #: For a chunk, how many of the sample's rows come before it.
    first: int = 0
    #: Unused. Rows stored in format 2 have it.
    step: int = 1
    #: Each row's place in the sample, unless the rows are a run of it.
    places: Array | None = None
    #: In a short panel, each row's unit, whose effect is absorbed or has a dummy.
    groups: Array | None = None
    #: The controls that could bend, as they were given.
    numbers: Array | None = None
    #: Under a link, the part of the index whose coefficient is known to be one.
    offset: Array | None = None
    #: If they were asked for, the codes of the controls that are categories or have two values.
    categories: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def ways(self) -> list[Array]:
        """The rows' clusters of each kind, or their periods."""
        return [codes for codes in (self.clusters, self.second) if codes is not None]

    @property
    def span(self) -> slice | Array:
        """Picks these rows from values for the whole sample."""
        return slice(self.first, self.first + len(self)) if self.places is None else self.places

    @cached_property
    def is_weighted(self) -> bool:
        return bool((self.weights != 1).any())

    def weighted(self, values: Array, power: float = 1) -> Array:
        """Values with a row for each of these, times a power of its weight. It may be no copy."""
        return (values.T * self.weights**power).T if self.is_weighted else values

    @property
    def positions(self) -> Array:
        """The rows' places in the sample, which are the same in memory and on Dask."""
        return self.first + np.arange(len(self)) if self.places is None else self.places

    def __getitem__(self, rows: slice | Array) -> "Rows":
        parts: Any = {name: _taken(part, rows) for name, part in self._arrays().items()}
        if isinstance(rows, slice):
            return replace(self, first=self.first + rows.indices(len(self))[0], **parts)
        return replace(self, **parts | {"places": self.positions[rows]})

    def thinned(self, every: int) -> "Rows":
        """A copy of one row from each run of so many in the sample.

        Which one is as good as random: always the first would be one period of a sorted panel.
        """
        runs = np.arange(self.first // every, (self.first + len(self)) // every + 1)
        places = runs * every + hashed(runs, every)
        places = places[(places >= self.first) & (places < self.first + len(self))]
        return replace(self[places - self.first], first=0, places=places)

    def __add__(self, other: "Rows") -> "Rows":
        """These rows followed by the other's."""
        parts: Any = {k: np.concatenate([v, vars(other)[k]]) for k, v in self._arrays().items()}
        return replace(self, **parts)

    def _arrays(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if isinstance(part, np.ndarray)}

    def total(
        self, function: Callable[["Rows"], T], label: str, width: int = 1, again: bool = False
    ) -> T:
        """The sum of `function` over chunks, for a function that needs `width` numbers a row."""
        parts = self._chunks(width, again)
        return add_up(map(function, track(parts, label) if len(parts) > 1 else parts))

    def _chunks(self, width: int, again: bool) -> list["Rows"]:
        """Each is cut from a chunk of the greatest length, its `whole`, whatever the width."""
        parts = []
        for whole in (self._kept_chunks if again else self._cut(1)) or [self]:
            pieces = whole._cut(width)
            for part in pieces:
                vars(part)["whole"] = whole
            parts += pieces or [whole]
        return parts

    def _cut(self, width: int) -> list["Rows"]:
        return [self[at] for at in slices] if len(slices := chunks(len(self), width)) > 1 else []

    @property
    def whole(self) -> "Rows":
        return vars(self).get("whole", self)

    @cached_property
    def _kept_chunks(self) -> list["Rows"]:
        """Those of rows that are read `again`, for `Remembered` columns.

        If an effect or the clusters have many levels, they are a sorted copy, and each touches few.
        """
        chunks_in_order = self._cut(1)
        keys = [*self.ways, *(() if self.effects is None else self.effects.T)]
        if chunks_in_order and keys:
            finest = max(keys, key=np.ptp)
            if 8 * np.ptp(finest) > len(chunks_in_order[0]):
                return self[np.argsort(finest, kind="stable")]._cut(1)
        return chunks_in_order

    def forget_chunks(self) -> None:
        vars(self).pop("_kept_chunks", None)

    def mapped(self, step: Callable[["Rows"], "Rows"], width: int, again: bool = False) -> "Rows":
        """The rows after a step that is applied to one chunk at a time."""
        parts = list(map(step, self._chunks(width, again)))
        joined: Any = {k: np.concatenate([vars(p)[k] for p in parts]) for k in parts[0]._arrays()}
        rows = replace(parts[0], **joined)
        if rows.places is not None and (np.diff(rows.places) < 0).any():
            rows = rows[np.argsort(rows.places)]
        return replace(rows, first=self.first, places=self.places)


Step = Callable[[Rows], Rows]


def _taken(values: Array, rows: slice | Array) -> Array:
    """`values[rows]`. For a matrix and positions, `take` is several times as fast."""
    if isinstance(rows, slice) or rows.dtype == bool or values.ndim == 1:
        return values[rows]
    return values.T.take(rows, 1).T if values.flags.f_contiguous else values.take(rows, 0)


def hashed(numbers: Array, count: int, seed: int = 0) -> Array:
    """For each number, one below `count` that is as good as random. The hash is SplitMix64."""
    z = (numbers.astype(np.uint64) + np.uint64(seed)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return (z >> np.uint64(32)).astype(np.uint32) % np.uint32(count)
