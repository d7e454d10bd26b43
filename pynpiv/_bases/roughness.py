"""Penalties on the roughness of splines."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

from pynpiv._bases.pairwise import Pairwise
from pynpiv._bases.products import Additive, Glp, Indicators, Tensor
from pynpiv._bases.spline import Spline
from pynpiv._linalg import eigen
from pynpiv._typing import Array

Penalty = Callable[[Spline], Array]
#: Segments under this share of the mean width are nearly free. They hold a skewed variable's bulk,
#: and so most of an average, and the smooth tail must not vouch for them.
CROWDED = 0.25
#: The penalty `jumps` of a cubic's wave that takes a little over three segments.
ZIGZAG = 50.0


def roughness(basis: Tensor, penalty: Penalty, alone: int | None = None) -> Array:
    """The penalty along each variable in turn, integrated over the others.

    Or only its part that falls on one column's main effect: the curve averaged over the others.
    """
    return _parts(basis, penalty, alone)[1]


def free_and_penalised(penalty: Array) -> tuple[Array, Array]:
    """The directions that a penalty leaves free, and those in which it is a ridge."""
    values, vectors = eigen(penalty)
    is_free = values <= 1e-10 * values[-1]
    return vectors[:, is_free], vectors[:, ~is_free] / np.sqrt(values[~is_free] / values[-1])


def without_zigzags(basis: Tensor) -> Array:
    """A map of cubic splines' coefficients that damps waves of up to about three segments.

    A spline can hold such a wave only in step with its knots. So a band that allowed for it would
    swell in the middle of each segment, although the knots' places mean nothing.
    """
    values, vectors = eigen(roughness(basis, jumps))
    return vectors / (1 + (values / ZIGZAG) ** 2) @ vectors.T


def _parts(basis: Any, penalty: Penalty, alone: int | None) -> tuple[Array, Array]:
    """The basis's Gram matrix over the unit cube, and its penalty."""
    if isinstance(basis, Indicators | Pairwise):
        zeros = np.zeros((basis.size, basis.size))
        return np.eye(basis.size) if alone is None else zeros + 1 / basis.size, zeros
    if isinstance(basis, Spline):
        if alone in (None, basis.column):
            return basis.gram(), penalty(basis)
        means = basis.gram().sum(axis=0)
        return np.outer(means, means), np.zeros((basis.size, basis.size))
    parts = [_parts(factor, penalty, alone) for factor in basis.factors]
    if isinstance(basis, Additive):  # it stands alone, so its Gram matrix is never used
        penalties = [of_part[1:, 1:] for _, of_part in parts]
        return np.eye(basis.size), block_diag([[0.0]], *penalties)
    both: Any = np.multiply if isinstance(basis, Glp) else np.kron
    if isinstance(basis, Glp):
        for k, indices in enumerate(basis.tuples.T):
            T = np.eye(len(parts[k][0]))
            T[:, 0] = 1  # index 0 stands for the constant, the sum of the splines
            gram, of_part = ((T.T @ matrix @ T)[np.ix_(indices, indices)] for matrix in parts[k])
            parts[k] = gram, of_part
    return reduce(lambda a, b: (both(a[0], b[0]), both(a[1], b[0]) + both(a[0], b[1])), parts)


def jumps(spline: Spline) -> Array:
    """The squared jumps of the top derivative, which are zero for one polynomial piece."""
    widths = np.diff(spline.breaks)
    degree = spline.degree
    # In units of the local spacing, so that crowded knots are allowed faster change.
    spacing = (widths[1:] + widths[:-1]) / 2
    steps = np.diff(_top(spline), axis=0) * spacing[:, None] ** degree
    return steps.T @ steps


def top_derivative(spline: Spline) -> Array:
    """The top derivative's integrated square, weighted so that crowded knots can bend more."""
    top, widths = _top(spline) * (spline.degree > 1), np.diff(spline.breaks)  # a line is smooth
    crowding = np.minimum(widths / (CROWDED * widths.mean()), 1)
    return (top.T * widths**2 * crowding**6) @ top


def curvature(spline: Spline) -> Array:
    """A cubic's squared second derivative, with the segments counted alike. A line has none."""
    widths = np.diff(spline.breaks)
    sites = spline.breaks[:-1] + widths * (1 + np.array([[-1], [1]]) / 3**0.5) / 2
    second = BSpline(spline.knots, np.eye(spline.size), spline.degree)(sites.ravel(), 2)
    return (second.T * np.tile(widths**4, 2)) @ second


def _top(spline: Spline) -> Array:
    """The top derivative of each spline, in each segment."""
    middles = spline.breaks[:-1] + np.diff(spline.breaks) / 2
    return BSpline(spline.knots, np.eye(spline.size), spline.degree)(middles, spline.degree)
