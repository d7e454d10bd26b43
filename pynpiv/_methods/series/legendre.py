"""Legendre polynomials of a variable's distribution function."""

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import PchipInterpolator

from pynpiv._bases.local import LocalMatrix
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative


def ranks(x: Array, weights: Array) -> Array:
    """The weighted share of rows below each, with half of those equal to it."""
    position = np.unique(x, return_inverse=True)[1]
    mass = np.bincount(position, weights) / weights.sum()
    return (np.cumsum(mass) - mass / 2)[position]


def polynomials(share: Array, count: int, order: int = 0) -> Array:
    """The first polynomials that are orthonormal on [0, 1], or their derivatives."""
    series = legendre.legder(np.diag(np.sqrt(2 * np.arange(count) + 1.0)), order, scl=2)
    return legendre.legval(2 * share - 1, series).T


@record("Legendre", eq=False)
class Legendre:
    """The distribution function passes smoothly through `(knots, shares)`, and is flat beyond."""

    knots: Array
    shares: Array
    size: int

    @classmethod
    def of(cls, x: Array, weights: Array, size: int) -> "Legendre":
        values, first = np.unique(x, return_index=True)
        shares = ranks(x, weights)[first]
        # Through every row, the slope would be that of the gaps between neighbours: all noise.
        steps = np.linspace(shares[0], shares[-1], round(2 * len(x) ** (1 / 3)))
        kept = np.unique(np.searchsorted(shares, steps - 1e-10))
        return cls(values[kept], shares[kept], size)

    def matrix(self, X: Array, derivative: Derivative | None = None) -> LocalMatrix:
        cdf = PchipInterpolator(self.knots, self.shares)
        x = np.clip(X[:, 0], self.knots[0], self.knots[-1])
        if derivative is None:
            return LocalMatrix.dense(polynomials(cdf(x), self.size))
        density = cdf(x, 1) * (x == X[:, 0])
        return LocalMatrix.dense(polynomials(cdf(x), self.size, 1) * density[:, None])
