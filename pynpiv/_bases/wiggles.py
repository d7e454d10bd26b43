"""The bends of a spline in one variable, for a regression that has its line already."""

import numpy as np

from pynpiv._bases.roughness import curvature, free_and_penalised
from pynpiv._bases.spline import Spline, mixed_breaks
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative

SLOPE = Derivative(0, 1)


@record("Wiggles", eq=False)
class Wiggles:
    """A cubic spline less its line, in columns whose ridge penalty is its curvature."""

    spline: Spline
    T: Array

    @classmethod
    def of(cls, values: Array, segments: int) -> "Wiggles":
        spline = Spline.on(0, 3, mixed_breaks(values, segments))
        return cls(spline, free_and_penalised(curvature(spline))[1])

    def standardised(self, values: Array) -> "Wiggles":
        """The same columns, scaled so that their variances over some values sum to one."""
        return Wiggles(self.spline, self.T / np.sqrt(self(values).var(axis=0).sum()))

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
