"""Estimates of the variance of a residual given the instruments."""

import numpy as np
from scipy.spatial.distance import cdist

from pynpiv._bases.cells import cells
from pynpiv._bases.coordinates import projection
from pynpiv._typing import Array

#: No conditional variance is taken to be below this share of the overall one.
FLOOR = 0.1
#: Up to this many rows, neighbours are found exactly, which takes time quadratic in the rows.
EXACT_ROWS = 8000


def neighbour_variance(Z: Array, u: Array, weights: Array) -> Array:
    """The mean of u^2 over about 1.5 sqrt(n) other rows nearby in the standardised Z."""
    k = min(round(1.5 * np.sqrt(len(Z))), len(Z) - 1)
    terms = np.column_stack([weights * u**2, weights])
    sums = _nearest_sums(Z, terms, k) if len(Z) <= EXACT_ROWS else _cell_sums(Z, terms, k)
    return floored(sums[:, 0] / sums[:, 1], u, weights)


def floored(variance: Array, u: Array, weights: Array) -> Array:
    return np.maximum(variance, FLOOR * np.average(u**2, weights=weights) + np.finfo(float).tiny)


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


def _cell_sums(Z: Array, terms: Array, k: int) -> Array:
    """Rows are neighbours if the same anchor is nearest to both. Cells hold about k rows."""
    ranks = np.linspace(0, len(Z) - 1, min(len(Z) // k, 512)).astype(np.intp)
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
