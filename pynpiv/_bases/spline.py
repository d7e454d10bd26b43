"""B-splines in one variable."""

import math
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from pynpiv._bases.local import LocalMatrix
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative


@record("Spline", eq=False)
class Spline:
    """The clamped B-splines in one column of X, continued as polynomials beyond the ends.

    `breaks` are on the scale `(x - low) / span`, where gaps of 1e-10 survive any choice of units.
    """

    column: int
    degree: int
    low: float
    span: float
    breaks: Array

    @classmethod
    def on(cls, column: int, degree: int, breaks: Array) -> "Spline":
        low, span = float(breaks[0]), float(breaks[-1] - breaks[0])
        unit = (breaks - low) / span
        return cls(column, degree, low, span, unit if degree else unit[[0, -1]])

    @property
    def size(self) -> int:
        return len(self.breaks) - 1 + self.degree

    @property
    def knots(self) -> Array:
        ends = self.breaks[[0, -1]]
        return np.concatenate(
            [ends[:1].repeat(self.degree), self.breaks, ends[1:].repeat(self.degree)]
        )

    @property
    def greville(self) -> Array:
        """The knot averages: the coefficients of the function x, on the scale of `breaks`."""
        windows = np.lib.stride_tricks.sliding_window_view(self.knots[1:-1], self.degree)
        return np.clip(windows.mean(axis=1), self.breaks[0], self.breaks[-1])

    def matrix(self, X: Array, derivative: Derivative | None = None) -> LocalMatrix:
        order = derivative.order if derivative and derivative.column == self.column else 0
        unit = (X[:, self.column] - self.low) / self.span
        cell = self._cell(unit)
        offset = unit - self.breaks.take(cell)
        values = np.zeros((self.degree + 1, len(unit)))
        for power in range(self.degree, order - 1, -1):
            values *= offset
            piece = self._taylor[power] / (math.factorial(power - order) * self.span**order)
            values += piece.take(cell, axis=1)
        return LocalMatrix(values, cell, self._columns, self.size)

    def coarsening(self, coarse: "Spline") -> Array:
        """R such that these splines times R are the coarse ones, whose breaks are among these."""
        if coarse.size == self.size:
            return np.eye(self.size)
        sites = self.greville
        fine, values = (BSpline(s.knots, np.eye(s.size), s.degree)(sites) for s in (self, coarse))
        return np.linalg.solve(fine, values)

    def gram(self) -> Array:
        """The integrals of products of the splines, on the scale of `breaks`."""
        nodes, weights = np.polynomial.legendre.leggauss(self.degree + 1)
        half = np.diff(self.breaks)[:, None] / 2
        sites = (self.breaks[:-1, None] + half * (1 + nodes)).ravel()
        values = BSpline(self.knots, np.eye(self.size), self.degree)(sites)
        return (values.T * (half * weights).ravel()) @ values

    def _cell(self, unit: Array) -> Array:
        segments = len(self.breaks) - 1
        if self._is_uniform:
            return np.clip(unit * segments, 0, segments - 1).astype(np.intp)
        return np.searchsorted(self.breaks[1:-1], unit, side="right")

    @cached_property
    def _is_uniform(self) -> bool:
        return bool(np.abs(self.breaks - np.linspace(0, 1, len(self.breaks))).max() < 1e-14)

    @cached_property
    def _columns(self) -> Array:
        return np.arange(self.degree + 1)[:, None] + np.arange(len(self.breaks) - 1)

    @cached_property
    def _taylor(self) -> Array:
        """SciPy's derivatives of the active splines at each left break: [order, spline, cell]."""
        # Splines degree + 1 apart never overlap, so their sums stand in for all of them.
        count = self.degree + 1
        sums = BSpline(self.knots, np.eye(count)[np.arange(self.size) % count], self.degree)
        left = self.breaks[:-1].copy()  # SciPy refuses the unaligned arrays that Dask delivers
        table = np.array([sums(left, nu=order).T for order in range(count)])
        return np.take_along_axis(table, self._columns[None] % count, axis=1)
