"""A penalty that is zero for one polynomial piece: the squared jumps of the top derivative."""

from functools import reduce

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

from pynpiv._bases.products import Additive, Glp, Indicators, Tensor
from pynpiv._bases.spline import Spline
from pynpiv._typing import Array


def roughness(basis: Tensor) -> Array:
    """Jumps along each variable in turn, integrated over the others."""
    return _parts(basis)[1]


def _parts(basis: Spline | Indicators | Additive | Glp | Tensor) -> tuple[Array, Array]:
    """The basis's Gram matrix over the unit cube, and its penalty."""
    if isinstance(basis, Indicators):
        return np.eye(basis.size), np.zeros((basis.size, basis.size))
    if isinstance(basis, Spline):
        return basis.gram(), _jumps(basis)
    parts = [_parts(factor) for factor in basis.factors]
    if isinstance(basis, Additive):  # it stands alone, so its Gram matrix is never used
        return np.eye(basis.size), block_diag([[0.0]], *(penalty[1:, 1:] for _, penalty in parts))
    combine = np.kron
    if isinstance(basis, Glp):
        combine = np.multiply  # type: ignore[assignment]
        for k, indices in enumerate(basis.tuples.T):
            T = np.eye(len(parts[k][0]))
            T[:, 0] = 1  # index 0 stands for the constant, the sum of the splines
            parts[k] = (
                (T.T @ parts[k][0] @ T)[np.ix_(indices, indices)],
                (T.T @ parts[k][1] @ T)[np.ix_(indices, indices)],
            )
    return reduce(
        lambda a, b: (combine(a[0], b[0]), combine(a[1], b[0]) + combine(a[0], b[1])), parts
    )


def _jumps(spline: Spline) -> Array:
    widths, degree = np.diff(spline.breaks), spline.degree
    top = BSpline(spline.knots, np.eye(spline.size), degree)(
        spline.breaks[:-1] + widths / 2, degree
    )
    # In units of the local spacing, so that crowded knots are allowed faster change.
    spacing = (widths[1:] + widths[:-1]) / 2
    jumps = np.diff(top, axis=0) * spacing[:, None] ** degree
    return jumps.T @ jumps
