"""A network as plain arrays, and a curve made of networks."""

import importlib.util
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pynpiv._bases.coordinates import Coordinates
from pynpiv._bases.local import Basis
from pynpiv._errors import MissingExtraError
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative

ACTIVATIONS = ("sigmoid", "tanh", "softplus", "relu", "leaky_relu")


def require_torch(what: str) -> None:
    try:
        importlib.import_module("torch")
    except ImportError:
        raise MissingExtraError(
            f"{what} needs PyTorch, which is not installed. Run `pip install torch`, or "
            '`pip install ".[nn]"` in a checkout of pynpiv.'
        ) from None


@record("Network")
@dataclass(frozen=True, eq=False)
class Network:
    """Reads the coordinates `inputs`. The `weights` alternate matrices and biases."""

    inputs: Array
    activation: str
    weights: tuple[Array, ...]

    @classmethod
    def random(
        cls,
        inputs: Array,
        hidden: Sequence[int],
        outputs: int,
        activation: str,
        rng: np.random.Generator,
    ) -> "Network":
        """A network whose output starts near zero. Torch's global generator is not touched."""
        weights = []
        for before, after in itertools.pairwise([len(inputs), *hidden, outputs]):
            weights += [rng.normal(0, before**-0.5, (before, after)), rng.normal(0, 0.5, after)]
        weights[-2:] = [0.1 * weights[-2], np.zeros(outputs)]
        return cls(inputs, activation, tuple(weights))


@record("NeuralCurve")
@dataclass(frozen=True, eq=False)
class NeuralCurve:
    """`scale` times a sum of networks, plus a part that is linear in its coefficients."""

    coordinates: Coordinates
    networks: tuple[Network, ...]
    scale: float
    basis: Basis
    coefficients: Array

    def values(self, X: Array, derivative: Derivative | None = None) -> Array:
        require_torch("Evaluating a neural fit")
        from pynpiv._neural.torch_model import evaluate

        slopes = None if derivative is None else self.coordinates.slopes(derivative)
        order = 0 if derivative is None else derivative.order
        parts = [
            self.scale * evaluate(self.networks, self.coordinates(block), slopes, order)
            + self.basis.matrix(block, derivative) @ self.coefficients
            for block in np.array_split(X, len(X) // 65_536 + 1)
        ]
        return np.concatenate(parts)
