"""Least squares with coefficients ordered along one regressor."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear

from pynpiv._bases.local import Basis
from pynpiv._bases.pairwise import Pairwise
from pynpiv._bases.products import Additive, Glp, Tensor
from pynpiv._bases.spline import Spline
from pynpiv._call import warn
from pynpiv._errors import ConvergenceWarning, NPIVError
from pynpiv._sample import Variable
from pynpiv._typing import Array


def ordered_coefficients(sign: int) -> str:
    """The constraint's sentence for a methods paragraph."""
    return (
        f"The curve is made {'increasing' if sign > 0 else 'decreasing'} by ordering its B-spline "
        "coefficients, which is this package's own step."
    )


def monotone_coefficients(
    basis: Basis,
    regressors: Sequence[Variable],
    A: Array,
    b: Array,
    free: Array,
    column: int,
    sign: int,
) -> Array:
    """Minimise |A c - b|, as `free` does, over the c whose leading entries make a monotone curve.

    Ordered B-spline coefficients do that. Written as steps, they have bounds.
    """
    sums, is_step = _steps(basis, column)
    ncontrols = len(free) - len(sums)
    transform = sign * block_diag(sums, np.eye(ncontrols))
    is_step = np.append(is_step, np.zeros(ncontrols, bool))
    products, rising = _rising_products(basis, regressors, column)
    if len(products):
        rising = sign * np.pad(rising, ((0, ncontrols), (0, 0)))
        transform = np.hstack([np.delete(transform, products, axis=1), rising])
        is_step = np.append(np.delete(is_step, products), np.ones(rising.shape[1], bool))
    elif (np.linalg.solve(transform, free)[is_step] >= 0).all():
        return free
    design = A @ transform
    norms = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    scale = np.linalg.norm(b)
    bounds = np.where(is_step, 0.0, -np.inf), np.inf
    result = lsq_linear(
        design / norms, b / scale, bounds, method="bvls", tol=1e-14, max_iter=20 * len(norms)
    )
    if not result.success:
        warn("The monotone fit did not converge. Use fewer segments.", ConvergenceWarning)
    return transform @ (result.x * scale / norms)


def _steps(basis: Basis, column: int) -> tuple[Array, Array]:
    """T with c = T s, and which entries of s are steps between neighbours along the column."""
    if isinstance(basis, Tensor):
        parts = [_steps(factor, column) for factor in basis.factors]
        is_step = reduce(lambda a, b: np.logical_or.outer(a, b).ravel(), (b for _, b in parts))
        return reduce(np.kron, (a for a, _ in parts)), is_step
    if isinstance(basis, Glp) and len(basis.factors) > 1:
        raise NPIVError(
            "monotone orders coefficients along a regressor, which the glp basis does not allow. "
            'Use basis="tensor" or "additive".'
        )
    if isinstance(basis, Additive | Glp):
        # The dropped first spline has coefficient zero, so the second is already a step.
        parts = [_steps(factor, column) for factor in basis.factors]
        sums = block_diag([[1.0]], *(a[1:, 1:] for a, _ in parts))
        return sums, np.concatenate([[False], *(b[1:] for _, b in parts)])
    if isinstance(basis, Spline) and basis.column == column:
        return np.tri(basis.size), np.arange(basis.size) > 0
    return np.eye(basis.size), np.zeros(basis.size, bool)


def _rising_products(
    basis: Basis, regressors: Sequence[Variable], column: int
) -> tuple[Array, Array]:
    """The positions of the products x z in an additive basis, and functions to take their place.

    Those are x (z - lowest) and x (highest - z). A curve rises in x over every z's whole range
    if and only if it is a rising spline plus multiples of them that are not negative.
    """
    additive = basis.factors[0] if isinstance(basis, Tensor) else None
    if not (isinstance(additive, Additive) and isinstance(additive.factors[-1], Pairwise)):
        return np.empty(0, np.intp), np.empty((basis.size, 0))
    pairwise = additive.factors[-1]
    coordinates = pairwise.coordinates
    (axis,) = np.flatnonzero(coordinates.column == column)
    # The coefficients of x's coordinate, up to a constant, from its steps in its own spline.
    sums, is_step = _steps(basis, column)
    blocks = (part for block in additive.factors[:-1] for part in getattr(block, "factors", ()))
    spline = next(part for part in blocks if isinstance(part, Spline) and part.column == column)
    x = sums[:, is_step] @ np.diff(spline.greville) * spline.span / coordinates.scale[axis]

    (involved,) = np.nonzero((pairwise.pairs == axis).any(axis=1))
    positions = basis.size - len(pairwise.pairs) + involved
    rising = []
    for position, other in zip(positions, pairwise.pairs[involved].sum(axis=1) - axis, strict=True):
        item = regressors[coordinates.column[other]]
        ends = np.array([0, 1] if item.is_category else [item.low, item.high])
        lowest, highest = (ends - coordinates.mean[other]) / coordinates.scale[other]
        product = np.eye(1, basis.size, int(position))[0]
        rising += [product - lowest * x, highest * x - product]
    return positions, np.reshape(rising, (-1, basis.size)).T
