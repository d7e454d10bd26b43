"""The reference: one fine, lightly penalised fit, by which any method's curve is judged.

If the true curve is the reference plus a normal error, then another curve is off by its gap from
the reference plus the same error. So nothing need be known of how that curve was made.
"""

import numpy as np
from scipy.linalg import block_diag

from pynpiv._bases.curves import Curve, Expansion, LinearCurve
from pynpiv._bases.local import LocalMatrix
from pynpiv._inference.bands import Band, Process
from pynpiv._inference.estimate import critical_value
from pynpiv._inference.shape import DEGREES
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative


@record("Reference", eq=False)
class Reference:
    #: The fit with the error that it has for any h, and with that if h is a polynomial. Only tests
    #: of shape take the second, so a treatment's reference has none.
    with_bias: Process
    with_noise: Process | None = None
    #: The degree of the polynomials that its penalty leaves alone.
    degree: int = 2
    #: The fit on which a line or a constant is tested, if that is not `with_noise`.
    against_a_line: Process | None = None

    def tested(self, null: str) -> tuple[Process, ...]:
        """The penalty causes no bias if h is such a polynomial."""
        if null in ("constant", "linear") and self.against_a_line is not None:
            return (self.against_a_line,)
        if self.with_noise is not None and DEGREES.get(null, 3) <= self.degree:
            return (self.with_noise,)
        return (self.with_bias,)

    def around(self, curve: Curve) -> Band | None:
        return band_around(curve, self.with_bias)

    def contradicts(
        self, curve: LinearCurve, cv: float, X: Array, derivative: Derivative | None, alpha: float
    ) -> bool:
        """Whether the reference leaves the curve's band somewhere, by more than its own noise."""
        assert self.with_noise is not None
        estimates, se = curve.values_and_errors(X, derivative)
        values, errors = self.with_noise.curve.values_and_errors(X, derivative)
        margin = np.maximum(cv * se, critical_value(alpha, np.inf) * errors)
        return bool((np.abs(values - estimates) > margin).any())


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


def band_around(curve: Curve, reference: Process) -> Band:
    """A band whose variance is the reference's, plus the square of the curve's gap from it."""
    fine = reference.curve
    errors = reference.errors
    V = block_diag(fine.covariance, 1.0)
    both = LinearCurve(WithGap(fine, curve), np.append(fine.coefficients, 1.0), V)
    return Band((Process(both, np.vstack([errors, np.ones(errors.shape[1])])),))
