"""The covariance of a sum of scores, by row or by cluster, in a form that adds over chunks."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pynpiv._typing import Array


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


def partial_covariance(scores: Array, clusters: Array | None) -> Array | ClusterSums:
    """One chunk's share of the covariance of the sum of the scores' rows."""
    return scores.T @ scores if clusters is None else ClusterSums.of(scores, clusters)


def finished(total: Array | ClusterSums) -> Array:
    return total.sums.T @ total.sums if isinstance(total, ClusterSums) else total


def covariance_of_sum(scores: Array, clusters: Array | None) -> Array:
    """The sandwich's filling, with no small-sample factor."""
    return finished(partial_covariance(scores, clusters))


def error_of_mean(influence: Array, clusters: Array | None) -> float:
    """The standard error of an estimate whose error is the mean of centred influence values."""
    return float(np.sqrt(covariance_of_sum(influence[:, None], clusters)[0, 0]) / len(influence))
