"""The reported average effects: each is the method's own, blended with the reference's."""

import math
from dataclasses import dataclass
from functools import partial

from pynpiv._bases.curves import Curve
from pynpiv._call import warn
from pynpiv._errors import WeakInstrumentWarning
from pynpiv._inference.blend import Average, ReferenceMean, blend
from pynpiv._inference.estimands import AverageStep, Estimand, LevelEffect, OfOneRegressor, Slope
from pynpiv._inference.estimate import Estimate, critical_value
from pynpiv._inference.means import Mean, curve_mean, gradient, plug_in
from pynpiv._inference.reference_fit import ReferenceFit
from pynpiv._instruments.identification import LINE
from pynpiv._pipeline.method import Estimated
from pynpiv._results.tables import intervals
from pynpiv._sample import Sample
from pynpiv._sieves.reference import crowded_share
from pynpiv._storage.deferred import Deferred

#: An average is undetermined if bends that the data do not rule out could move it so many errors.
UNDETERMINED = 4.0


@dataclass(frozen=True, eq=False)
class Averages:
    sample: Sample
    found: Estimated
    #: The reported curve, which may be constrained.
    curve: Curve
    #: None if the method's own averages stand.
    reference: ReferenceFit | None
    nonlinearity: float
    alpha: float

    def of(self, effect: Estimand, own: Mean | None = None) -> Average:
        sample = self.sample
        found = self.found
        plotted = own.of_curve if own else math.nan
        if own is None or found.constrained is not None:
            F = gradient(sample, effect, found.basis)
            own = own or plug_in(sample, effect, found.curve, found.scores, F)
            plotted = curve_mean(sample, effect, self.curve, F)
            if found.reference is not None and own.se:  # as in the band
                gap = F @ found.reference.curve.coefficients - own.estimate
                own = own.inflated(
                    math.sqrt(1 + (F @ found.reference.bias @ F + gap**2) / own.se**2)
                )
        own = own.inflated(math.sqrt(self.nonlinearity))
        return blend(sample, own, self._of_reference(effect), plotted, self.alpha)

    def _of_reference(self, effect: Estimand) -> ReferenceMean | None:
        reference = self.reference
        if reference is None or reference is self.found.reference:
            return None
        mean = reference.mean(effect)
        assert mean.gradient is not None
        crowded = max(crowded_share(self.sample, j) for j in effect.columns)
        bias = reference.bias_along(mean.gradient)
        # The reference is linearised twice: in its fit, and in its scores.
        mean = mean.inflated(self.nonlinearity)
        return ReferenceMean(mean, bias, reference.pull, crowded, effect.heaped_share)

    def warn_if_undetermined(self, effect: OfOneRegressor, average: Average) -> bool:
        """Warn if bends that the data cannot show could move the average far, and say if so."""
        if (finer := self._of_reference(effect)) is None or (estimate := average.estimate) is None:
            return False
        other = finer.mean
        bias = finer.bias
        rounding = 1e-9 * abs(estimate.estimate)  # all the error that an exact fit has
        if not bias > UNDETERMINED * max(estimate.se or 0.0, other.se or 0.0, rounding):
            return False
        margin = critical_value(self.alpha, other.dof) * math.hypot(bias, other.se or 0.0)
        item = self.sample.regressors[effect.column]
        kind = "step" if isinstance(effect, AverageStep) else "derivative"
        few = f", which takes only {item.distinct} values" if item.distinct else ""
        ends = other.estimate - margin, other.estimate + margin
        remedy = f"To assume a straight line, use {LINE}."
        if item.values and not isinstance(effect, AverageStep):
            remedy = f"Report the average step, and not avg_deriv. {remedy}"
        warn(
            f"The data do not determine the average {kind} in {item.name!r}{few}. Allowing "
            f"for bends that they cannot show, its interval is {intervals([ends])}. {remedy}",
            WeakInstrumentWarning,
        )
        return True

    def every(self, effect: Slope | None, leading: Average) -> Deferred[dict[str, Estimate]]:
        """Each regressor's average effect, by name. The leading average may be one of them."""
        effects = effects_in(self.sample)
        known = {}
        if effect and effect.order == 1 and effect.weight is None and leading.estimate:
            known[self.sample.regressors[effect.column].name] = leading.estimate

        def worked_out() -> dict[str, Estimate]:
            rest = {name: partial(self.of, effects[name]) for name in effects if name not in known}
            found = dict(zip(rest, self.sample.together(*rest.values()), strict=True))
            return {name: known.get(name) or found[name].estimate for name in effects}

        # Waiting holds on to the scores, and so to the rows or the Dask frame.
        waits = self.sample.in_memory and len(effects) > len(known)
        return Deferred(worked_out) if waits else Deferred.of(worked_out())


def effects_in(sample: Sample) -> dict[str, Estimand]:
    effects: dict[str, Estimand] = {}
    for column, item in enumerate(sample.regressors):
        if item.levels is None:
            effects[item.name] = Slope(column)
            continue
        for level in range(1, len(item.levels)):
            effects[item.label(level)] = LevelEffect(column, level)
    return effects
