"""Works out a fit's named averages, while the scores of its rows are at hand."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from pynpiv._call import warn
from pynpiv._errors import WeakInstrumentWarning
from pynpiv._inference.blend import Means
from pynpiv._inference.estimands import AverageStep, Estimand, LevelEffect, OfOneRegressor, Slope
from pynpiv._inference.estimate import critical_value
from pynpiv._inference.means import Mean, curve_mean, gradient, plug_in
from pynpiv._inference.reference_fit import ReferenceFit
from pynpiv._instruments.identification import LINE
from pynpiv._pipeline.method import Estimated
from pynpiv._results.answers import LEVEL, SLOPE, STEP, Answer, Answers, kind_of_derivative
from pynpiv._results.evaluator import Evaluator
from pynpiv._results.tables import intervals
from pynpiv._sample import Sample
from pynpiv._storage.deferred import Deferred
from pynpiv._typing import Derivative

#: An average is undetermined if bends that the data do not rule out could move it so many errors.
UNDETERMINED = 4.0


@dataclass(frozen=True, eq=False)
class Averages:
    sample: Sample
    estimated: Estimated
    #: None if the method's own averages stand.
    reference: ReferenceFit | None
    evaluator: Evaluator

    def answers(self, slope: Slope | None) -> tuple[Answers, dict[OfOneRegressor, Means]]:
        """The table, and what its leading rows were made from. `slope` is what was asked for."""
        sample = self.sample
        tasks = {}
        if slope and sample.regressors[slope.column].values:
            step: OfOneRegressor = AverageStep(slope.column, sample.regressors[slope.column])
            tasks[step] = partial(self.means, step)
        if slope:
            tasks[slope] = partial(self.means, slope, self.estimated.average)
        leading = dict(zip(tasks, sample.together(*tasks.values()), strict=True))
        asked = self._answer(slope, leading[slope], keeps_influence=True) if slope else None
        steps = [self._answer(item, means) for item, means in leading.items() if item is not slope]
        has_more = len(sample.regressors) > 1 or (asked is not None and asked.kind != SLOPE)
        of_terms = Deferred(partial(self._of_terms, asked))
        # Waiting holds on to the scores, and so to the Dask frame.
        if not (has_more and sample.in_memory):
            of_terms.get()
        return Answers(asked, next(iter(steps), None), of_terms, Deferred.of({})), leading

    def means(self, estimand: Estimand, of_method: Mean | None = None) -> Means:
        """`of_method` is the method's own estimate, if it has one besides its curve's average."""
        sample = self.sample
        estimated = self.estimated
        plotted = of_method.of_curve if of_method else math.nan
        if of_method is None or estimated.constrained is not None:
            F = gradient(sample, estimand, estimated.basis)
            of_method = of_method or plug_in(sample, estimand, estimated.curve, estimated.scores, F)
            plotted = curve_mean(sample, estimand, self.evaluator.curve, F)
        if (reference := self.reference) is None:
            return Means(of_method, plotted)
        if reference.scores is estimated.scores:  # they share their errors, which saves a pass
            estimate = float(of_method.gradient @ reference.curve.coefficients)
            return self._beside(of_method, plotted, of_method._replace(estimate=estimate))
        return self._beside(of_method, plotted, reference.mean(estimand))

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
        remedy = f"To assume a straight line, use {LINE}."
        if item.values and kind == "derivative":
            remedy = f"Report the average step, and not avg_deriv. {remedy}"
        warn(
            f"The data do not determine the average {kind} in {item.name!r}{few}. Allowing "
            f"for bends that they cannot show, its interval is {intervals([ends])}. {remedy}",
            WeakInstrumentWarning,
        )
        return True

    def _answer(
        self, estimand: OfOneRegressor, means: Means | None = None, keeps_influence: bool = False
    ) -> Answer:
        average = self.evaluator.average(self.sample, estimand, means or self.means(estimand))
        influence = None
        if keeps_influence and average.influence is not None and self.sample.in_memory:
            influence = average.influence - self.sample.rows.weights * average.influence.mean()
        return Answer(*_name(self.sample, estimand), average._replace(influence=influence))

    def _of_terms(self, asked: Answer | None) -> tuple[Answer, ...]:
        """Each term's average effect. The derivative that was asked for may be one of them."""

        def answer(estimand: OfOneRegressor) -> Answer:
            is_known = asked is not None and _name(self.sample, estimand) == asked[:2]
            return asked if asked and is_known else self._answer(estimand)

        tasks = [partial(answer, estimand) for estimand in _effects_of_terms(self.sample)]
        answers = tuple(self.sample.together(*tasks))
        self.sample.forget_columns()  # the result holds on to the sample, for questions yet to come
        return answers


def _effects_of_terms(sample: Sample) -> list[OfOneRegressor]:
    effects: list[OfOneRegressor] = []
    for column, item in enumerate(sample.regressors):
        if item.levels is None:
            effects.append(Slope(column))
        else:
            effects += [LevelEffect(column, level) for level in range(1, len(item.levels))]
    return effects


def _name(sample: Sample, estimand: OfOneRegressor) -> tuple[str, str]:
    """An answer's term and kind."""
    item = sample.regressors[estimand.column]
    if isinstance(estimand, LevelEffect):
        return item.label(estimand.level), LEVEL
    if isinstance(estimand, Slope):
        derivative = Derivative(estimand.column, estimand.order)
        return item.name, kind_of_derivative(derivative, estimand.weight is not None)
    return item.name, STEP
