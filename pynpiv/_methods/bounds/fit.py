"""Takes `bounds` from its sample to its result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pynpiv import _options
from pynpiv import _references as works
from pynpiv._bases.spline import mixed_breaks
from pynpiv._call import warn, warnings_so_far
from pynpiv._errors import DataError, FormulaError
from pynpiv._instruments.choice import WEAK_F, Instruments
from pynpiv._instruments.curved_controls import curved_controls, warn_of_curved_controls
from pynpiv._instruments.diagnostics import diagnose
from pynpiv._instruments.identification import instrument_values
from pynpiv._instruments.running_variable import running_variable, warn_of_running_variable
from pynpiv._methods.bounds.moments import MOST_MOMENTS, Linearised, linearised
from pynpiv._pipeline.options import Options
from pynpiv._pipeline.preamble import Estimator, instruments_for
from pynpiv._results.bounds.fit import BoundsFit
from pynpiv._results.bounds.programme import Unrejected
from pynpiv._results.bounds.result import BoundsResult
from pynpiv._results.bounds.shape import BrokenLine, StatedShape
from pynpiv._results.curves.questions import TRIM
from pynpiv._results.paragraph import BEST_LINE
from pynpiv._results.tables.text import percent
from pynpiv._sample import Points, Sample, points_at
from pynpiv._sample.far_values import warn_of_far_values
from pynpiv._typing import Derivative

#: The pieces of the broken line in a continuous regressor, and the points of its default band.
PIECES = 40
GRID_POINTS = 25
CURVATURES = {None: 0, "convex": 1, "concave": -1}


@dataclass
class ShapeBounds(Estimator):
    convexity: Any
    slope_gap: Any

    def __post_init__(self) -> None:
        _options.settle(self, convexity=list(CURVATURES))
        if self.slope_gap is None or np.array_equal(self.slope_gap, math.inf):
            self.slope_gap = math.inf
        else:
            self.slope_gap = _options.positive("slope_gap", self.slope_gap, or_zero=True)

    def surplus(self, sample: Sample) -> float:
        return sample.instrument_columns - 1

    def check(self, sample: Sample) -> None:
        if len(sample.regressors) == 1 and sample.to_treatment_effect:
            raise DataError(
                f"{sample.regressors[0].name!r} takes two values, so h has one slope and no shape "
                f"to state.{sample.to_treatment_effect}"
            )
        sample.require_one_regressor("bounds")
        if not sample.endogenous:
            raise FormulaError(
                f"{sample.regressors[0].name!r} is its own instrument, so the data determine the "
                "curve and there is nothing to bound. Use npiv()."
            )
        super().check(sample)

    def result(self, given: Sample, options: Options) -> BoundsResult:
        points = _points(given, options.newdata)
        instruments = self._instruments(given, options)
        sample = instruments.sample
        line = _broken_line(given)
        control = running_variable(given)
        # A function of a running variable cannot tell a bend in h from one in that variable.
        count = 1 if control else int(min(instrument_values(given) - 1, MOST_MOMENTS))
        tasks: list[Callable[[], Any]] = [
            partial(diagnose, given, instruments, Derivative(0, 1), options.alpha),
            partial(linearised, sample, line, count, options.alpha),
        ]
        if count > 1 and given.control_names:  # a curved control would pass for a bend in h
            tasks.append(partial(curved_controls, instruments.one_for_each))
        diagnostics, linear, *curved = given.together(*tasks)
        warn_of_far_values(given)
        if control:
            warn_of_running_variable(given, control)
        for controls in curved:
            warn_of_curved_controls(controls, options.is_lazy)
        instruments.warn(self.surplus(sample), None, 0.0)

        shape = StatedShape(options.monotone, CURVATURES[self.convexity], self.slope_gap)
        kept = Unrejected(linear.moments, shape)
        if kept.is_rejected:
            _warn_of_rejection(given, shape, options.alpha)
        breakdowns = [kept.breakdown(answer) for answer in linear.of_averages]
        fit = BoundsFit(
            line=line,
            shape=shape,
            moments=linear.moments,
            of_mean=linear.of_mean,
            of_averages=linear.of_averages,
            effects=np.column_stack([kept.intervals(linear.of_averages), breakdowns]),
            rejected=kept.is_rejected,
            alpha=options.alpha,
            dof=float(linear.dof),
            diagnostics=diagnostics,
            notes=warnings_so_far(),
            steps=_steps(given, line, linear, options.alpha),
            software=works.SOFTWARE,
        )
        return BoundsResult._of(given.detached(options.is_lazy), fit, points)

    def _instruments(self, sample: Sample, options: Options) -> Instruments:
        """Their index also stands in for instruments that are strong only through a curve."""
        instruments = instruments_for(self, sample, options)
        is_line_weak = instruments.strength.uncorrected[0, 0] < WEAK_F
        if (
            is_line_weak
            and instruments.weak is None
            and instruments.strength.figures[0, 1] >= WEAK_F
        ):
            return replace(instruments, sample=instruments.indexed())
        return instruments


def _broken_line(sample: Sample) -> BrokenLine:
    if values := sample.regressors[0].values:
        return BrokenLine(np.array(values))
    return BrokenLine(mixed_breaks(sample.subsample_of("X")[:, 0], PIECES))


def _points(sample: Sample, newdata: Any) -> Points:
    if newdata is not None:
        return points_at(sample, newdata)
    regressor = sample.regressors[0]
    low, high = np.quantile(sample.subsample.X[:, 0], [TRIM, 1 - TRIM])
    if low == high:  # nearly all the rows are at one value
        low, high = regressor.low, regressor.high
    x = np.array(regressor.values) if regressor.values else np.linspace(low, high, GRID_POINTS)
    return replace(Points.of(x[:, None]), is_default=True)


def _warn_of_rejection(sample: Sample, shape: StatedShape, alpha: float) -> None:
    name = sample.regressors[0].name
    finding = f"that the instruments are valid, whatever the shape of h in {name}"
    remedy = "Try each instrument alone."
    if shape.is_stated:
        finding = f"that {shape.in_words(name)}, unless the instruments are invalid"
        remedy = "State a weaker shape."
    warn(
        f"The data reject at {percent(alpha)} {finding}. These intervals are those of the curves "
        f"that come nearest, and have no guarantee. {remedy}"
    )


def _steps(sample: Sample, line: BrokenLine, linear: Linearised, alpha: float) -> tuple[str, ...]:
    """The sentences for the methods paragraph."""
    regressor = sample.regressors[0]
    form = f"We take h to be a broken line with {len(line.knots) - 1} pieces"
    if regressor.values:
        form = f"We leave h free at each of the {len(line.knots)} values of {regressor.name}"
    count = len(linear.moments.critical_values)
    curved = ["", " or a curved function of it", " or two curved functions of it"][count - 1]
    return (
        f"{form}, and find each bound by a linear programme, as {works.FREYBERGER_HOROWITZ} do.",
        f"The inference is not theirs. In the manner of {works.ANDERSON_RUBIN}, we keep every "
        f"curve whose error is not significantly correlated with the first stage's fit{curved}, so "
        f"that all the intervals cover together with a probability of about {percent(1 - alpha)}.",
        "The moments' covariance is taken from the residuals of 2SLS, and their critical values "
        "are raised if the shape is nearly rejected. Those steps are this package's own.",
        BEST_LINE,
    )
