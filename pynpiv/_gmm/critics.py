"""Features of the instruments, whose span holds the critic f."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pynpiv._bases import kernels
from pynpiv._bases.pairwise import Pairwise
from pynpiv._errors import NPIVError
from pynpiv._linalg import orthonormal
from pynpiv._options import one_of
from pynpiv._sample import Sample
from pynpiv._typing import Array

#: The most rows among which pivoted Cholesky picks its landmarks.
LANDMARKS = 600
#: Each kernel's bandwidths, as multiples of the median distance.
BANDWIDTHS = {"gaussian": (1.0,), "mixture": (0.1, 1.0, 10.0)}
KERNELS = (*BANDWIDTHS, "linear")


def kernel_features(Z: Array, kernel: str, weights: Array) -> Array:
    if kernel == "linear":
        return orthonormal(np.column_stack([np.ones(len(Z)), Z]), weights)
    return kernel_factor(Z, kernel).features(Z)


def kernel_factor(Z: Array, kernel: str, bandwidth: float | None = None) -> kernels.KernelFactor:
    s = bandwidth or kernels.median_distance(Z)
    function = partial(kernels.gaussian, bandwidths=tuple(s * k for k in BANDWIDTHS[kernel]))
    return kernels.landmark_factor(function, Z, LANDMARKS)


def spline_features(sample: Sample, degree: int, knots: int) -> Array:
    """A B-spline in each instrument."""
    rows = sample.rows
    everything = range(len(sample.instruments))
    basis = Pairwise.of(sample, "W", degree, knots, everything)
    return orthonormal(basis.matrix(rows.W).toarray(), rows.weights)


class Regularizer(NamedTuple):
    """What a neural critic pays for its own size, and how much."""

    name: str
    weight: float

    @property
    def sentence(self) -> str:
        """That for a methods paragraph."""
        if self.name == "none":
            return "The critic has no regulariser."
        norm = "Frobenius norm" if self.name == "frobenius" else "norm in a Gaussian kernel's space"
        return f"The critic is regularised by its {norm}, with a weight of {self.weight:g}."


def regularizer_for(value: str, is_neural: bool) -> str:
    value = one_of("regularizer", value, ["none", "kernel", "frobenius"])
    if value != "none" and not is_neural:
        raise NPIVError(
            f'regularizer="{value}" is for a neural critic. Leave it out, or ask for one.'
        )
    return value
