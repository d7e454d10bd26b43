"""Means and covariances of the outcome and the controls, in a form that adds up."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from pynpiv._sample.rows import Rows
from pynpiv._typing import Array

#: Where the other controls leave one less than this share of its variance, their covariance matrix
#: has lost too many digits to whiten them by.
UNSURE = 1e-6


@dataclass(frozen=True, eq=False)
class SampleMoments:
    """Weighted moments of (y, controls), and the combinations of categories that occur."""

    weight: float
    mean: Array
    scatter: Array
    X_groups: frozenset[tuple[int, ...]]
    W_groups: frozenset[tuple[int, ...]]

    @classmethod
    def of(cls, rows: Rows, X_categories: list[int], W_categories: list[int]) -> "SampleMoments":
        values = np.vstack([rows.y, rows.controls.T])
        weight = float(rows.weights.sum())
        mean = (values * rows.weights).sum(axis=1) / weight
        values -= mean[:, None]
        scatter = (values * rows.weights) @ values.T
        groups = _groups(rows.X[:, X_categories]), _groups(rows.W[:, W_categories])
        return cls(weight, mean, scatter, *groups)

    def __add__(self, other: "SampleMoments") -> "SampleMoments":
        # Merging centred sums keeps the digits of a column whose mean dwarfs its spread.
        weight, gap = self.weight + other.weight, other.mean - self.mean
        between = np.outer(gap, gap) * (self.weight * (other.weight / weight))
        mean = self.mean + gap * (other.weight / weight)
        groups = self.X_groups | other.X_groups, self.W_groups | other.W_groups
        return SampleMoments(weight, mean, self.scatter + other.scatter + between, *groups)

    @property
    def scales(self) -> Array:
        """The controls' standard deviations. A constant one gets a scale that leaves it nothing."""
        scale = np.sqrt(np.diag(self.scatter)[1:] / self.weight)
        size = np.abs(self.mean[1:])
        return np.where(scale <= 1e-14 * size, np.maximum(size, 1.0), scale)

    @property
    def correlation(self) -> Array:
        return self.scatter[1:, 1:] / self.weight / np.outer(self.scales, self.scales)

    def whitener(self) -> Array | None:
        """What makes the controls orthonormal. None if they are too nearly collinear to tell."""
        if len(self.mean) == 1:
            return np.empty((0, 0))
        upper, failed_at = lapack.dpotrf(self.correlation)
        if failed_at or np.diag(upper).min() ** 2 < UNSURE:
            return None
        return solve_triangular(upper, np.eye(len(upper))) / self.scales[:, None]


def _groups(codes: Array) -> frozenset[tuple[int, ...]]:
    if codes.shape[1] == 0:
        return frozenset({()})
    rows = np.unique(codes[:, 0])[:, None] if codes.shape[1] == 1 else np.unique(codes, axis=0)
    return frozenset(map(tuple, rows.astype(int).tolist()))
