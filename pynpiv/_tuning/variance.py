"""Estimates of the variance of a residual given the instruments."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pynpiv._bases.cells import cells
from pynpiv._bases.coordinates import projection
from pynpiv._frames.chunks import chunks
from pynpiv._typing import Array

#: No conditional variance is taken to be below this share of the overall one.
FLOOR = 0.1
#: Where there is to be no floor, this share only keeps an exact fit from dividing by zero.
ROUNDING = 1e-12
#: Up to this many rows, neighbours are found exactly, which takes time quadratic in the rows.
EXACT_ROWS = 8000
CELLS = 512


def neighbour_variance(Z: Array, u: Array, weights: Array, k: int | None = None) -> Array:
    """The mean of u^2 over k other rows nearby in the standardised Z, by default 1.5 sqrt(n)."""
    is_given = k is not None
    k = min(k or round(1.5 * np.sqrt(len(Z))), len(Z) - 1)
    terms = np.column_stack([weights * u**2, weights])
    if len(Z) <= EXACT_ROWS:
        sums = _nearest_sums(Z, terms, k)
    elif is_given and k * CELLS < len(Z):  # the cells would hold far more than was asked for
        sums = _tree_sums(Z, terms, k)
    else:
        sums = _cell_sums(Z, terms, k)
    return floored(sums[:, 0] / sums[:, 1], u, weights)


def nearest_variance(Z: Array, u: Array, weights: Array, k: int) -> Array:
    """The mean of u^2 over the k nearest rows, the row itself among them, without any floor."""
    terms = np.column_stack([weights * u**2, weights])
    sums = terms
    if (others := min(k, len(Z)) - 1) > 0:
        sums = terms + (_nearest_sums if len(Z) <= EXACT_ROWS else _tree_sums)(Z, terms, others)
    return floored(sums[:, 0] / sums[:, 1], u, weights, ROUNDING)


def floored(variance: Array, u: Array, weights: Array, share: float = FLOOR) -> Array:
    return np.maximum(variance, share * np.average(u**2, weights=weights) + np.finfo(float).tiny)


def _nearest_sums(Z: Array, terms: Array, k: int) -> Array:
    # Not a k-d tree: it is slower in a dozen dimensions, and breaks ties by row order. Here all
    # rows as near as the k-th count.
    sums = np.empty_like(terms)
    norms = np.einsum("ij,ij->i", Z, Z)
    for start in range(0, len(Z), 128):
        rows = slice(start, start + 128)
        distance = Z[rows] @ (-2 * Z.T)
        distance += norms
        radius = np.partition(distance, k, axis=1)[:, k : k + 1]
        np.less_equal(distance, radius + 1e-8, out=distance)
        sums[rows] = distance @ terms - terms[rows]
    return sums


def _tree_sums(Z: Array, terms: Array, k: int) -> Array:
    tree = KDTree(Z)
    sums = np.empty_like(terms)
    for at in chunks(len(Z), 4 * k):
        near = tree.query(Z[at], k + 1)[1]
        # Among many ties a row may not find itself. Then the last found is the one too many.
        is_own = near == np.arange(len(Z))[at, None]
        is_own[:, -1] |= ~is_own.any(axis=1)
        sums[at] = terms[near[~is_own].reshape(-1, k)].sum(axis=1)
    return sums


def _cell_sums(Z: Array, terms: Array, k: int) -> Array:
    """Rows are neighbours if the same anchor is nearest to both. Cells hold about k rows."""
    ranks = np.linspace(0, len(Z) - 1, min(len(Z) // k, CELLS)).astype(np.intp)
    anchors = Z[np.argsort(projection(Z))[ranks]]
    if Z.shape[1] == 1:
        line = np.unique(anchors)
        cell = cells((line[1:] + line[:-1]) / 2, Z[:, 0])
    else:
        blocks = np.array_split(Z, len(Z) // 4096 + 1)
        cell = np.concatenate([cdist(part, anchors, "sqeuclidean").argmin(1) for part in blocks])
    totals = np.column_stack([np.bincount(cell, column) for column in terms.T])
    # Twenty rows' worth of the overall mean steadies the small cells.
    return totals[cell] - terms + 20 * terms.mean(axis=0)
