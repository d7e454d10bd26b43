"""Grids of regressor values that depend on the data, but not on their order or units."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pynpiv._sample.rows import Rows
from pynpiv._sample.validated import Sample, categorical, continuous
from pynpiv._typing import Array


def diagonal_grid(sample: Sample, count: int) -> Array:
    """All continuous regressors run from minimum to maximum together, in each category."""
    groups = sample.X_groups
    count = count if continuous(sample.regressors) else 1
    grid = np.empty((len(groups) * count, len(sample.regressors)))
    grid[:, categorical(sample.regressors)] = np.repeat(groups, count, axis=0)
    for j in continuous(sample.regressors):
        item = sample.regressors[j]
        grid[:, j] = np.tile(np.linspace(item.low, item.high, count), len(groups))
    return grid


def covering_grid(sample: Sample, count: int) -> Array:
    """An even grid for one regressor; for several, rows of the sample spread over its support."""
    d = len(sample.regressors)
    if d == 1 or not continuous(sample.regressors):
        return diagonal_grid(sample, count)
    low = np.array([item.low for item in sample.regressors])
    span = np.array([item.high for item in sample.regressors]) - low
    anchors = even_points(count * d, d)
    nearest = sample.total(partial(_Nearest.of, anchors, low, span), "Grid", len(anchors))
    return np.unique(nearest.points, axis=0)


def even_points(count: int, d: int) -> Array:
    """A Kronecker sequence in the unit cube. Its steps are irrational, so distances never tie."""
    root = 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (d + 1))
    return (0.5 + np.outer(np.arange(1, count + 1), root ** -np.arange(1.0, d + 1))) % 1


@dataclass(frozen=True, eq=False)
class _Nearest:
    """The row nearest to each anchor so far."""

    points: Array
    distance: Array

    @classmethod
    def of(cls, anchors: Array, low: Array, span: Array, rows: Rows) -> "_Nearest":
        unit = (rows.X - low) / span
        distance = (unit**2).sum(axis=1) - 2 * anchors @ unit.T
        return cls(rows.X[distance.argmin(axis=1)], distance.min(axis=1))

    def __add__(self, other: "_Nearest") -> "_Nearest":
        mine = (self.distance <= other.distance)[:, None]
        points = np.where(mine, self.points, other.points)
        return _Nearest(points, np.minimum(self.distance, other.distance))
