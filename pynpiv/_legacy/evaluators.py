"""What only a fit of an earlier format needs, so that it answers as it did when it was stored."""

import math
from typing import Any

import numpy as np

from pynpiv._bases.curves import Curve, LinearCurve
from pynpiv._errors import stored_early
from pynpiv._inference.bands import Band, Process
from pynpiv._inference.bias_aware import Reference, band_around
from pynpiv._inference.blend import Average, Means
from pynpiv._inference.covariance import uncorrected
from pynpiv._inference.estimands import Estimand, Slope
from pynpiv._inference.estimate import Estimate, wald
from pynpiv._inference.joint_errors import correlation_in
from pynpiv._inference.means import gradient
from pynpiv._inference.scores import Scores
from pynpiv._legacy.rules import crowded_share_in_1_3, reference_weight_in_1_3
from pynpiv._results.band_kinds import BandKind
from pynpiv._results.evaluator import Evaluator, Functionals
from pynpiv._sample import Sample
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative

#: The least weight that the reference had in the error of a policy.
LEAST_WEIGHT = 0.25


@record("EarlierReference", eq=False)
class EarlierReference:
    """The several fits that formats 1 and 2 kept in place of one reference."""

    with_bias: Process | None
    #: What each null was tested on. It is empty if the fit did not keep that.
    of_lines: tuple[Process, ...]
    of_slopes: tuple[Process, ...]
    of_bends: tuple[Process, ...]

    def tested(self, null: str) -> tuple[Process, ...]:
        by_null = dict.fromkeys(("constant", "linear"), self.of_lines)
        by_null |= dict.fromkeys(("increasing", "decreasing"), self.of_slopes)
        if processes := by_null.get(null, self.of_bends):
            return processes
        raise stored_early(f"test({null!r})")

    def around(self, curve: Curve) -> Band | None:
        return band_around(curve, self.with_bias) if self.with_bias else None

    def contradicts(self, *_: Any) -> bool:
        return False


@record("EarlierEvaluator", eq=False)
class EarlierEvaluator(Evaluator):
    """Formats 1 to 3 kept no joint errors, and the rows' scores only along one average."""

    #: That average's derivative, and the rows' influence on it.
    derivative: Derivative | None
    influence: Array | None
    #: The kind of band whose errors a family reports. For a CCK fit of format 1 or 2 those are the
    #: curve's own, though the family's band is the reference's.
    errors_kind: BandKind

    def estimate(self, family: Functionals) -> Estimate:
        se = self._standard_errors(family, 1, self.errors_kind)
        centre = family.values(self.free).item()
        return wald(family.values(self.curve).item(), se.item(), self.alpha, self.dof, centre)

    def uniform_band(self, family: Functionals) -> Array:
        columns = super().uniform_band(family)
        if columns.size and self.errors_kind != self.family_kind:
            columns[1] = self._standard_errors(family, columns.shape[1], self.errors_kind)
        return columns

    def average(self, sample: Sample, estimand: Estimand, means: Means | None = None) -> Average:
        """The curve's own average. Its variance moves from the curve's toward the band's."""

        def mean(curve: Curve) -> float:
            return float(estimand.effects(curve, sample.rows).mean())

        def variance(curve: LinearCurve) -> float:
            F = gradient(sample, estimand, curve.basis)
            return max(float(F @ curve.covariance @ F), 0.0)

        with_bias = self._with_errors(self.errors_kind)
        if with_bias is None:
            return Average(wald(mean(self.curve), None, self.alpha, self.dof))
        centre = mean(self.free)
        noise = variance(self.free if isinstance(self.free, LinearCurve) else with_bias)
        weight = 1.0
        is_blended = with_bias is not self.free and not self.rule.reference_gives_errors
        if is_blended and isinstance(self.reference, Reference):
            fine = self.reference.with_bias.curve
            shares = (crowded_share_in_1_3(sample, j) for j in estimand.columns)
            crowded = max([LEAST_WEIGHT, *shares])
            # The gap's variance is Hausman's.
            weight = reference_weight_in_1_3(mean(fine) - centre, variance(fine) - noise, crowded)
        total = noise + weight * max(variance(with_bias) - noise, 0)
        spread, correlation = self._error_of_averaging(sample, estimand, centre)
        se = math.sqrt(max(total + spread**2 + 2 * correlation * spread * math.sqrt(noise), 0))
        return Average(wald(mean(self.curve), se, self.alpha, self.dof, centre))

    def _error_of_averaging(
        self, sample: Sample, estimand: Estimand, centre: float
    ) -> tuple[float, float]:
        """The error from averaging over a sample, and its correlation with the curve's error."""
        curve = self.free
        rows = sample.rows
        deviations = estimand.effects(curve, rows) - rows.weights * centre
        scores = np.zeros(sample.nobs)
        along = 0.0
        if isinstance(curve, LinearCurve) and self.derivative and self.influence is not None:
            slope = Slope(*self.derivative)
            slopes = slope.effects(curve, rows)
            both = np.array([gradient(sample, item, curve.basis) for item in (estimand, slope)])
            scores = self.influence - slopes + rows.weights * slopes.mean()
            along = correlation_in(both @ curve.covariance @ both.T)
        columns = np.column_stack([deviations, scores]) / sample.nobs
        V = uncorrected(sample, Scores.given(rows, columns))
        return math.sqrt(max(V[0, 0], 0)), along * correlation_in(V)
