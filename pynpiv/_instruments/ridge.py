"""Predicts a column in each fold from the other folds, with all the work done on Gram matrices."""

import numpy as np

from pynpiv._linalg import inverse_root, ridge_path
from pynpiv._typing import Array

#: Directions with less variance than this are rounding error, since the columns are standardised.
NEGLIGIBLE = 1e-10
#: This share of the whole Gram matrix joins that of the training folds, so that a direction which
#: they hardly see, such as a rare judge, is not extrapolated.
STEADYING = 0.05
#: The heaviest penalty wins whose loss is within this many residual variances of the least.
TOLERANCE = 3.0


def net_of(gram: Array, columns: Array, given: Array) -> Array:
    """T such that the columns times T are those named, less their fit on the `given` ones."""
    T = np.eye(len(gram))[:, columns]
    root = whitener(gram[np.ix_(given, given)])
    T[given] -= root @ (root.T @ gram[np.ix_(given, columns)])
    return T


def whitener(gram: Array) -> Array:
    return inverse_root(gram, NEGLIGIBLE, 1.0)


def orthonormal_span(gram: Array, combinations: Array, least: float = 0.0) -> Array:
    """Uncorrelated combinations of unit variance that span the same as the given ones.

    Directions with a variance below `least` are left out.
    """
    root = whitener(combinations.T @ gram @ combinations)
    return combinations @ root[:, least * (root**2).sum(axis=0) < 1]


def cross_fitted(
    grams: Array, n: int, given: Array, free: Array, curves: Array, target: int
) -> Array:
    """Each fold's coefficients for predicting the target, scaled to unit variance.

    The `given` columns are partialled out. The `curves` are combinations of columns, net of the
    given and the `free` ones, and they alone are penalised.
    """
    total = grams.sum(axis=0)
    line = net_of(total, free, given)
    line = line @ whitener(line.T @ total @ line)
    T = np.hstack([line, curves, net_of(total, np.array([target]), given)])
    r = line.shape[1]
    parts = T.T @ grams @ T
    whole = parts.sum(axis=0)
    penalties = np.append(np.inf, np.geomspace(10, 1 / n, 15))
    steadying = STEADYING * np.pad(whole[:-1, :-1], (0, 1))
    penalised = np.arange(len(whole) - 1) >= r
    # The folds go through together, as far as memory allows.
    batches = np.array_split(parts, min(1 + parts.size // 2**20, len(parts)))
    paths = np.vstack([ridge_path(whole - b + steadying, penalised, penalties) for b in batches])
    residuals = np.pad(-(1 + STEADYING) * paths, ((0, 0), (0, 1), (0, 0)), constant_values=1)
    loss = np.einsum("fij,fij->j", residuals, parts @ residuals)
    chosen = np.argmax(loss <= loss.min() + TOLERANCE * abs(loss.min()) / n)
    coefficients = paths[:, :, chosen] @ T[:, :-1].T
    # The folds then differ in direction alone: not at all, with one instrument and a line.
    variance = np.einsum("ij,ij->i", coefficients @ total, coefficients)
    return coefficients / np.sqrt(np.maximum(variance, NEGLIGIBLE**2))[:, None]
