"""A feed-forward network as plain arrays."""

import itertools
from collections.abc import Sequence

import numpy as np

from pynpiv._storage.records import record
from pynpiv._typing import Array

ACTIVATIONS = ("sigmoid", "tanh", "softplus", "relu", "leaky_relu")


@record("Network", eq=False)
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
