"""The powers of a variable, made orthonormal so that a regression on them is well conditioned."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyder, polyvander

from pynpiv._errors import IdentificationError
from pynpiv._typing import Array


@dataclass(frozen=True, eq=False)
class OrthonormalPowers:
    """A polynomial of each degree from zero on. The first is the constant 1."""

    centre: float
    scale: float
    #: In column k, the coefficients of the k-th polynomial in the standardised variable.
    coefficients: Array

    @classmethod
    def of(cls, values: Array, degree: int, option: str) -> "OrthonormalPowers":
        """They are orthonormal over the values. `option` is the one that gave the degree."""
        centre = float(values.mean())
        scale = float(values.std())
        powers = polyvander((values - centre) / scale, degree) / np.sqrt(len(values))
        R = np.linalg.qr(powers, "r")
        if (np.abs(np.diag(R)) < 1e-7 * np.linalg.norm(powers, axis=0)[: len(R)]).any():
            raise IdentificationError(
                f"{option}={degree} is too high: that variable takes too few values, or has too "
                "far an outlier, for the data to tell its powers apart. Lower it."
            )
        return cls(centre, scale, np.linalg.inv(R * np.sign(np.diag(R))[:, None]))

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    def __call__(self, x: Array) -> Array:
        return polyvander((x - self.centre) / self.scale, self.degree) @ self.coefficients

    def slopes(self, x: Array) -> Array:
        derivatives = polyder(self.coefficients, scl=1 / self.scale)
        return polyvander((x - self.centre) / self.scale, self.degree - 1) @ derivatives
