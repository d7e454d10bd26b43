"""Random groups of rows, for cross-fitting and cross-validation."""

import numpy as np

from pynpiv._bases.coordinates import content_order
from pynpiv._sample import Rows
from pynpiv._typing import Array


def folds(rows: Rows, count: int, rng: np.random.Generator) -> Array:
    """Each row's fold. Clusters stay whole, and shuffling the rows changes nothing."""
    unit = units(rows)
    return (rng.permutation(unit.max() + 1) % count)[unit]


def units(rows: Rows) -> Array:
    """Each row's independent unit, counting from zero: its cluster, or its rank by content."""
    if rows.clusters is not None:
        return rows.clusters
    rank = np.empty(len(rows), np.intp)
    rank[content_order(rows)] = np.arange(len(rows))
    return rank
