"""Bases in several variables: tensor, additive and generalised polynomial (glp)."""

import math
from collections.abc import Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np

from pynpiv._bases.local import Basis, LocalMatrix
from pynpiv._bases.pairwise import Pairwise
from pynpiv._bases.spline import Spline
from pynpiv._sample import group_codes
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative


@record("Indicators", eq=False)
class Indicators:
    """One indicator for each combination of categories in `groups`. Others give NaN."""

    columns: tuple[int, ...]
    groups: Array

    @classmethod
    def of_column(cls, column: int, count: int) -> "Indicators":
        return cls((column,), np.arange(count)[:, None])

    @property
    def size(self) -> int:
        return len(self.groups)

    def matrix(self, X: Array, derivative: Derivative | None = None) -> LocalMatrix:
        codes = group_codes(X, self.columns, self.groups)
        if codes.min(initial=0) >= 0:
            return LocalMatrix.indicators(codes, self.size)
        matrix = LocalMatrix.indicators(codes.clip(0), self.size)
        return matrix.with_values(np.where(codes < 0, np.nan, matrix.values))


@record("Additive", eq=False)
class Additive:
    """A constant, then each factor's columns but its first."""

    factors: tuple["Spline | Indicators | Tensor | Pairwise", ...]

    @property
    def size(self) -> int:
        return 1 + sum(factor.size - 1 for factor in self.factors)

    def matrix(self, X: Array, derivative: Derivative | None = None) -> LocalMatrix:
        blocks = [np.full((len(X), 1), float(derivative is None))]
        for factor in self.factors:
            if derivative is None or _involves(factor, derivative):
                blocks.append(factor.matrix(X, derivative).toarray()[:, 1:])
            else:
                blocks.append(np.zeros((len(X), factor.size - 1)))
        return LocalMatrix.dense(np.hstack(blocks))


@record("Glp", eq=False)
class Glp:
    """Products of splines whose indices sum to at most the largest; index 0 stands for 1."""

    factors: tuple[Spline, ...]

    @property
    def size(self) -> int:
        return len(self.tuples)

    def matrix(self, X: Array, derivative: Derivative | None = None) -> LocalMatrix:
        product = np.ones((len(X), self.size))
        for factor, indices in zip(self.factors, self.tuples.T, strict=True):
            block = factor.matrix(X, derivative).toarray()
            block[:, 0] = derivative is None or not _involves(factor, derivative)
            product *= block[:, indices]
        return LocalMatrix.dense(product)

    @cached_property
    def tuples(self) -> Array:
        def within(count: int, budget: int) -> Iterator[tuple[int, ...]]:
            if count == 0:
                yield ()
                return
            for last in range(min(budget, self.factors[count - 1].size - 1) + 1):
                yield from ((*head, last) for head in within(count - 1, budget - last))

        largest = max(factor.size for factor in self.factors) - 1
        return np.array(list(within(len(self.factors), largest)))


@record("Tensor", eq=False)
class Tensor:
    """All products of the factors' columns, the last factor's index running fastest."""

    factors: tuple[Spline | Indicators | Additive | Glp, ...]

    @property
    def size(self) -> int:
        return math.prod(factor.size for factor in self.factors)

    @property
    def constant(self) -> Array:
        """The coefficients of the function 1."""
        sizes = ((factor.size, isinstance(factor, Additive | Glp)) for factor in self.factors)
        parts = [np.eye(1, size)[0] if leads else np.ones(size) for size, leads in sizes]
        return reduce(np.kron, parts)

    @property
    def is_local(self) -> bool:
        """Whether rows touch few columns, and halving the segments gives a subspace."""
        return all(isinstance(factor, Spline | Indicators) for factor in self.factors)

    @property
    def active(self) -> int:
        """How many columns one row touches."""
        return math.prod(_active(factor) for factor in self.factors)

    def matrix(self, X: Array, derivative: Derivative | None = None) -> LocalMatrix:
        return reduce(LocalMatrix.kron, (factor.matrix(X, derivative) for factor in self.factors))

    def cells(self, X: Array) -> Array:
        """The `cell` of `matrix(X)`, at less cost."""
        if len(self.factors) == 1 and isinstance(spline := self.factors[0], Spline):
            return spline.cells(X)
        return self.matrix(X).cell

    def coarsening(self, coarse: "Tensor") -> Array:
        """R such that this basis times R is the coarse one. Both must be local."""
        pairs: Any = zip(self.factors, coarse.factors, strict=True)
        parts = [a.coarsening(b) if isinstance(a, Spline) else np.eye(a.size) for a, b in pairs]
        return reduce(np.kron, parts)


def _involves(factor: Basis, derivative: Derivative) -> bool:
    if isinstance(factor, Tensor):
        return any(_involves(part, derivative) for part in factor.factors)
    if isinstance(factor, Spline):
        return factor.column == derivative.column
    return isinstance(factor, Pairwise)


def _active(factor: Basis) -> int:
    if isinstance(factor, Spline):
        return factor.degree + 1
    return 1 if isinstance(factor, Indicators) else factor.size
