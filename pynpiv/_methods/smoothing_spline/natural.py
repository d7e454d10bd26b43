"""Cubic B-splines that continue as straight lines beyond the data."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import cholesky, solve_triangular

from pynpiv._bases.local import LocalMatrix
from pynpiv._bases.spline import Spline
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative


@record("NaturalBasis", eq=False)
class NaturalBasis:
    spline: Spline
    active = 4

    @classmethod
    def on(cls, x: Array, count: int | None = None) -> "NaturalBasis":
        """Knots at all distinct values, or at `count`: half at quantiles, half evenly spaced."""
        line = np.sort(x)
        knots = line[np.append(True, np.diff(line) > 0)]
        if count is not None and len(knots) > count:
            ranks = np.linspace(0, len(line) - 1, count // 2).astype(np.intp)
            knots = np.union1d(line[ranks], np.linspace(line[0], line[-1], count // 2))
        # Knots closer than this would cost derivatives their digits, and add nothing.
        gap = 1e-7 * (line[-1] - line[0])
        apart = (np.diff(knots, prepend=-np.inf) > gap) & (knots < knots[-1] - gap)
        return cls(Spline.on(0, 3, np.append(knots[apart], knots[-1])))

    @property
    def size(self) -> int:
        return self.spline.size

    @property
    def knots(self) -> Array:
        return self.spline.low + self.spline.span * self.spline.breaks

    def matrix(self, X: Array, derivative: Derivative | None = None) -> LocalMatrix:
        inside = np.clip(X, self.spline.low, self.spline.low + self.spline.span)
        matrix = self.spline.matrix(inside, derivative)
        beyond = (X - inside)[:, 0]
        order = 0 if derivative is None else derivative.order
        if order == 1 or not beyond.any():
            return matrix
        if order == 0:
            slopes = self.spline.matrix(inside, Derivative(0, 1)).values
            return matrix.with_values(matrix.values + beyond * slopes)
        return matrix.with_values(matrix.values * (beyond == 0))

    def whitened(self, scale: float) -> Array:
        """T such that, for coefficients T b, the integral of h''^2 over x / scale is |b[2:]|^2.

        The second derivative is a linear spline, whose Gram matrix is well conditioned however
        uneven the knots. That of the cubic splines' second derivatives is not.
        """
        hats = replace(self.spline, degree=1)
        integrated = BSpline(hats.knots, np.eye(hats.size), 1).antiderivative(2).c[: self.size]
        root = cholesky(hats.gram() * (scale / hats.span) ** 3, lower=True)
        nonlinear = solve_triangular(root, integrated.T, lower=True).T
        return np.column_stack([np.ones(self.size), self.spline.greville, nonlinear])

    def from_taylor(self, value: Array, slope: Array, curvature: Array) -> Array:
        """B-spline coefficients from a spline's derivatives at the knots, one knot to a row."""
        t = self.spline.span * self.spline.knots
        before = np.diff(t[1:-2])[:, None]
        after = np.diff(t[2:-1])[:, None]
        at = np.clip(np.arange(self.size) - 1, 0, len(value) - 1)
        return value[at] + (after - before) / 3 * slope[at] - after * before / 6 * curvature[at]
