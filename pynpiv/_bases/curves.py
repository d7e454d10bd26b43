"""Fitted curves, which evaluate themselves, their derivatives and their standard errors."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from pynpiv import _options
from pynpiv._bases.coordinates import Coordinates
from pynpiv._bases.local import Basis
from pynpiv._bases.network import Network
from pynpiv._frames.chunks import chunks
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative


class Curve(Protocol):
    def values(self, X: Array, derivative: Derivative | None = None) -> Array: ...


@record("Expansion", eq=False)
class Expansion:
    """A curve that is linear in its coefficients."""

    basis: Basis
    coefficients: Array

    def values(self, X: Array, derivative: Derivative | None = None) -> Array:
        return self._by_chunk(X, lambda x: self.basis.matrix(x, derivative) @ self.coefficients)

    def _by_chunk(self, X: Array, function: Callable[[Array], Array]) -> Array:
        parts = chunks(len(X), getattr(self.basis, "active", self.basis.size))
        return np.concatenate([function(X[rows]) for rows in parts], axis=-1)


@record("LinearCurve", eq=False)
class LinearCurve(Expansion):
    covariance: Array

    def values_and_errors(self, X: Array, derivative: Derivative | None = None) -> Array:
        """Two rows: the curve at X, and its standard error."""

        def both(chunk: Array) -> Array:
            psi = self.basis.matrix(chunk, derivative)
            variance = np.maximum(psi.quadratic(self.covariance), 0.0)
            return np.array([psi @ self.coefficients, np.sqrt(variance)])

        return self._by_chunk(X, both)


@record("NeuralCurve", eq=False)
class NeuralCurve:
    """`scale` times a sum of networks, plus a part that is linear in its coefficients."""

    coordinates: Coordinates
    networks: tuple[Network, ...]
    scale: float
    basis: Basis
    coefficients: Array

    def values(self, X: Array, derivative: Derivative | None = None) -> Array:
        _options.require_torch("Evaluating a neural fit")
        from pynpiv._bases.torch_network import evaluate

        slopes = None if derivative is None else self.coordinates.slopes(derivative)
        order = 0 if derivative is None else derivative.order
        parts = [
            self.scale * evaluate(self.networks, self.coordinates(block), slopes, order)
            + self.basis.matrix(block, derivative) @ self.coefficients
            for block in np.array_split(X, len(X) // 65_536 + 1)
        ]
        return np.concatenate(parts)


def in_units(coefficients: Array, centre: float, scale: float) -> Array:
    """The coefficients of a standardised outcome in its own units. The constant comes first."""
    return scale * coefficients + centre * np.eye(1, len(coefficients))[0]
