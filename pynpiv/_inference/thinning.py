"""Stands a few thousand points in for millions, where only a supremum over them is needed."""

from collections.abc import Sequence

import numpy as np

from pynpiv._sample import Variable, categorical, continuous
from pynpiv._typing import Array

#: Bins along each continuous regressor, by the number of them.
BINS = {1: 1024, 2: 192}


def representatives(X: Array, variables: Sequence[Variable]) -> Array:
    """Rows of X, in order, that cover the rest closely. With three dimensions, all of them."""
    axes = continuous(variables)
    categories = categorical(variables)
    if len(axes) > 2:
        return X
    if not axes:
        return np.unique(X, axis=0)
    if not categories:
        return _thinned(X, axes)
    ordered = X[np.lexsort(X[:, categories].T)]
    changes = np.flatnonzero(np.diff(ordered[:, categories], axis=0).any(axis=1)) + 1
    return np.vstack([_thinned(group, axes) for group in np.split(ordered, changes)])


def _thinned(X: Array, axes: Sequence[int]) -> Array:
    bins = BINS[len(axes)]
    if len(axes) == 1:
        line = np.sort(X[:, axes[0]])
        if len(line) > 2 * bins:
            line = line[np.searchsorted(line, _edges(line, bins))]
        points = np.tile(X[0], (len(line), 1))
        points[:, axes[0]] = line
        return points
    if len(X) <= bins**2:
        return X
    first, second = (np.searchsorted(_edges(np.sort(X[:, j]), bins // 2), X[:, j]) for j in axes)
    cell = first * (2 * bins) + second
    # The lowest row of each cell, and not the first, so that the order of the rows is irrelevant.
    order = np.lexsort((X[:, axes[0]], cell))
    return X[order[np.diff(cell[order], prepend=-1) > 0]]


def _edges(line: Array, count: int) -> Array:
    """Half at equal distances and half at equal ranks, to suit either kind of knots."""
    ranks = np.linspace(0, len(line) - 1, count).astype(np.intp)
    return np.union1d(np.linspace(line[0], line[-1], count), line[ranks])
