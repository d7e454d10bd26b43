"""Fits the reference, on the sample and with the structure that a method has."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pynpiv._bases.curves import Expansion, LinearCurve
from pynpiv._bases.roughness import top_derivative
from pynpiv._inference.bands import Process
from pynpiv._inference.blend import ReferenceMean
from pynpiv._inference.covariance import covariance_of, degrees_of_freedom
from pynpiv._inference.estimands import Estimand, Slope
from pynpiv._inference.means import Mean, gradient, plug_in
from pynpiv._inference.reference import Reference
from pynpiv._inference.scores import Scores
from pynpiv._instruments.choice import MAX_BIAS
from pynpiv._pipeline.method import Estimated, Finer, Method
from pynpiv._sample import Sample
from pynpiv._sieves.level import Level
from pynpiv._sieves.penalised import Prior, penalised_fit
from pynpiv._sieves.reference import ReferenceSieve, crowded_share
from pynpiv._sieves.scores import scores_of
from pynpiv._sieves.sums import regressors_at
from pynpiv._typing import Array

PRIOR = Prior(top_derivative, undersmoothing=30.0, amplitude=1.0)
#: The steps that linearise a quantile curve's outcome.
NEWTON_STEPS = 2
#: The correlation of the errors at which the reference's bias toward OLS is reckoned.
USUAL_ENDOGENEITY = 0.3


@dataclass(frozen=True, eq=False)
class ReferenceFit:
    sample: Sample
    #: With the covariance of its sampling error.
    curve: LinearCurve
    scores: Scores
    #: The covariance of its penalty's bias.
    bias: Array
    #: Whether it has every interaction that the method allows.
    is_complete: bool
    #: Each average's gradient and estimate so far. The leading one's share the fit's passes.
    known: dict[Estimand, tuple[Array, Mean]]
    #: For a method's own reference, the bias that it has if h is a line.
    bias_of_a_line: Array | None = None

    @classmethod
    def own(cls, sample: Sample, finer: Finer, scores: Scores, V: Array) -> "ReferenceFit":
        curve = LinearCurve(finer.curve.basis, finer.curve.coefficients, V)
        return cls(sample, curve, scores, finer.bias, finer.is_complete, {}, finer.bias_of_a_line)

    def mean_of(self, effect: Estimand, concentration: float) -> ReferenceMean:
        if effect not in self.known:
            F = gradient(self.sample, effect, self.curve.basis)
            self.known[effect] = F, plug_in(self.sample, effect, self.curve, self.scores, F)
        F, mean = self.known[effect]
        bias = math.sqrt(max(F @ self.bias @ F, 0.0))
        crowded = max(crowded_share(self.sample, j) for j in effect.columns)
        heaped = effect.heaped_share
        return ReferenceMean(mean, bias, self._pull(concentration), crowded, heaped)

    def drawn(self, concentration: float, count: int, rng: Any) -> Reference:
        """What a result keeps of the reference: its curve, with draws of its error."""
        dof = degrees_of_freedom(self.sample, self.scores)
        V = self.curve.covariance
        # Where the penalty binds, many instruments let the bends of OLS pass for those of h.
        least, degree = min(self._pull(concentration), 1.0) * self.bias, 2
        if self.bias_of_a_line is not None:
            least = self.bias_of_a_line
            degree = 1
        curves = (replace(self.curve, covariance=V + bias) for bias in (least, self.bias))
        with_noise, with_bias = (Process.gaussian(curve, count, rng, dof) for curve in curves)
        return Reference(with_noise, with_bias, degree)

    def _pull(self, concentration: float) -> float:
        """Nagar's bias toward OLS, in standard errors."""
        if self.bias_of_a_line is not None:  # it projects on no more functions than the method
            return 0.0
        K = self.scores.S.shape[1] - len(self.sample.control_names)
        return USUAL_ENDOGENEITY * K / math.sqrt(max(concentration, 1.0))


def fit_reference(
    sample: Sample, method: Method, effect: Slope | None, found: Callable[[], Estimated]
) -> ReferenceFit:
    """Fit the reference on a sample with one numeric instrument for each endogenous column.

    The method's own fit is asked for only if the curve is a quantile's.
    """
    segments = sample.nobs
    if sample.indexed:  # more functions of an index would bring back the bias toward OLS
        segments = max(int(MAX_BIAS * math.sqrt(min(sample.concentration, sample.nobs))), 1)
    degree = max(3, effect.order + 1 if effect else 0)
    level, is_complete = ReferenceSieve(sample, method.groups(sample), degree, segments).level()
    if step := method.newton_step(sample):
        sample = _linearised(sample, level, found(), step)
    (solution, bias), F = sample.together(
        partial(penalised_fit, sample, level, sample.y_mean, PRIOR),
        lambda: effect and gradient(sample, effect, level.Psi),
    )
    J = level.Psi.size
    scores = scores_of(solution)
    c = solution.spline_part(solution.coefficients)
    covariance, mean = sample.together(
        partial(covariance_of, sample, scores),
        lambda: effect and plug_in(sample, effect, Expansion(level.Psi, c), scores, F),
    )
    known: dict[Estimand, tuple[Array, Mean]] = {effect: (F, mean)} if effect else {}
    curve = LinearCurve(level.Psi, c, covariance[:J, :J])
    return ReferenceFit(sample, curve, scores, bias[:J, :J], is_complete, known)


def _linearised(
    sample: Sample, level: Level, found: Estimated, step: Callable[[Array], Array]
) -> Sample:
    """The sample with an outcome whose mean, given the instruments, is about the quantile curve.

    A step moves the fit only so far, so it is first taken from a fit that has h's finer shape.
    """
    rows = sample.rows

    def with_outcome(y: Array) -> Sample:
        moments: Any = {"y_mean": float(rows.weights @ y / len(y)), "y_scale": float(y.std())}
        return sample.through(lambda part: replace(part, y=y[part.span]), **moments)

    fitted = found.curve.values(rows.X) + rows.controls @ found.controls.coefficients
    u = rows.y - fitted
    working = with_outcome(fitted + np.clip(u, *np.quantile(u, [0.02, 0.98])))
    for _ in range(NEWTON_STEPS):
        coefficients = penalised_fit(working, level, working.y_mean, PRIOR)[0].coefficients
        fitted = working.y_mean + regressors_at(level, rows) @ coefficients
        working = with_outcome(fitted + step(rows.y - fitted))
    return working
