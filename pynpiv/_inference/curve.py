"""Fitted curves, which evaluate themselves, their derivatives and their standard errors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pynpiv._bases.local import Basis
from pynpiv._frames.chunks import chunk_rows
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative


class Curve(Protocol):
    def values(self, X: Array, derivative: Derivative | None = None) -> Array: ...


@record("LinearCurve")
@dataclass(frozen=True, eq=False)
class LinearCurve:
    """A basis, its coefficients and their covariance."""

    basis: Basis
    coefficients: Array
    covariance: Array

    def values(self, X: Array, derivative: Derivative | None = None) -> Array:
        return self._by_chunk(X, lambda x: self.basis.matrix(x, derivative) @ self.coefficients)

    def values_and_errors(self, X: Array, derivative: Derivative | None = None) -> Array:
        """Two rows: the curve at X, and its standard error."""

        def both(chunk: Array) -> Array:
            psi = self.basis.matrix(chunk, derivative)
            variance = np.maximum(psi.quadratic(self.covariance), 0.0)
            return np.array([psi @ self.coefficients, np.sqrt(variance)])

        return self._by_chunk(X, both)

    def _by_chunk(self, X: Array, function: Callable[[Array], Array]) -> Array:
        size = chunk_rows(getattr(self.basis, "active", self.basis.size))
        starts = range(0, max(len(X), 1), size)
        return np.concatenate([function(X[start : start + size]) for start in starts], axis=-1)
