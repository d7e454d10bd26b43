"""Means and covariances of the outcome and the controls, in a form that adds up."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from pynpiv._errors import DataError
from pynpiv._sample.encoder import Standardiser
from pynpiv._sample.rows import Rows
from pynpiv._typing import Array


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted moments of (y, controls), and the combinations of categories that occur."""

    weight: float
    mean: Array
    scatter: Array
    X_groups: frozenset[tuple[int, ...]]
    W_groups: frozenset[tuple[int, ...]]

    @classmethod
    def of(cls, rows: Rows, X_categories: list[int], W_categories: list[int]) -> "Moments":
        values = np.vstack([rows.y, rows.controls.T])
        weight = float(rows.weights.sum())
        mean = (values * rows.weights).sum(axis=1) / weight
        values -= mean[:, None]
        scatter = (values * rows.weights) @ values.T
        groups = _groups(rows.X[:, X_categories]), _groups(rows.W[:, W_categories])
        return cls(weight, mean, scatter, *groups)

    def __add__(self, other: "Moments") -> "Moments":
        # Merging centred sums keeps the digits of a column whose mean dwarfs its spread.
        weight, gap = self.weight + other.weight, other.mean - self.mean
        between = np.outer(gap, gap) * (self.weight * (other.weight / weight))
        mean = self.mean + gap * (other.weight / weight)
        groups = self.X_groups | other.X_groups, self.W_groups | other.W_groups
        return Moments(weight, mean, self.scatter + other.scatter + between, *groups)

    def standardiser(self, nrows: int, names: Sequence[str], whiten: bool) -> Standardiser:
        """Unless asked to `whiten` the controls it only scales them, which loses no digits."""
        covariance = self.scatter[1:, 1:] / self.weight
        whitener = np.empty((0, 0))
        if names:
            scale = np.sqrt(np.diag(covariance))
            flat = scale <= 1e-14 * np.abs(self.mean[1:])
            if flat.any():
                raise DataError(
                    f"The control {names[int(flat.argmax())]!r} is constant in the rows used. "
                    "Leave it out, or merge categories."
                )
            correlation = covariance / np.outer(scale, scale)
            root = _inverse_cholesky(correlation, names) if whiten else np.eye(len(names))
            whitener = root / scale[:, None]
        return Standardiser(self.weight / nrows, self.mean[1:], whitener)


def _inverse_cholesky(correlation: Array, names: Sequence[str]) -> Array:
    upper, failed_at = lapack.dpotrf(correlation)
    unexplained = np.diag(upper)[: failed_at - 1 if failed_at else None]
    if failed_at or unexplained.min() < 1e-6:
        culprit = int(np.append(unexplained < 1e-6, True).argmax())
        raise DataError(
            f"The control {names[culprit]!r} is a linear combination of the controls before it. "
            "Leave it out or, if it is a power of a large number such as a year, centre that."
        )
    return solve_triangular(upper, np.eye(len(upper)))


def _groups(codes: Array) -> frozenset[tuple[int, ...]]:
    if codes.shape[1] == 0:
        return frozenset({()})
    rows = np.unique(codes[:, 0])[:, None] if codes.shape[1] == 1 else np.unique(codes, axis=0)
    return frozenset(map(tuple, rows.astype(int).tolist()))
