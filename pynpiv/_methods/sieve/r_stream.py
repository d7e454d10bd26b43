"""The normal numbers that R's `rnorm` gives after `set.seed`."""

import numpy as np
from scipy.special import ndtri

from pynpiv._typing import Array


class RStream:
    """R's default generator: the Mersenne Twister, with normals by inversion."""

    def __init__(self, seed: int) -> None:
        # R fills the state from a linear congruential sequence, after discarding 51 values.
        sequence = []
        for _ in range(51 + 624):
            seed = (69069 * seed + 1) % 2**32
            sequence.append(seed)
        self._bits = np.random.MT19937(0)
        key = np.array(sequence[51:], dtype=np.uint32)
        self._bits.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 624}}

    def normal(self, count: int) -> Array:
        uniform = np.maximum(self._bits.random_raw(2 * count), 0.5) * 2.0**-32
        # Two uniforms make one number, since 32 bits are too coarse for the tails.
        return ndtri((np.floor(2.0**27 * uniform[::2]) + uniform[1::2]) / 2.0**27)
