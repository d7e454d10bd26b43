"""Errors and a band around any curve, from the curves that the data do not rule out.

If those are a reference fit plus a normal error, then the curve is off by its gap from that fit
plus the same error. So nothing need be known of how the curve was made.
"""

import numpy as np
from scipy.linalg import block_diag

from pynpiv._bases.curves import Curve, Expansion, LinearCurve
from pynpiv._bases.local import LocalMatrix
from pynpiv._inference.bands import Process
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative


@record("WithGap", eq=False)
class WithGap:
    """The reference's basis, and one more function: how far the curve lies from the reference."""

    reference: Expansion
    curve: Curve

    @property
    def size(self) -> int:
        return self.reference.basis.size + 1

    def matrix(self, X: Array, derivative: Derivative | None = None) -> LocalMatrix:
        psi = self.reference.basis.matrix(X, derivative)
        gap = self.curve.values(X, derivative) - psi @ self.reference.coefficients
        return psi.beside(gap[:, None])


def around(curve: Curve, plausible: Process) -> Process:
    """The curve, whose variance is now its mean squared distance from the plausible ones."""
    reference = plausible.curve
    coefficients = np.append(reference.coefficients, 1.0)
    both = LinearCurve(
        WithGap(reference, curve), coefficients, block_diag(reference.covariance, 1.0)
    )
    return Process(both, np.vstack([plausible.errors, np.ones(plausible.errors.shape[1])]))
