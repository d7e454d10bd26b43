"""Low-rank factors of kernel matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist, pdist

from pynpiv._bases.cells import cells
from pynpiv._bases.coordinates import landmark_rows
from pynpiv._bases.local import LocalMatrix
from pynpiv._frames.chunks import chunks
from pynpiv._typing import Array

Kernel = Callable[[Array, Array], Array]

ROOT_TWO = np.sqrt(2.0)


def gaussian(A: Array, B: Array, bandwidths: tuple[float, ...] = (1.0,)) -> Array:
    squares = cdist(A, B, "sqeuclidean")
    first, *others = (np.exp(squares * (-0.5 / s**2)) for s in bandwidths)
    return sum(others, first) / len(bandwidths) if others else first


def laplace(A: Array, B: Array) -> Array:
    return np.exp(-ROOT_TWO * cdist(A, B, "cityblock"))


def cauchy(A: Array, B: Array) -> Array:
    product = np.ones((len(A), len(B)))
    for a, b in zip(A.T, B.T, strict=True):
        product /= 1 + np.subtract.outer(a, b) ** 2
    return product


def spectrum(kernel: Kernel, Z: Array) -> Array:
    """The variances of the kernel's features over some rows."""
    matrix = kernel(Z, Z) / len(Z)
    matrix -= matrix.mean(axis=0)
    return np.linalg.eigvalsh(matrix - matrix.mean(axis=1, keepdims=True)).clip(0)


def median_distance(Z: Array) -> float:
    """The median distance between distinct rows, from a few hundred spread over them."""
    return float(np.median(pdist(landmark_rows(Z, 400))))


@dataclass(frozen=True, eq=False)
class KernelFactor:
    """F = `sections(Z) @ transform`, for which F F' is about the kernel matrix of the rows Z."""

    sections: Callable[[Array], LocalMatrix]
    transform: Array | LinearOperator
    #: How many numbers `sections` holds for a row.
    width: int

    def of_sums(self, sums: Array) -> Array:
        """F'v, from the sections' products with v."""
        T = self.transform
        return T.rmatmat(sums) if isinstance(T, LinearOperator) else T.T @ sums

    def features(self, Z: Array) -> Array:
        parts = chunks(len(Z), self.width)
        T = self.transform @ np.eye(self.transform.shape[1])
        return np.concatenate([self.sections(Z[rows]) @ T for rows in parts])


def pivoted_cholesky(kernel: Kernel, candidates: Array, tolerance: float) -> tuple[Array, Array]:
    """The landmarks that pivoting picks, and T with F = kernel(Z, landmarks) @ T."""
    lower, pivots, rank, _ = lapack.dpstrf(kernel(candidates, candidates), tol=tolerance, lower=1)
    inverse = solve_triangular(lower[:rank, :rank], np.eye(rank), lower=True)
    return candidates[pivots[:rank] - 1], inverse.T


def landmark_factor(kernel: Kernel, Z: Array, count: int, tolerance: float = 1e-11) -> KernelFactor:
    """Pivoted Cholesky among at most `count` of the rows, extended to the rest by Nystrom."""
    landmarks, transform = pivoted_cholesky(kernel, landmark_rows(Z, count), tolerance)
    return KernelFactor(
        lambda Z: LocalMatrix.dense(kernel(landmarks, Z).T), transform, len(landmarks)
    )


def laplace_line_factor(z: Array, count: int) -> KernelFactor:
    """The Laplace kernel in one variable, at a cost per row that is free of the rank.

    It is the covariance of a Markov process, so a row depends only on the nodes beside it. The
    factor is exact at the nodes, and between any two rows that a node separates.
    """
    line = np.sort(z)
    nodes = line[np.append(True, np.diff(line) > 0)]
    if len(nodes) > count:
        ranks = np.linspace(0, len(line) - 1, 3 * count // 4).astype(np.intp)
        nodes = np.union1d(line[ranks], np.linspace(line[0], line[-1], count // 4))
    return KernelFactor(partial(_neighbour_sections, nodes), _markov_root(nodes), 2)


def _markov_root(nodes: Array) -> LinearOperator:
    """The Cholesky factor of the kernel at the nodes, with its columns reversed."""
    innovations = np.sqrt(np.append(1.0, -np.expm1(-2 * ROOT_TWO * np.diff(nodes))))

    def times(matrix: Array) -> Array:
        return _decayed(nodes, innovations[:, None] * matrix.reshape(len(nodes), -1)[::-1])

    def transposed_times(matrix: Array) -> Array:
        sums = _decayed(nodes[::-1], matrix.reshape(len(nodes), -1)[::-1])
        return np.multiply(sums, innovations[::-1, None], out=sums)

    shape = len(nodes), len(nodes)
    return LinearOperator(shape, times, transposed_times, times, float, transposed_times)


def _decayed(nodes: Array, matrix: Array, size: int = 24) -> Array:
    """Each row plus those before it, weighted by the kernel. A block carries on from the last."""
    sums = np.empty(matrix.shape)
    block = np.zeros((size + 1, matrix.shape[1]))
    padded = np.pad(nodes, (1, -len(nodes) % size), "edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, size + 1)[::size]
    weights = np.tril(np.exp(-ROOT_TWO * np.abs(windows[:, 1:, None] - windows[:, None])), 1)
    for start, block_weights in zip(range(0, len(nodes), size), weights, strict=True):
        count = min(size, len(nodes) - start)
        block[1 : count + 1] = matrix[start : start + count]
        block[0] = np.matmul(block_weights[:count], block, out=sums[start : start + count])[-1]
    return sums


def _neighbour_sections(nodes: Array, Z: Array) -> LocalMatrix:
    cell = cells(nodes[1:-1], Z[:, 0])
    gaps = ROOT_TWO * np.array([Z[:, 0] - nodes[cell], nodes[cell + 1] - Z[:, 0]])
    # sinh(the other gap) / sinh(both gaps), in a form that cannot overflow.
    values = np.exp(-gaps) * np.expm1(-2 * gaps[::-1]) / np.expm1(-2 * gaps.sum(axis=0))
    return LocalMatrix(values, cell, np.arange(len(nodes) - 1) + np.arange(2)[:, None], len(nodes))
