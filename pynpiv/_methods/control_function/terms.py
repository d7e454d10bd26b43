"""What both stages build their columns from."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pynpiv._bases.roughness import curvature
from pynpiv._bases.spline import Spline, mixed_breaks
from pynpiv._linalg import eigen
from pynpiv._typing import Array

#: The segments of a spline that is not h.
SEGMENTS = 10


def split(penalty: Array) -> tuple[Array, Array]:
    """The directions that a penalty leaves free, and those in which it is a ridge."""
    values, vectors = eigen(penalty)
    is_free = values <= 1e-10 * values[-1]
    return vectors[:, is_free], vectors[:, ~is_free] / np.sqrt(values[~is_free] / values[-1])


@dataclass(frozen=True, eq=False)
class Wiggles:
    """A cubic spline less its line, in columns whose ridge penalty is its curvature."""

    spline: Spline
    T: Array

    @classmethod
    def of(cls, values: Array) -> "Wiggles":
        spline = Spline.on(0, 3, mixed_breaks(values, SEGMENTS))
        return cls(spline, split(curvature(spline))[1])

    def __call__(self, values: Array) -> Array:
        inside = values.clip(self.spline.low, self.spline.low + self.spline.span)
        return self.spline.matrix(inside[:, None]) @ self.T


def joined(parts: Mapping[str, list[Array]]) -> Array:
    """Named groups of vectors and matrices, side by side."""
    return np.vstack([item.T for part in parts.values() for item in part]).T


def picks(parts: Mapping[str, list[Array]]) -> dict[str, Array]:
    """For each name, the matrix that picks its columns from the `joined` ones."""
    sizes = [sum(item[0].size for item in part) for part in parts.values()]
    return dict(zip(parts, np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], 1), strict=True))
