"""Rows of numbers, and sums over chunks of them."""

from collections.abc import Callable
from dataclasses import replace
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
    #: Under `hac`, the periods in their order.
    clusters: Array | None
    #: The other clusters, of two ways.
    second: Array | None = None
    #: A column for each absorbed effect. Its levels are numbered on from those of the one before.
    effects: Array | None = None
    #: For a chunk, how many of the sample's rows come before it.
    first: int = 0
    #: In evenly spaced rows, how far apart they are in the sample.
    step: int = 1

    def __len__(self) -> int:
        return len(self.y)

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self))

    @property
    def positions(self) -> Array:
        """The rows' places in the sample, which are the same in memory and on Dask."""
        return self.first + self.step * np.arange(len(self))

    def __getitem__(self, rows: slice | Array) -> "Rows":
        parts = {name: _taken(part, rows) for name, part in self._arrays().items()}
        start, _, step = rows.indices(len(self)) if isinstance(rows, slice) else (0, 0, 1)
        return replace(self, first=self.first + self.step * start, step=self.step * step, **parts)

    def __add__(self, other: "Rows") -> "Rows":
        """These rows followed by the other's."""
        parts: Any = {k: np.concatenate([v, vars(other)[k]]) for k, v in self._arrays().items()}
        return replace(self, **parts)

    def _arrays(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if isinstance(part, np.ndarray)}

    def total(self, function: Callable[["Rows"], T], label: str, width: int = 1) -> T:
        """The sum of `function` over chunks, for a function that needs `width` numbers a row."""
        parts = chunks(len(self), width)
        steps = track(parts, label) if len(parts) > 1 else parts
        return add_up(function(self[at]) for at in steps)

    def mapped(self, step: Callable[["Rows"], "Rows"], width: int) -> "Rows":
        """The rows after a step that is applied to one chunk at a time."""
        parts = [step(self[at]) for at in chunks(len(self), width)]
        joined: Any = {k: np.concatenate([vars(p)[k] for p in parts]) for k in parts[0]._arrays()}
        return replace(parts[0], **joined)


def _taken(values: Array, rows: slice | Array) -> Array:
    """`values[rows]`. For a matrix and positions, `take` is several times as fast."""
    if isinstance(rows, slice) or rows.dtype == bool or values.ndim == 1:
        return values[rows]
    return values.T.take(rows, 1).T if values.flags.f_contiguous else values.take(rows, 0)
