"""Each cluster's block H_gg of a hat matrix, in a form that adds up over chunks of rows.

A block has a row and a column for each of the cluster's rows, but its rank is at most the number of
coefficients. So it is kept in whichever of those sizes is smaller.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pynpiv._linalg import eigen
from pynpiv._typing import Array

#: A direction in which I - H is below this is the unit's own, as its dummy is. It has no residual.
SINGULAR = 1e-7


@dataclass(frozen=True, eq=False)
class HatBlocks:
    by_code: dict[int, Any]

    def __add__(self, other: "HatBlocks") -> "HatBlocks":
        shared = self.by_code.keys() & other.by_code.keys()
        sums = {code: self.by_code[code] + other.by_code[code] for code in shared}
        return HatBlocks(self.by_code | other.by_code | sums)


@dataclass(frozen=True, eq=False)
class SymmetricBlock:
    """H_gg = A A', for CR2."""

    #: A itself while it has fewer rows than columns, and A'A from then on.
    matrix: Array
    #: A'u, for the cluster's residuals u.
    score: Array

    @classmethod
    def of(cls, A: Array, u: Array) -> "SymmetricBlock":
        return cls(A if len(A) < A.shape[1] else A.T @ A, u @ A)

    @property
    def is_gram(self) -> bool:
        return len(self.matrix) == len(self.score)

    @property
    def gram(self) -> Array:
        return self.matrix if self.is_gram else self.matrix.T @ self.matrix

    def __add__(self, other: "SymmetricBlock") -> "SymmetricBlock":
        score = self.score + other.score
        if len(self.matrix) + len(other.matrix) < len(score):
            return SymmetricBlock(np.vstack([self.matrix, other.matrix]), score)
        return SymmetricBlock(self.gram + other.gram, score)

    def step(self) -> Array:
        """The s with (I - A A')^-1/2 u = u + A s.

        It is f(A'A) A'u, where f(h) = ((1 - h)^-1/2 - 1) / h = 1/2 + h g(h).
        """
        A = self.matrix
        if self.is_gram and np.linalg.norm(A) < 0.5:
            return _by_series(A, self.score)
        h, vectors = eigen(A if self.is_gram else A @ A.T)
        h = h.clip(1e-5)
        rise = np.expm1(-np.log1p(-np.where(1 - h > SINGULAR, h, 0)) / 2)
        if self.is_gram:
            return vectors @ (rise / h * (self.score @ vectors))
        g = (rise - h / 2) / h**2
        return self.score / 2 + (g * (A @ self.score @ vectors)) @ vectors.T @ A


@dataclass(frozen=True, eq=False)
class ObliqueBlock:
    """H_gg = A L' up to a rotation, for the jackknife."""

    A: Array
    L: Array
    #: L'u, for the cluster's residuals u.
    score: Array

    @classmethod
    def of(cls, A: Array, L: Array, score: Array) -> "ObliqueBlock":
        """A and L are reduced to no more rows than columns, keeping A'A and L'A."""
        if len(A) <= A.shape[1]:
            return cls(A, L, score)
        Q, R = np.linalg.qr(A)
        return cls(R, Q.T @ L, score)

    def __add__(self, other: "ObliqueBlock") -> "ObliqueBlock":
        A = np.vstack([self.A, other.A])
        return ObliqueBlock.of(A, np.vstack([self.L, other.L]), self.score + other.score)

    def step(self) -> Array:
        """How far the coefficients fall when the cluster is left out."""
        U, size, V = np.linalg.svd(self.A, full_matrices=False)
        seen = size > 1e-12 * size[0]
        U = U[:, seen]
        size = size[seen]
        V = V[seen]
        rest = np.eye(len(size)) - size[:, None] * (V @ self.L.T @ U)
        left, values, right = np.linalg.svd(rest)
        divisors = np.where(values > SINGULAR, values, np.inf)
        return (size * (V @ self.score)) @ left / divisors @ right / size @ V


def _by_series(gram: Array, score: Array) -> Array:
    """f(A'A) A'u by the binomial series, which is quicker than eigenvalues if those are small."""
    term = score / 2
    total = term
    k = 1
    while term @ term > 1e-26 * (total @ total):
        term = gram @ term * ((k + 0.5) / (k + 1))
        total = total + term
        k += 1
    return total
