"""Scores, one row for each observation, and the covariance of their sum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from pynpiv._bases.local import LocalMatrix
from pynpiv._sample import Rows, Sample
from pynpiv._typing import Array


@dataclass(frozen=True, eq=False)
class Scores:
    """The error of some coefficients is the sum over rows of a_i = S b_i w_i u_i."""

    S: Array
    #: On a chunk of rows: the instruments' features b, the residuals u, and what the
    #: coefficients multiply, which is how far u falls as they rise.
    features: Callable[[Rows], LocalMatrix]
    residuals: Callable[[Rows], Array]
    regressors: Callable[[Rows], LocalMatrix]
    #: How many numbers these hold for a row.
    width: int

    @classmethod
    def in_memory(cls, S: Array, B: Array, u: Array, Psi: Array) -> "Scores":
        return cls(S, stored_rows(B), lambda rows: u[rows.span], stored_rows(Psi), B.shape[1])

    def along(self, directions: Array) -> "Scores":
        """The scores of linear functions, one to a row, of the leading coefficients."""
        return replace(self, S=directions @ self.S[: directions.shape[1]])

    def at(self, rows: Rows) -> Array:
        return (self.features(rows) @ self.S.T) * (rows.weights * self.residuals(rows))[:, None]


def stored_rows(matrix: Array) -> Callable[[Rows], LocalMatrix]:
    return lambda rows: LocalMatrix.dense(matrix[rows.span])


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """Scores summed within each cluster seen so far."""

    codes: Array
    sums: Array

    @classmethod
    def of(cls, scores: Array, clusters: Array) -> "ClusterSums":
        codes, position = np.unique(clusters, return_inverse=True)
        nrows = len(clusters)
        membership = sparse.csc_array((np.ones(nrows), position, np.arange(nrows + 1)))
        return cls(codes, membership @ scores)

    def __add__(self, other: "ClusterSums") -> "ClusterSums":
        return ClusterSums.of(
            np.vstack([self.sums, other.sums]), np.concatenate([self.codes, other.codes])
        )


def covariance_of(sample: Sample, *stack: Scores) -> Array:
    """The covariance of several sets of coefficients, one after the other."""
    width = max(sum(len(item.S) for item in stack), *(item.width for item in stack))
    return finished(sample.total(partial(_share, stack), "Errors", width))


def partial_covariance(scores: Array, rows: Rows) -> Array | ClusterSums:
    """One chunk's share of the covariance of the sum of the scores' rows."""
    return scores.T @ scores if rows.clusters is None else ClusterSums.of(scores, rows.clusters)


def finished(total: Array | ClusterSums) -> Array:
    return total.sums.T @ total.sums if isinstance(total, ClusterSums) else total


def _share(stack: Sequence[Scores], rows: Rows) -> Array | ClusterSums:
    if rows.clusters is not None:
        codes, position = np.unique(rows.clusters, return_inverse=True)
        # With few clusters it pays to sum the features first, and apply S to the sums.
        if all(len(codes) * item.S.shape[1] < len(rows) * len(item.S) for item in stack):
            members, parts = LocalMatrix.indicators(position, len(codes)), []
            for item in stack:
                B, u = item.features(rows), item.residuals(rows)
                parts.append(members.cross(B, rows.weights * u) @ item.S.T)
            return ClusterSums(codes, np.hstack(parts))
    return partial_covariance(np.hstack([item.at(rows) for item in stack]), rows)
