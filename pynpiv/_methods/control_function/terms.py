"""What both stages build their columns from."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pynpiv._bases.roughness import curvature, free_and_penalised
from pynpiv._bases.spline import Spline, mixed_breaks
from pynpiv._instruments.ridge import orthonormal_span
from pynpiv._linalg import slices
from pynpiv._typing import Array, Derivative

SLOPE = Derivative(0, 1)

#: Named groups of vectors and matrices, each with a row for every row of the data.
Parts = Mapping[str, list[Array]]


@dataclass(frozen=True, eq=False)
class Wiggles:
    """A cubic spline less its line, in columns whose ridge penalty is its curvature."""

    spline: Spline
    T: Array

    @classmethod
    def of(cls, values: Array, segments: int) -> "Wiggles":
        spline = Spline.on(0, 3, mixed_breaks(values, segments))
        return cls(spline, free_and_penalised(curvature(spline))[1])

    def __call__(self, values: Array) -> Array:
        return self.spline.matrix(self._inside(values)[:, None]) @ self.T

    def slope(self, values: Array, coefficients: Array) -> Array:
        """The derivative of a combination of the columns."""
        inside = self._inside(values)
        slopes = self.spline.matrix(inside[:, None], SLOPE) @ (self.T @ coefficients)
        return slopes * (np.abs(inside - values) < 1e-9 * self.spline.span)

    def _inside(self, values: Array) -> Array:
        """The columns are flat beyond the values that placed the knots."""
        return values.clip(self.spline.low, self.spline.low + self.spline.span)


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
