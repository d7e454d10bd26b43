"""Powers of a standardised variable, and the one bound on its tails.

Without a bound, a few extreme rows would decide the coefficient of a cube or of a product.
"""

import numpy as np

from pynpiv._typing import Array

#: The tails begin so many standard deviations from the mean.
TAIL = 3.0


def bounded(z: Array) -> Array:
    return z.clip(-TAIL, TAIL)


def bounded_slope(z: Array) -> Array:
    """The derivative of `bounded`."""
    return 1.0 * (np.abs(z) < TAIL)


def softened(z: Array) -> Array:
    """Values that grow only as a logarithm in the tails, and so keep their order."""
    inside = bounded(z)
    if (far := inside != z).any():
        inside[far] += np.sign(z[far]) * np.log1p(np.abs(z[far]) - TAIL)
    return inside


def hermite(z: Array) -> list[Array]:
    """The first three powers of a normal variable, orthonormal so that one penalty suits all."""
    return [z, (z * z - 1) / 2**0.5, z * (z * z - 3) / 6**0.5]
