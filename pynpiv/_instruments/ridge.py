"""Predicts a column in each fold from the other folds, with all the work done on Gram matrices."""

import numpy as np
from scipy.linalg import solve

from pynpiv._linalg import eigen, inverse_root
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
    T, root = np.eye(len(gram))[:, columns], whitener(gram[np.ix_(given, given)])
    T[given] -= root @ (root.T @ gram[np.ix_(given, columns)])
    return T


def whitener(gram: Array) -> Array:
    return inverse_root(gram, NEGLIGIBLE, 1.0)


def cross_fitted(
    grams: Array, n: int, given: Array, free: Array, bent: Array, target: int
) -> Array:
    """For each fold, the coefficients of a prediction that has unit variance.

    The `given` columns are partialled out, and only the `bent` ones are penalised.
    """
    total = grams.sum(axis=0)
    line = net_of(total, free, given)
    line = line @ whitener(line.T @ total @ line)
    curves = net_of(total, bent, np.append(given, free))
    T, r = np.hstack([line, curves, net_of(total, np.array([target]), given)]), line.shape[1]
    parts = T.T @ grams @ T
    whole, penalties = parts.sum(axis=0), np.append(np.inf, np.geomspace(10, 1 / n, 15))
    paths, loss = [], np.zeros(len(penalties))
    for own in parts:
        G, m = (1 + STEADYING) * whole[:-1, :-1] - own[:-1, :-1], (whole - own)[:-1, -1]
        eliminated = solve(G[:r, :r], np.column_stack([G[:r, r:], m[:r]]), assume_a="pos")
        rest = np.column_stack([G[r:, r:], m[r:]]) - G[r:, :r] @ eliminated
        values, vectors = eigen(rest[:, :-1])
        tail = vectors @ ((rest[:, -1] @ vectors)[:, None] / (values[:, None] + penalties))
        paths.append(np.vstack([eliminated[:, -1:] - eliminated[:, :-1] @ tail, tail]))
        residual = np.vstack([-(1 + STEADYING) * paths[-1], np.ones(len(penalties))])
        loss += np.einsum("ij,ij->j", residual, own @ residual)
    chosen = np.argmax(loss <= loss.min() + TOLERANCE * abs(loss.min()) / n)
    coefficients = np.array(paths)[:, :, chosen] @ T[:, :-1].T
    # The folds then differ in direction alone: not at all, with one instrument and a line.
    variance = np.einsum("ij,ij->i", coefficients @ total, coefficients)
    return coefficients / np.sqrt(np.maximum(variance, NEGLIGIBLE**2))[:, None]
