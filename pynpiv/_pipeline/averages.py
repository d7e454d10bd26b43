"""What the method and the reference make of an average, while the rows' scores are at hand."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from pynpiv._call import warn
from pynpiv._errors import WeakInstrumentWarning
from pynpiv._inference.blend import Means
from pynpiv._inference.estimands import AverageStep, Estimand, OfOneRegressor
from pynpiv._inference.estimate import critical_value
from pynpiv._inference.means import Mean, curve_mean, difference_of, gradient, plug_in
from pynpiv._inference.reference_fit import ReferenceFit
from pynpiv._instruments.identification import LINE, to_bounds
from pynpiv._pipeline.method import Estimated
from pynpiv._results.evaluator import Evaluator
from pynpiv._results.tables.text import intervals
from pynpiv._sample import Sample

#: An average is undetermined if bends that the data do not rule out could move it so many errors.
UNDETERMINED = 4.0


@dataclass(frozen=True, eq=False)
class Averages:
    sample: Sample
    estimated: Estimated
    #: None if the method's own averages stand.
    reference: ReferenceFit | None
    evaluator: Evaluator

    def means(self, estimand: Estimand, of_method: Mean | None = None) -> Means:
        """`of_method` is the method's own estimate, if it has one besides its curve's average."""
        own = partial(self._of_method, estimand, of_method)
        if (reference := self.reference) is None:
            return Means(*own())
        if reference.scores is self.estimated.scores:  # they share their errors
            mean, plotted = own()
            estimate = float(mean.gradient @ reference.curve.coefficients)
            return self._beside(mean, plotted, mean._replace(estimate=estimate))
        (mean, plotted), of_reference = self.sample.together(own, partial(reference.mean, estimand))
        return self._beside(mean, plotted, of_reference)

    def _of_method(self, estimand: Estimand, mean: Mean | None) -> tuple[Mean, float]:
        """The method's estimate, and the average of the reported curve under any constraint."""
        sample = self.sample
        estimated = self.estimated
        mean = mean or plug_in(sample, estimand, estimated.curve, estimated.basis, estimated.scores)
        if estimated.constrained is None and estimated.constrained_curve is None:
            return mean, mean.of_curve
        F = gradient(sample, estimand, estimated.basis)
        return mean, curve_mean(sample, estimand, self.evaluator.curve, F)

    def difference(self, first: tuple[Estimand, Means], second: tuple[Estimand, Means]) -> Means:
        """The first of two averages less the second."""
        estimated = self.estimated
        (one, of_one), (other, of_other) = first, second
        pairs = (one, of_one.method), (other, of_other.method)
        of_method = difference_of(self.sample, estimated.curve, estimated.scores, *pairs)
        plotted = of_one.plotted - of_other.plotted
        if self.reference is None or of_one.reference is None or of_other.reference is None:
            return Means(of_method, plotted)
        fit = self.reference
        pairs = (one, of_one.reference), (other, of_other.reference)
        of_reference = difference_of(fit.sample, fit.curve, fit.scores, *pairs)
        return self._beside(of_method, plotted, of_reference)

    def _beside(self, of_method: Mean, plotted: float, of_reference: Mean) -> Means:
        assert self.reference is not None and of_reference.gradient is not None
        if of_method.influence is None or of_reference.influence is None:
            return Means(of_method, plotted)
        a = self.sample.subsampled(of_method.influence)
        r = self.sample.subsampled(of_reference.influence)
        correlation = a @ r / max(math.sqrt(a @ a) * math.sqrt(r @ r), np.finfo(float).tiny)
        bias = self.reference.bias_along(of_reference.gradient)
        return Means(of_method, plotted, of_reference, bias, correlation)

    def warn_if_undetermined(self, estimand: OfOneRegressor, means: Means) -> bool:
        """Warn if bends that the data cannot show could move the average far, and say if so."""
        rule = self.evaluator.rule
        reference = rule.allowing_for_linearisation(means).reference
        if reference is None or rule.reference_gives_errors:
            return False
        estimate = self.evaluator.average(self.sample, estimand, means).estimate
        assert estimate is not None
        rounding = 1e-9 * abs(estimate.estimate)  # all the error that an exact fit has
        if not means.bias > UNDETERMINED * max(estimate.se or 0.0, reference.se or 0.0, rounding):
            return False
        error = math.hypot(means.bias, reference.se or 0.0)
        margin = critical_value(self.evaluator.alpha, reference.dof) * error
        ends = reference.estimate - margin, reference.estimate + margin
        item = self.sample.regressors[estimand.column]
        kind = "step" if isinstance(estimand, AverageStep) else "derivative"
        few = f", which takes only {item.distinct} values" if item.distinct else ""
        remedy = f"To assume a straight line, use {LINE}.{to_bounds(self.sample)}"
        if item.values and kind == "derivative":
            remedy = f"Report the average step, and not avg_deriv. {remedy}"
        warn(
            f"The data do not determine the average {kind} in {item.name!r}{few}. Allowing "
            f"for bends that they cannot show, its interval is {intervals([ends])}. {remedy}",
            WeakInstrumentWarning,
        )
        return True
