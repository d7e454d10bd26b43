"""Columns in named parts, and combinations of them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pynpiv._instruments.ridge import orthonormal_span
from pynpiv._linalg import slices
from pynpiv._typing import Array

#: Named groups of vectors and matrices, each with a row for every row of the data.
Parts = Mapping[str, list[Array]]


def joined(parts: Parts) -> Array:
    """All the columns, side by side."""
    return np.vstack([item.T for part in parts.values() for item in part]).T


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each named part lies among the `joined` columns."""

    places: dict[str, slice]
    width: int

    @classmethod
    def of(cls, parts: Parts) -> "Layout":
        sizes = [sum(item[0].size for item in part) for part in parts.values()]
        return cls(dict(zip(parts, slices(sizes), strict=True)), sum(sizes))

    def followed_by(self, name: str, size: int) -> "Layout":
        return Layout(self.places | {name: slice(self.width, self.width + size)}, self.width + size)

    def pick(self, *names: str) -> Array:
        """The matrix that picks the columns of these parts."""
        identity = np.eye(self.width)
        return np.hstack([identity[:, self.places[name]] for name in names])


def net_of_span(gram: Array, combinations: Array, given: Array) -> Array:
    """Combinations of the columns, less their least-squares fit on the `given` ones."""
    span = orthonormal_span(gram, given)
    return combinations - span @ (span.T @ gram @ combinations)
