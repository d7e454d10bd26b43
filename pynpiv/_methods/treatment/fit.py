"""Puts the two stages together: the propensity, the gains, their curve and their averages."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from pynpiv import _options
from pynpiv._bases.curves import Expansion, LinearCurve
from pynpiv._bases.wiggles import Wiggles
from pynpiv._call import warn, warnings_so_far
from pynpiv._families import PROPENSITY_LINKS
from pynpiv._inference.bands import Process
from pynpiv._inference.bias_aware import Reference
from pynpiv._inference.blend import AverageRule
from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.dof import POINTS, degrees_of_freedom
from pynpiv._inference.scores import Combined, Scores
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.diagnostics import Diagnostics, diagnose
from pynpiv._instruments.running_variable import running_variable, warn_of_running_variable
from pynpiv._methods.treatment import outcome
from pynpiv._methods.treatment.arms import require_a_binary_treatment
from pynpiv._methods.treatment.assumption import rejections, warn_of_rejections
from pynpiv._methods.treatment.constant import constant_effect
from pynpiv._methods.treatment.propensity import Propensity, fit_propensity
from pynpiv._methods.treatment.reach import reach_of
from pynpiv._methods.treatment.report import steps_of
from pynpiv._methods.treatment.tuning import TreatmentTuning
from pynpiv._pipeline.options import Options
from pynpiv._pipeline.preamble import Estimator, instruments_for
from pynpiv._references import SOFTWARE
from pynpiv._results.band_kinds import BIAS_AWARE, ONLY_BIAS_AWARE
from pynpiv._results.evaluator import Evaluator
from pynpiv._results.treatments.fit import (
    MARGIN,
    MarginReached,
    TreatmentFit,
    reported,
    resistances,
)
from pynpiv._results.treatments.gains import (
    Gains,
    Modifiers,
    PropensityShift,
    ShiftAverage,
    ShiftEnd,
    surprises,
)
from pynpiv._results.treatments.resistance import EDGE, Shape, shape_named
from pynpiv._results.treatments.result import TreatmentResult
from pynpiv._sample import Columns, Remembered, Rows, Sample
from pynpiv._sample.far_values import warn_of_far_values
from pynpiv._storage.deferred import Deferred
from pynpiv._typing import Array

#: The segments of the spline in the controls' part of the index.
SEGMENTS = 8
#: More controls than this are warned of, before the fit starts.
MANY_CONTROLS = 1000


@dataclass
class MarginalEffect(Estimator):
    shape: str
    propensity: str
    flexible_controls: bool
    band: str
    is_published: ClassVar[bool] = False

    def __post_init__(self) -> None:
        _options.settle(
            self, shape=["spline", "linear", "normal"], propensity=list(PROPENSITY_LINKS)
        )
        _options.settle(self, band=ONLY_BIAS_AWARE)
        self.flexible_controls = _options.flag("flexible_controls", self.flexible_controls)

    def surplus(self, sample: Sample) -> float:
        return sample.instrument_columns - 1

    def adapt(self, options: Options) -> None:
        options.of_data["is_for_a_treatment"] = True

    def check(self, sample: Sample) -> None:
        require_a_binary_treatment(sample)
        super().check(sample)
        if (count := len(sample.control_names)) > MANY_CONTROLS:
            warn(
                f"With {count:,} controls this fit will take minutes or hours, since each control "
                "may change the effect, and the time grows with the cube of their number. Give "
                "categories with many levels to absorb= instead."
            )

    def result(self, given: Sample, options: Options) -> TreatmentResult:
        instruments = instruments_for(self, given, options)
        sample = instruments.sample
        warn_of_far_values(given)
        if control := running_variable(given):
            warn_of_running_variable(given, control)
        instruments.warn(self.surplus(sample), None, 0.0)
        diagnostics, (terms, reach) = given.together(
            partial(diagnose, given, instruments, None, options.alpha),
            partial(self._first_stage, sample),
        )
        fit = self._fit(sample, terms, reach, diagnostics, options)
        points = resistances(reach, options.newdata)
        fit = replace(fit, notes=warnings_so_far())
        return TreatmentResult._of(given.detached(options.is_lazy), fit, points)

    def _fit(
        self,
        sample: Sample,
        terms: outcome.OutcomeTerms,
        reach: MarginReached,
        diagnostics: Diagnostics,
        options: Options,
    ) -> TreatmentFit:
        regression = self._regression(sample, terms)
        gains, test, rejected = sample.together(
            partial(_gains, regression, reach, self._with_surprises),
            partial(self._test, regression, options.alpha),
            partial(rejections, regression),
        )
        tuning = self._tuning(regression)
        warn_of_rejections(rejected, regression, tuning)
        moves = _moves(terms.p, reach)
        of_moves, outside = sample.together(
            partial(gains.averaged, sample, terms.p, terms.q, list(moves.values())),
            partial(reach.shares_outside, sample, list(moves.values())),
        )
        averaged = dict(zip(moves, of_moves, strict=True))
        evaluator = self._evaluator(*_curves(gains, averaged["ATE"], options), gains.dof, options)
        return TreatmentFit(
            evaluator=evaluator,
            gains=gains,
            averages={
                name: reported(sample, evaluator, move, gains.means(averaged[name]))
                for name, move in moves.items()
            },
            extrapolated=dict(zip(moves, outside.tolist(), strict=True)),
            reach=reach,
            p=None if options.is_lazy else _at_all_rows(sample, terms.p),
            q=None if options.is_lazy else _at_all_rows(sample, terms.q),
            test=test,
            diagnostics=diagnostics,
            tuning=tuning,
            steps=steps_of(sample, tuning),
            software=SOFTWARE,
        )

    # The published estimator has its own of each of the following.

    @property
    def _shape(self) -> Shape:
        return shape_named(self.shape)

    @property
    def _kind_of_terms(self) -> type[outcome.OutcomeTerms]:
        return outcome.OutcomeTerms

    def _regression(self, sample: Sample, terms: outcome.OutcomeTerms) -> outcome.OutcomeRegression:
        return outcome.OutcomeRegression.of(sample, terms, is_penalised=True)

    def _test(self, regression: outcome.OutcomeRegression, alpha: float) -> ShapeTest | str:
        return constant_effect(regression, alpha)

    def _with_surprises(
        self, sample: Sample, terms: outcome.OutcomeTerms, scores: Scores
    ) -> Scores:
        """The gains' scores, followed by those of the sums of the `surprises`."""
        m = partial(terms.modifiers, terms.q)
        of_rows = partial(surprises, terms.shape, m, terms.p, sample.y_scale / sample.nobs)
        first, second = np.hsplit(np.eye(2 * len(scores.S)), 2)
        return replace(scores.along(first), direct=Combined(of_rows, second))

    def _tuning(self, regression: outcome.OutcomeRegression) -> TreatmentTuning:
        is_flexible = regression.terms.modifiers.wiggles is not None
        return TreatmentTuning(self.shape, self.propensity, is_flexible, _edf(regression))

    def _evaluator(
        self, curve: Expansion, light: Process, dof: float, options: Options
    ) -> Evaluator:
        """That of the curve, whose reference is the light fit."""
        return Evaluator(
            curve=curve,
            free=curve,
            alpha=options.alpha,
            dof=dof,
            band_kind=BIAS_AWARE,
            family_kind=BIAS_AWARE,
            method_band=None,
            reference=Reference(light),
            rule=AverageRule(reference_gives_errors=True),
            joint_errors=Deferred.of(None),
        )

    def _first_stage(self, sample: Sample) -> tuple[outcome.OutcomeTerms, MarginReached]:
        """The columns of the outcome's regression, and what the propensities reach."""
        link = PROPENSITY_LINKS[self.propensity]
        propensity = fit_propensity(
            sample, link, self.shape == "spline", self.flexible_controls, self.is_published
        )
        p = Remembered(partial(_probability, propensity), 1)
        rows = sample.subsample
        of_controls = propensity.of_controls(rows)
        q: Columns = _zeros
        wiggles = None
        centre = of_controls.mean()
        scale = of_controls.std()
        if scale > 1e-9:
            q = Remembered(lambda rows: (propensity.of_controls(rows) - centre) / scale, 1)
            if self.flexible_controls:
                values = (of_controls - centre) / scale
                wiggles = Wiggles.of(values, SEGMENTS).standardised(values)
        terms = self._kind_of_terms(
            propensity=propensity,
            p=p,
            q=q,
            shape=self._shape,
            modifiers=Modifiers(wiggles, sample.controls_by_level),
            y_mean=sample.y_mean,
            y_scale=sample.y_scale,
            share=float(np.average(rows.X[:, 0], weights=rows.weights)),
            is_textbook=self.shape != "spline",
        )
        return terms, reach_of(sample, propensity, p)


def _probability(propensity: Propensity, rows: Rows) -> Array:
    return propensity.probability(propensity.index(rows)).clip(EDGE, 1 - EDGE)


def _zeros(rows: Rows) -> Array:
    return np.zeros(len(rows))


def _gains(
    regression: outcome.OutcomeRegression,
    reach: MarginReached,
    with_surprises: Callable[[Sample, outcome.OutcomeTerms, Scores], Scores],
) -> Gains:
    sample = regression.blocks.model.sample
    terms = regression.terms
    to_gains = regression.to_gains
    light = regression.light
    scores = regression.scores(light, to_gains)
    # The degrees of freedom are those of the curve, at the controls' means.
    phi = terms.shape.functions(np.linspace(reach.low, reach.high, POINTS))
    of_modifiers = np.eye(1, len(to_gains) - phi.shape[1]).repeat(POINTS, axis=0)
    error = light.response(to_gains) - to_gains
    return Gains(
        shape=terms.shape,
        modifiers=terms.modifiers,
        coefficients=to_gains @ regression.likeliest.fitted,
        light=to_gains @ light.fitted,
        covariance=covariance_of(sample, with_surprises(sample, terms, scores)),
        bias=regression.blocks.bias(error, regression.prior_variances),
        dof=degrees_of_freedom(sample, scores.along(np.hstack([of_modifiers, phi]))),
    )


def _moves(p: Columns, reach: MarginReached) -> dict[str, PropensityShift]:
    nobody = ShiftEnd(0.0)
    everybody = ShiftEnd(1.0)
    as_it_is = ShiftEnd(p, slope=1.0)
    return {
        MARGIN: PropensityShift(ShiftEnd(reach.low), ShiftEnd(reach.high)),
        "ATE": PropensityShift(nobody, everybody),
        "ATT": PropensityShift(nobody, as_it_is),
        "ATU": PropensityShift(as_it_is, everybody),
    }


def _curves(gains: Gains, ate: ShiftAverage, options: Options) -> tuple[Expansion, Process]:
    """The curve MTE(u) = ATE + phi(u)'k, and that of the light fit with draws of its error."""
    shape = gains.shape
    count = len(gains.coefficients)
    to_curve = np.vstack([ate.gradient, np.eye(count)[1 - shape.size :]])
    V = to_curve @ (gains.covariance[:count, :count] + gains.bias) @ to_curve.T
    V[0, 0] += ate.variance
    light = LinearCurve(shape, to_curve @ gains.light, (V + V.T) / 2)
    draws = options.boot_num or _options.DEFAULT_DRAWS
    process = Process.gaussian(light, draws, _options.generator(options.seed), gains.dof)
    return Expansion(shape, to_curve @ gains.coefficients), process


def _edf(regression: outcome.OutcomeRegression) -> float:
    """The curve's level, and its functions' part of the hat matrix's trace."""
    of_curve = regression.layout.pick(*outcome.OF_EFFECT)
    return float(1 + np.trace(regression.likeliest.response(of_curve.T) @ of_curve))


def _at_all_rows(sample: Sample, column: Columns) -> Array:
    """The values in the sample's order, whatever the order of its chunks."""
    values = np.empty(sample.nobs)
    for positions, part in sample.total(
        lambda rows: [(rows.positions, column(rows))], "Propensity"
    ):
        values[positions] = part
    return values
