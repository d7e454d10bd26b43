"""Linear algebra on symmetric positive semi-definite matrices."""

from collections.abc import Iterable
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import eigh, lapack

from pynpiv._typing import Array

EPSILON = float(np.finfo(float).eps)
#: Singular values below this share of the largest count as zero, as in R's `MASS::ginv`.
CUTOFF = EPSILON**0.5


def eigen(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, rising, and the eigenvectors, of one matrix or of each in a stack."""
    try:
        values, vectors = np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:
        if matrix.ndim > 2:
            values, vectors = map(np.array, zip(*map(eigen, matrix), strict=True))
            return values, vectors
        # Divide and conquer fails now and then on tight clusters; the slower QR method does not.
        values, vectors = eigh(matrix, driver="ev")
    return values, vectors


def inverse_root(matrix: Array, cutoff: float = CUTOFF, size: float = 0.0) -> Array:
    """R with `R @ R.T` the pseudo-inverse of the matrix. It has one column per unit of rank.

    The cutoff is a share of the largest eigenvalue, or of `size` if that is more.
    """
    values, vectors = eigen(matrix)
    keep = values > cutoff * values.max(initial=size)
    return vectors[:, keep] / np.sqrt(values[keep])


def any_inverse_root(matrix: Array) -> Array:
    """`inverse_root` up to a rotation: by Cholesky, if the matrix is far from its cutoff."""
    upper, failed = lapack.dpotrf(matrix)
    if not failed and lapack.dpocon(upper, np.abs(matrix).sum(axis=0).max())[0] > 100 * CUTOFF:
        return lapack.dtrtri(upper)[0]
    return inverse_root(matrix)


def pseudo_inverse(matrix: Array, cutoff: float = CUTOFF) -> Array:
    root = inverse_root(matrix, cutoff)
    return root @ root.T


def square_root(covariance: Array) -> Array:
    """R with `R @ R.T` the covariance, which may be singular.

    This is the symmetric root of the correlation matrix, scaled back. Unlike a root made of
    eigenvectors it is unique, so seeded draws survive a change of units or of row order.
    """
    # The root of an eigenvalue that is only rounding error would be 1e-8, no longer negligible.
    scale, values, vectors = correlation_axes(covariance, 1e-12)
    return scale[:, None] * (vectors * np.sqrt(values)) @ vectors.T


def correlation_axes(covariance: Array, cutoff: float) -> tuple[Array, Array, Array]:
    """The standard deviations, and the correlation matrix's eigenpairs above a relative cutoff."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = eigen(covariance / np.outer(safe, safe))
    keep = values > cutoff * max(values[-1], 0.0)
    return scale, values[keep], vectors[:, keep]


def column_space(matrix: Array, cutoff: float = 1e-9) -> Array:
    """An orthonormal basis of the span of a tall matrix's columns, whatever their scales."""
    norms = np.linalg.norm(matrix, axis=0)
    scaled = matrix / np.where(norms > 0, norms, 1.0)
    rough = scaled @ inverse_root(scaled.T @ scaled, cutoff)
    # A second round removes the error that forming the Gram matrix brought in.
    return rough @ inverse_root(rough.T @ rough)


def independent_columns(covariance: Array, least: Array) -> tuple[list[int], Array]:
    """The columns of which those before them leave the `least` variance, and a Cholesky factor.

    The factor's rows for the other columns are zero.
    """
    kept: list[int] = []
    root = np.zeros_like(covariance)
    for k, row in enumerate(covariance):
        rest = row - root[:, k] @ root
        if rest[k] > least[k]:
            root[k] = rest / np.sqrt(rest[k])
            kept.append(k)
    return kept, np.triu(root)


def orthonormal(matrix: Array, weights: Array) -> Array:
    """Columns with the same span, whose weighted mean products are the identity."""
    root = np.sqrt(weights / len(weights))[:, None]
    return column_space(root * matrix) / root


def slices(sizes: Iterable[int]) -> list[slice]:
    """Where blocks of these sizes lie, one after another."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def read_only(array: Array) -> Array:
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def scaled_inverse_root(matrix: Array) -> Array:
    """`inverse_root` of a penalised Gram matrix, whose columns may differ widely in scale."""
    scale = np.sqrt(np.maximum(np.diag(matrix), np.finfo(float).tiny))
    return inverse_root(matrix / np.outer(scale, scale), 1e-14) / scale[:, None]


def simultaneous_diagonal(A: Array, B: Array) -> tuple[Array, Array]:
    """d and U with U'AU = diag(d) and U'BU = diag(1 - d), over the range of A + B."""
    root = scaled_inverse_root(A + B)
    d, vectors = eigen(root.T @ A @ root)
    return np.clip(d, 0.0, 1.0), root @ vectors


def ridge_path(gram: Array, penalised: Array, penalties: Array) -> Array:
    """The coefficients at every penalty, one to a column, from the products of [M, m].

    There may be a stack of those. The free coefficients are eliminated, and then one
    eigendecomposition serves all the penalties.
    """
    free = np.flatnonzero(penalised == 0)
    shrunk = np.flatnonzero(penalised)
    rest = np.append(shrunk, -1)
    free_gram = gram[..., free[:, None], free]
    cross = gram[..., free[:, None], rest]
    size = np.diagonal(free_gram, 0, -2, -1)[..., None]
    # A dummy may have no rows in a fold, and then its products are only rounding error.
    floor = 1e-12 * np.maximum(size, 1e-3 * size.max(axis=-2, keepdims=True, initial=0))
    eliminated = np.linalg.solve(free_gram + floor * np.eye(len(free)), cross)
    left = gram[..., shrunk[:, None], rest] - cross[..., :-1].swapaxes(-1, -2) @ eliminated
    values, vectors = eigen(left[..., :-1])
    path = np.empty((*gram.shape[:-2], len(penalised), len(penalties)))
    turned = vectors.swapaxes(-1, -2) @ left[..., -1:] / (values.clip(0)[..., None] + penalties)
    path[..., shrunk, :] = tail = vectors @ turned
    path[..., free, :] = eliminated[..., -1:] - eliminated[..., :-1] @ tail
    return path
