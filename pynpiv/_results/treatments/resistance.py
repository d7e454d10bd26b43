"""Bases in the resistance to a treatment, u, which is uniform on (0, 1).

A shape has functions phi with mean zero, and their integrals R(p) from 0 to p. Its first function
has unit variance. The variances of a spline's others sum to one, and their ridge penalty is
curvature. As a basis for a curve, it has a constant and then phi.
"""

from functools import cache

import numpy as np
from numpy.polynomial import Legendre
from scipy.special import ndtri

from pynpiv._bases.local import LocalMatrix
from pynpiv._bases.roughness import curvature, free_and_penalised
from pynpiv._bases.spline import Spline
from pynpiv._bases.wiggles import SLOPE
from pynpiv._linalg import eigen
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative

SEGMENTS = 10
#: Propensities are held this far from 0 and 1, where R(p) / p and the normal quantile fail.
EDGE = 1e-10


class Shape:
    @property
    def size(self) -> int:
        raise NotImplementedError

    def functions(self, u: Array) -> Array:
        """phi(u), with a row for each u."""
        raise NotImplementedError

    def integrals(self, p: Array) -> Array:
        """R(p), with a row for each p."""
        raise NotImplementedError

    def matrix(self, X: Array, derivative: Derivative | None = None) -> LocalMatrix:
        assert derivative is None
        return LocalMatrix.dense(np.column_stack([np.ones(len(X)), self.functions(X[:, 0])]))


@record("SplineShape", eq=False)
class SplineShape(Shape):
    """Splines, kept as those of the next degree that are their integrals. The default is cubic."""

    quartic: Spline
    #: The coefficients of each R, in a column.
    T: Array

    @property
    def size(self) -> int:
        return 1 + self.T.shape[1]

    def functions(self, u: Array) -> Array:
        return self.quartic.matrix(u[:, None], SLOPE) @ self.T

    def integrals(self, p: Array) -> Array:
        return self.quartic.matrix(p[:, None]) @ self.T


@record("NormalShape")
class NormalShape(Shape):
    """The normal quantile, with which the model is Heckman's of normal selection."""

    @property
    def size(self) -> int:
        return 2

    def functions(self, u: Array) -> Array:
        return ndtri(u.clip(EDGE, 1 - EDGE))[:, None]

    def integrals(self, p: Array) -> Array:
        return -np.exp(-(ndtri(p)[:, None] ** 2) / 2) / np.sqrt(2 * np.pi)


@cache
def shape_named(name: str) -> Shape:
    """The line, followed for "spline" by the bends from the smoothest on; or the normal shape."""
    if name == "normal":
        return NormalShape()
    breaks = np.linspace(0, 1, SEGMENTS + 1)
    cubic = Spline.on(0, 3, breaks)
    functions = np.sqrt(12) * (cubic.greville[:, None] - 0.5)
    if name == "spline":
        functions = np.hstack([functions, _bends(cubic, functions)])
    areas = cubic.gram().sum(axis=1)
    integrals = np.pad(np.cumsum(areas[:, None] * functions, axis=0), ((1, 0), (0, 0)))
    return SplineShape(Spline.on(0, 4, breaks), integrals)


def polynomial_shape(degree: int) -> Shape:
    """Legendre's polynomials on (0, 1), from the line on. Each has unit variance."""
    integrated = Spline.on(0, degree + 1, np.array([0.0, 1.0]))
    sites = np.linspace(0, 1, integrated.size)
    phi = (np.sqrt(2 * k + 1) * Legendre.basis(k, (0, 1)) for k in range(1, degree + 1))
    R = np.column_stack([item.integ(lbnd=0)(sites) for item in phi])
    return SplineShape(integrated, np.linalg.solve(integrated.matrix(sites[:, None]).toarray(), R))


def _bends(cubic: Spline, line: Array) -> Array:
    """The coefficients of splines that are uncorrelated with a line, and with each other."""
    gram = cubic.gram()
    lines = np.column_stack([np.ones(cubic.size), line])
    bends = free_and_penalised(curvature(cubic))[1]
    bends = bends - lines @ (lines.T @ gram @ bends)
    variances, vectors = eigen(bends.T @ gram @ bends)
    return bends @ vectors[:, ::-1] / np.sqrt(variances.sum())
