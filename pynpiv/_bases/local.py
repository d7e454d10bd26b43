"""A basis at some points, stored by the few columns that each point touches."""

import itertools
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from pynpiv._typing import Array, Derivative


class Basis(Protocol):
    @property
    def size(self) -> int: ...

    def matrix(self, X: Array, derivative: Derivative | None = None) -> "LocalMatrix": ...


class LocalMatrix:
    """Row i has `values[:, i]` in the columns `columns[:, cell[i]]`, and zeros elsewhere.

    A dense matrix is the case of one cell.
    """

    def __init__(self, values: Array, cell: Array, columns: Array, width: int) -> None:
        self.values = values
        self.cell = cell
        self.columns = columns
        self.width = width

    @classmethod
    def dense(cls, matrix: Array) -> "LocalMatrix":
        cell = np.broadcast_to(np.intp(0), len(matrix))
        width = matrix.shape[1]
        return cls(matrix.T, cell, np.arange(width)[:, None], width)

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
        return Beside(self, extra) if extra.shape[1] else self

    def with_values(self, values: Array) -> "LocalMatrix":
        return LocalMatrix(values, self.cell, self.columns, self.width)

    def __getitem__(self, rows: slice | Array) -> "LocalMatrix":
        return LocalMatrix(self.values[:, rows], self.cell[rows], self.columns, self.width)

    def kron(self, other: "LocalMatrix") -> "LocalMatrix":
        """The row-wise Kronecker product, the other's index running fastest."""
        values = self.values[:, None] * other.values[None]
        columns = self.columns[:, None, :, None] * other.width + other.columns[None, :, None, :]
        k = len(self.columns) * len(other.columns)
        width = self.width * other.width
        cell = self.cell * other.columns.shape[1] + other.cell
        return LocalMatrix(values.reshape(k, len(cell)), cell, columns.reshape(k, -1), width)

    def __matmul__(self, coefficients: Array) -> Array:
        if self.is_dense:
            return (coefficients.T @ self.values).T
        if coefficients.ndim == 1:
            local = coefficients[self.columns].take(self.cell, axis=1)
            return np.einsum("kn,kn->n", self.values, local)
        if coefficients.shape[1] == 1:
            return (self @ coefficients[:, 0])[:, None]
        if self.width > 8 * len(self.columns):
            return self.tosparse() @ coefficients
        return (coefficients.T @ self.toarray().T).T

    def cross(self, other: "LocalMatrix", weights: Array) -> Array:
        """`self.T @ diag(weights) @ other`, as a dense matrix."""
        # A scattered product costs about as much as 25 dense ones.
        if self.width * other.width <= 25 * len(self.columns) * len(other.columns):
            return (self.toarray().T * weights) @ other.toarray()
        if self.is_dense:
            return other.cross_with((self.values * weights).T).T
        if other.is_dense:
            return self.cross_with((other.values * weights).T)
        if other is self and len(self.cell) > 8 * self.columns.size and len(self.columns) < 10:
            return self.squares(weights).toarray()
        total = np.zeros(self.width * other.width)
        for values, indices in zip(self.values, self.indices, strict=True):
            positions = indices * other.width + other.indices
            np.add.at(total, positions.ravel(), (values * weights * other.values).ravel())
        return total.reshape(self.width, other.width)

    def squares(self, weights: Array) -> sparse.coo_array:
        """`self.T @ diag(weights) @ self`, from the sums within each cell."""
        i, j = np.broadcast_arrays(self.columns[:, None], self.columns[None])
        entries = self.cell_squares(weights).ravel(), (i.ravel(), j.ravel())
        return sparse.coo_array(entries, (self.width, self.width))

    def cell_squares(self, weights: Array) -> Array:
        """The weighted sums of the products of a row's values, by the two values and the cell."""
        k, ncells = self.columns.shape
        weighted = self.values * weights
        sums = np.zeros((k, k, ncells))
        for a, b in itertools.combinations_with_replacement(range(k), 2):
            np.add.at(sums[a, b], self.cell, weighted[a] * self.values[b])
            sums[b, a] = sums[a, b]
        return sums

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


class Beside(LocalMatrix):
    """A matrix followed by dense columns. Products go part by part, so that neither is copied."""

    def __init__(self, left: LocalMatrix, extra: Array) -> None:
        self.left = left
        self.extra = extra
        self.cell = left.cell
        self.width = left.width + extra.shape[1]
        appended = np.tile(np.arange(left.width, self.width)[:, None], left.columns.shape[1])
        self.columns = np.vstack([left.columns, appended])

    @cached_property
    def values(self) -> Array:  # type: ignore[override]
        return np.vstack([self.left.values, self.extra.T])

    def __matmul__(self, coefficients: Array) -> Array:
        of_left, rest = np.split(coefficients, [self.left.width])
        return self.left @ of_left + ((rest.T @ self.extra.T).T if rest.any() else 0)

    def column_sums(self, weights: Array) -> Array:
        return np.append(self.left.column_sums(weights), weights @ self.extra)

    def cross(self, other: LocalMatrix, weights: Array) -> Array:
        below = other.cross_with(weights[:, None] * self.extra).T
        if not isinstance(other, Beside):
            return np.vstack([self.left.cross(other, weights), below])
        right = self.left.cross_with(weights[:, None] * other.extra)
        return np.block([[self.left.cross(other.left, weights), right], [below]])

    def cross_with(self, matrix: Array) -> Array:
        return np.vstack([self.left.cross_with(matrix), self.extra.T @ matrix])
