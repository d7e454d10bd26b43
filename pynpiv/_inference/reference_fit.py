"""The reference while a fit is being made, when its scores and its sample are still at hand."""

import math
from dataclasses import dataclass, replace
from typing import Any

from pynpiv._bases.curves import LinearCurve
from pynpiv._inference.bands import Process
from pynpiv._inference.bias_aware import Reference
from pynpiv._inference.dof import (
    degrees_of_freedom_of_curve,
)
from pynpiv._inference.estimands import Estimand
from pynpiv._inference.means import Mean, plug_in
from pynpiv._inference.scores import Scores
from pynpiv._sample import Sample
from pynpiv._typing import Array


@dataclass(frozen=True, eq=False)
class ReferenceFit:
    sample: Sample
    #: With the covariance of its sampling error.
    curve: LinearCurve
    scores: Scores
    #: The covariance of its penalty's bias.
    bias: Array
    #: The covariance of the bias that remains if h is a polynomial of at most this degree.
    polynomial_bias: Array
    degree: int
    #: Whether it has every interaction that the method allows.
    is_complete: bool
    #: Its likely bias toward OLS, in standard errors.
    pull: float = 0.0
    #: The curve on which a line is tested, if that is not this one.
    against_a_line: LinearCurve | None = None

    def mean(self, estimand: Estimand) -> Mean:
        return plug_in(self.sample, estimand, self.curve, self.curve.basis, self.scores)

    def bias_along(self, F: Array) -> float:
        """The standard deviation of the penalty's bias in F'c, for the coefficients c."""
        return math.sqrt(max(F @ self.bias @ F, 0.0))

    def drawn(self, count: int, rng: Any) -> Reference:
        """What a result keeps of the reference: its curve, with draws of its error."""
        dof = degrees_of_freedom_of_curve(self.sample, self.curve.basis, self.scores)

        def allowing_for(bias: Array) -> Process:
            curve = replace(self.curve, covariance=self.curve.covariance + bias)
            return Process.gaussian(curve, count, rng, dof)

        with_noise = allowing_for(self.polynomial_bias)
        with_bias = allowing_for(self.bias)
        line = self.against_a_line
        for_a_line = Process.gaussian(line, count, rng, dof) if line else None
        return Reference(with_bias, with_noise, self.degree, for_a_line)
