"""Random groups of rows, for cross-fitting and cross-validation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pynpiv._bases.coordinates import content_order
from pynpiv._sample import Rows, Sample
from pynpiv._sample.rows import hashed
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


def by_position(seed: int, count: int, rows: Rows) -> Array:
    """Folds by a hash. Dealing rows in turn would not do, since they may be sorted."""
    return hashed(rows.positions, count, seed).astype(np.uint8)


class Groups(NamedTuple):
    """Each row's group: as in `folds`, or by position if the rows are too many to sort."""

    size: int
    of: Callable[[Rows], Array]

    @classmethod
    def drawn(cls, sample: Sample, count: int, rng: np.random.Generator) -> "Groups":
        count = min(count, sample.errors.units[0])
        if sample.errors.is_grouped:
            of_cluster = rng.permutation(sample.errors.units[0]) % count
            return cls(count, lambda rows: of_cluster[rows.clusters])
        if len(sample.subsample) < sample.nobs:
            return cls(count, partial(by_position, int(rng.integers(2**62)), count))
        of_row = folds(sample.rows, count, rng)
        return cls(count, lambda rows: of_row[rows.span])
