"""B-splines in one variable."""

import math
from functools import cache, cached_property, lru_cache
from itertools import accumulate

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from pynpiv._bases.cells import cells
from pynpiv._bases.local import LocalMatrix
from pynpiv._linalg import read_only
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative

#: A degree and breaks. Even breaks recur in every fit, so what follows from them is kept.
Shape = tuple[int, bytes]
_gauss_legendre = cache(np.polynomial.legendre.leggauss)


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
        low = float(breaks[0])
        span = float(breaks[-1] - breaks[0])
        unit = (breaks - low) / span
        return cls(column, degree, low, span, unit if degree else unit[[0, -1]])

    @property
    def size(self) -> int:
        return len(self.breaks) - 1 + self.degree

    @property
    def knots(self) -> Array:
        return self.breaks[np.arange(-self.degree, self.size + 1).clip(0, len(self.breaks) - 1)]

    @property
    def greville(self) -> Array:
        """The knot averages: the coefficients of the function x, on the scale of `breaks`."""
        windows = np.lib.stride_tricks.sliding_window_view(self.knots[1:-1], self.degree)
        return np.clip(windows.mean(axis=1), self.breaks[0], self.breaks[-1])

    def matrix(self, X: Array, derivative: Derivative | None = None) -> LocalMatrix:
        order = derivative.order if derivative and derivative.column == self.column else 0
        factors = [math.factorial(k) * self.span**order for k in range(self.degree + 1 - order)]
        pieces = self._taylor[order:] / np.array(factors)[:, None, None]
        return _Pieces(self, pieces, (X[:, self.column] - self.low) / self.span)

    def cells(self, X: Array) -> Array:
        return self._cell((X[:, self.column] - self.low) / self.span)

    def coarsening(self, coarse: "Spline") -> Array:
        """R such that these splines times R are the coarse ones, whose breaks are among these."""
        if coarse.size == self.size:
            return np.eye(self.size)
        return _coarsening(self._shape, coarse._shape).toarray()

    def gram(self) -> Array:
        """The integrals of products of the splines, on the scale of `breaks`."""
        nodes, weights = _gauss_legendre(self.degree + 1)
        half = np.diff(self.breaks)[:, None] / 2
        sites = (self.breaks[:-1, None] + half * (1 + nodes)).ravel()
        values = BSpline(self.knots, np.eye(self.size), self.degree)(sites)
        return (values.T * (half * weights).ravel()) @ values

    def _cell(self, unit: Array) -> Array:
        segments = len(self.breaks) - 1
        if self._is_uniform:
            return np.clip(unit * segments, 0, segments - 1).astype(np.intp)
        return cells(self.breaks[1:-1], unit)

    @property
    def _shape(self) -> Shape:
        return self.degree, self.breaks.tobytes()

    @cached_property
    def _is_uniform(self) -> bool:
        return bool(np.abs(self.breaks - np.linspace(0, 1, len(self.breaks))).max() < 1e-14)

    @cached_property
    def _columns(self) -> Array:
        return np.arange(self.degree + 1)[:, None] + np.arange(len(self.breaks) - 1)

    @cached_property
    def _taylor(self) -> Array:
        return _taylor(self._shape)


class _Pieces(LocalMatrix):
    """Splines at some points. A product with a vector needs one polynomial, not their values."""

    def __init__(self, spline: Spline, pieces: Array, unit: Array) -> None:
        self.cell = spline._cell(unit)
        self.columns = spline._columns
        self.width = spline.size
        self.offset = np.subtract(unit, spline.breaks.take(self.cell), out=unit)
        self.spline = spline
        #: By power, spline and cell.
        self.pieces = pieces if len(pieces) else np.zeros((1, *self.columns.shape))

    @cached_property
    def values(self) -> Array:  # type: ignore[override]
        pieces = self.pieces
        cell = self.cell
        offset = self.offset
        degree = self.spline.degree
        count = pieces.shape[2]
        if count > 1 and (len(cell) < 2000 or count < 6 * degree or not self.spline._is_uniform):
            return _horner(pieces, cell, offset)
        # Away from the ends every cell has the same polynomials, so nothing need be looked up.
        powers = np.ones((len(pieces), len(cell)))
        for k in range(1, len(pieces)):
            np.multiply(powers[k - 1], offset, out=powers[k])
        values = pieces[:, :, count // 2].T @ powers
        if count > 1:
            outer = np.flatnonzero((cell < degree - 1) | (cell > count - degree))
            values[:, outer] = _horner(pieces, cell[outer], offset[outer])
        return values

    def __matmul__(self, coefficients: Array) -> Array:
        if coefficients.ndim > 1 and coefficients.shape[1] > 2 * len(self.columns):
            return super().__matmul__(coefficients)
        by_piece = np.einsum("pkc,kc...->p...c", self.pieces, coefficients[self.columns])
        return _horner(by_piece, self.cell, self.offset).T

    def cell_squares(self, weights: Array) -> Array:
        """A product of two pieces is a polynomial, so only the offsets' moments are summed."""
        count = len(self.pieces)
        moments = self._moments(weights, 2 * count - 1)
        by_powers = moments[np.add.outer(np.arange(count), np.arange(count))]
        return np.einsum(
            "pac,pbc->abc", self.pieces, np.einsum("pqc,qbc->pbc", by_powers, self.pieces)
        )

    def column_sums(self, weights: Array) -> Array:
        sums = np.einsum("pkc,pc->kc", self.pieces, self._moments(weights, len(self.pieces)))
        return np.bincount(self.columns.ravel(), sums.ravel(), self.width)

    def _moments(self, weights: Array, count: int) -> Array:
        """The weighted sums of the offset's first few powers, by power and cell."""
        terms = accumulate([self.offset] * (count - 1), np.multiply, initial=weights)
        return np.array([np.bincount(self.cell, term, self.pieces.shape[2]) for term in terms])


def mixed_breaks(values: Array, segments: int) -> Array:
    """Breaks halfway between even steps and the quantiles of the distinct values.

    Even steps would leave a skewed variable's bulk in one segment, and quantiles its tail.
    """
    line = np.unique(values)
    even = (line - line[0]) / (line[-1] - line[0])
    ranks = np.linspace(0, 1, len(line))
    return np.interp(np.linspace(0, 1, segments + 1), (even + ranks) / 2, line)


def _horner(pieces: Array, cell: Array, offset: Array) -> Array:
    """The polynomials whose coefficients are `pieces[power, ..., cell]`."""
    values = pieces[-1].take(cell, -1, mode="clip")
    for piece in pieces[-2::-1]:
        values *= offset
        values += piece if piece.shape[-1] == 1 else piece.take(cell, -1, mode="clip")
    return values


def _of_shape(shape: Shape) -> Spline:
    return Spline(0, shape[0], 0.0, 1.0, np.frombuffer(shape[1]).copy())


@lru_cache(maxsize=32)
def _taylor(shape: Shape) -> Array:
    """SciPy's derivatives of the active splines at each left break: [order, spline, cell]."""
    # Splines degree + 1 apart never overlap, so their sums stand in for all of them.
    spline = _of_shape(shape)
    count = spline.degree + 1
    sums = BSpline(spline.knots, np.eye(count)[np.arange(spline.size) % count], spline.degree)
    table = np.array([sums(spline.breaks[:-1], nu=order).T for order in range(count)])
    return read_only(np.take_along_axis(table, spline._columns[None] % count, axis=1))


@lru_cache(maxsize=64)
def _coarsening(fine: Shape, coarse: Shape) -> sparse.csr_array:
    splines = _of_shape(fine), _of_shape(coarse)
    sites = splines[0].greville
    R = np.linalg.solve(*(BSpline(s.knots, np.eye(s.size), s.degree)(sites) for s in splines))
    return sparse.csr_array(np.where(np.abs(R) > 1e-17, R, 0.0))
