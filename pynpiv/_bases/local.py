"""A basis at some points, stored by the few columns that each point touches."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from pynpiv._typing import Array, Derivative


class Basis(Protocol):
    @property
    def size(self) -> int: ...

    def matrix(self, X: Array, derivative: Derivative | None = None) -> "LocalMatrix": ...


@dataclass(frozen=True, eq=False)
class LocalMatrix:
    """Row i has `values[:, i]` in the columns `columns[:, cell[i]]`, and zeros elsewhere.

    A dense matrix is the case of one cell.
    """

    values: Array
    cell: Array
    columns: Array
    width: int

    @classmethod
    def dense(cls, matrix: Array) -> "LocalMatrix":
        nrows, width = matrix.shape
        return cls(matrix.T, np.zeros(nrows, np.intp), np.arange(width)[:, None], width)

    @classmethod
    def indicators(cls, codes: Array, count: int) -> "LocalMatrix":
        return cls(np.ones((1, len(codes))), codes, np.arange(count)[None], count)

    @property
    def is_dense(self) -> bool:
        return self.columns.shape[1] == 1

    @cached_property
    def indices(self) -> Array:
        return self.columns.take(self.cell, axis=1)

    def toarray(self) -> Array:
        if self.is_dense:
            return self.values.T
        nrows = len(self.cell)
        matrix = np.zeros(self.width * nrows)
        matrix[self.indices * nrows + np.arange(nrows)] = self.values
        return matrix.reshape(self.width, nrows).T

    def tosparse(self) -> sparse.csr_array:
        k, nrows = self.values.shape
        parts = (self.values.T.ravel(), self.indices.T.ravel(), np.arange(0, k * nrows + 1, k))
        return sparse.csr_array(parts, shape=(nrows, self.width))

    def beside(self, extra: Array) -> "LocalMatrix":
        """This matrix followed by dense columns."""
        count = extra.shape[1]
        if count == 0:
            return self
        appended = np.tile(self.width + np.arange(count)[:, None], self.columns.shape[1])
        values, columns = np.vstack([self.values, extra.T]), np.vstack([self.columns, appended])
        return LocalMatrix(values, self.cell, columns, self.width + count)

    def __getitem__(self, rows: slice | Array) -> "LocalMatrix":
        return LocalMatrix(self.values[:, rows], self.cell[rows], self.columns, self.width)

    def kron(self, other: "LocalMatrix") -> "LocalMatrix":
        """The row-wise Kronecker product, the other's index running fastest."""
        values = self.values[:, None] * other.values[None]
        columns = self.columns[:, None, :, None] * other.width + other.columns[None, :, None, :]
        k = len(self.values) * len(other.values)
        cell = self.cell * other.columns.shape[1] + other.cell
        return LocalMatrix(
            values.reshape(k, len(cell)), cell, columns.reshape(k, -1), self.width * other.width
        )

    def __matmul__(self, coefficients: Array) -> Array:
        if self.is_dense:
            return self.values.T @ coefficients
        if coefficients.ndim == 1:
            local = coefficients[self.columns].take(self.cell, axis=1)
            return np.einsum("kn,kn->n", self.values, local)
        if coefficients.shape[1] == 1:
            return (self @ coefficients[:, 0])[:, None]
        sparse_pays = self.width > 8 * len(self.values)
        return (self.tosparse() if sparse_pays else self.toarray()) @ coefficients

    def cross(self, other: "LocalMatrix", weights: Array) -> Array:
        """`self.T @ diag(weights) @ other`, as a dense matrix."""
        # A scattered product costs about as much as a hundred dense ones.
        if self.width * other.width <= 100 * len(self.values) * len(other.values):
            return (self.toarray().T * weights) @ other.toarray()
        if self.is_dense:
            return other.cross_with((self.values * weights).T).T
        if other is self and len(self.cell) > 8 * self.columns.size and len(self.values) < 10:
            return self.squares(weights).toarray()
        total = np.zeros(self.width * other.width)
        for values, indices in zip(self.values, self.indices, strict=True):
            positions = indices * other.width + other.indices
            np.add.at(total, positions.ravel(), (values * weights * other.values).ravel())
        return total.reshape(self.width, other.width)

    def squares(self, weights: Array) -> sparse.coo_array:
        """`self.T @ diag(weights) @ self`, from the sums within each cell."""
        (k, ncells), weighted = self.columns.shape, self.values * weights
        sums = np.zeros((k, k, ncells))
        for a, b in itertools.combinations_with_replacement(range(k), 2):
            np.add.at(sums[a, b], self.cell, weighted[a] * self.values[b])
            sums[b, a] = sums[a, b]
        i, j = np.broadcast_arrays(self.columns[:, None], self.columns[None])
        return sparse.coo_array((sums.ravel(), (i.ravel(), j.ravel())), (self.width, self.width))

    def cross_with(self, matrix: Array) -> Array:
        """`self.T @ matrix`."""
        return self.values @ matrix if self.is_dense else self.tosparse().T @ matrix

    def column_sums(self, weights: Array) -> Array:
        """`self.T @ weights`."""
        if self.is_dense:
            return self.values @ weights
        return np.bincount(self.indices.ravel(), (self.values * weights).ravel(), self.width)

    def quadratic(self, matrix: Array) -> Array:
        """The diagonal of `self @ matrix @ self.T`."""
        if self.is_dense:
            return np.einsum("kn,kn->n", matrix @ self.values, self.values)
        total = np.zeros(len(self.cell))
        for values, columns in zip(self.values, self.columns, strict=True):
            local = matrix[columns, self.columns].take(self.cell, axis=1)
            total += values * np.einsum("kn,kn->n", local, self.values)
        return total
