"""Takes an estimator of a curve from its sample to its result: the fit, its errors and warnings."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pynpiv._bases.curves import Curve, Expansion, LinearCurve
from pynpiv._call import warnings_so_far
from pynpiv._errors import NPIVError
from pynpiv._inference.bands import Band, Process
from pynpiv._inference.blend import AverageRule, Means
from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.dof import (
    degrees_of_freedom_of_curve,
    degrees_of_freedom_of_each,
)
from pynpiv._inference.estimands import OfOneRegressor, Slope
from pynpiv._inference.joint_errors import JointErrors
from pynpiv._inference.reference_fit import ReferenceFit
from pynpiv._options import DEFAULT_DRAWS
from pynpiv._pipeline.averages import Averages
from pynpiv._pipeline.effects import effects_table
from pynpiv._pipeline.fits import Fits, fitted
from pynpiv._pipeline.method import Estimated, Method
from pynpiv._pipeline.options import Options
from pynpiv._pipeline.preamble import with_sample
from pynpiv._pipeline.reference import DEGREE, fit_reference
from pynpiv._pipeline.support import warn_of_a_product, warn_of_separate_groups
from pynpiv._references import SOFTWARE
from pynpiv._results.band_kinds import kind_for_families
from pynpiv._results.curves.effects_table import EffectRow
from pynpiv._results.curves.fit import Controls, Fit, Request
from pynpiv._results.curves.result import NPIVResult
from pynpiv._results.evaluator import Evaluator
from pynpiv._sample import Points, Sample, continuous, covering_grid
from pynpiv._sample.far_values import warn_of_far_values
from pynpiv._sample.points import points_at, regressor_points
from pynpiv._storage.deferred import Deferred
from pynpiv._typing import Derivative

#: Points in the grid on which a Dask fit is evaluated when there is no `newdata`.
GRID_POINTS = 200
ADDITIVE = (
    "With so many regressors for the rows, the band allows for a bend in each and for products "
    "of pairs, but not for other interactions."
)

#: A fit, what gave its averages, and what its leading averages were made from.
Answered = tuple[Fit, Averages, dict[OfOneRegressor, Means]]


def run(kind: Callable[..., Method], arguments: Mapping[str, Any]) -> NPIVResult:
    """`arguments` are all those of the estimator, by name."""
    return with_sample(_result, kind, arguments)


def _result(method: Method, sample: Sample, options: Options) -> NPIVResult:
    derivative = sample.derivative(options.deriv_index, options.deriv_order, method.highest_order)
    points = _points(sample, options)
    fit = _fit(method, sample, options, derivative)
    result = NPIVResult._of(sample.detached(options.is_lazy), fit, points)
    if not options.is_lazy and len(sample.regressors) > 1:
        _ = result.cv, result.cv_deriv  # these can take long, so they get a progress bar
    return result


def _points(sample: Sample, options: Options) -> Points | None:
    if options.newdata is not None and options.X_eval is not None:
        raise NPIVError("Give newdata or X_eval, not both.")
    if options.newdata is not None:
        return points_at(sample, options.newdata)
    if options.X_eval is not None:
        return regressor_points(sample, options.X_eval, "X_eval")
    if options.is_lazy:
        return replace(Points.of(covering_grid(sample, GRID_POINTS)), is_default=True)
    return None


def _fit(method: Method, given: Sample, options: Options, derivative: Derivative | None) -> Fit:
    fits = fitted(method, given, options, derivative)
    sample = fits.sample
    estimated = fits.estimated
    warn_of_far_values(given)
    warn_of_separate_groups(given)
    warn_of_a_product(given)
    tasks = [partial(_answered, fits, options, derivative)]
    if fits.reference and derivative and derivative.order >= DEGREE:
        tasks = [partial(_with_higher_derivative, method, fits, options, derivative)]
    if estimated.link is not None:
        on_link = fits._replace(estimated=estimated.link)
        tasks.append(partial(_answered, on_link, options, derivative))
    (fit, averages, leading), *of_link = sample.together(*tasks)
    is_weak = False
    if fits.instruments is not None:
        surplus = method.surplus(sample) if estimated.surplus is None else estimated.surplus
        unit_error = _unit_error(sample, derivative, fit.answers.asked)
        # A link's scores are not in the outcome's units, so the pull is taken at its worst.
        is_weak = fits.instruments.warn(surplus, None if of_link else estimated.scores, unit_error)
    for estimand, means in leading.items():  # one warning is enough
        is_weak = is_weak or averages.warn_if_undetermined(estimand, means)
    method.review(sample, fit, is_weak)
    notes = *warnings_so_far(), *estimated.report.notes
    asides = estimated.report.asides
    reference = fits.reference or estimated.reference
    if reference and estimated.band_kind.from_reference and not reference.is_complete:
        asides = *asides, ADDITIVE
    report = replace(estimated.report, notes=notes, asides=asides, software=SOFTWARE)
    link = replace(of_link[0][0], report=report, is_on_link=True) if of_link else None
    return replace(fit, report=report, link=link)


def _with_higher_derivative(
    method: Method, fits: Fits, options: Options, derivative: Derivative
) -> Answered:
    """A third or higher derivative has its own reference, so that it changes nothing else."""
    assert fits.reference is not None
    estimated = fits.estimated
    usual = fits._replace(
        slope=Slope(derivative.column), estimated=replace(estimated, average=None)
    )
    fit, _, _ = _answered(usual, options, derivative)
    finer = fit_reference(
        fits.reference.sample, fits.instruments, method, lambda: estimated, derivative.order + 1
    )
    higher, averages, leading = _answered(fits._replace(reference=finer), options, derivative)
    by_level = (fit if fit.answers.step else higher).answers.by_level
    answers = replace(fit.answers, asked=higher.answers.asked, by_level=by_level)
    return replace(fit, answers=answers, of_derivative=higher.evaluator), averages, leading


def _answered(fits: Fits, options: Options, derivative: Derivative | None) -> Answered:
    """A curve with its errors and its table of effects, and what that was made from."""
    sample = fits.sample
    estimated = fits.estimated
    reference = fits.reference or estimated.reference
    # Only a continuous regressor has bends that the method could have smoothed away.
    judge = reference if estimated.blends_averages and continuous(sample.regressors) else None
    free, controls = _with_covariance(sample, estimated)
    evaluator = _evaluator(sample, options, estimated, free, reference, judge)
    averages = Averages(sample, estimated, judge, evaluator)
    answers, leading = effects_table(averages, fits.slope)
    diagnostics = fits.diagnostics
    if diagnostics is not None:
        diagnostics = replace(diagnostics, tests={**diagnostics.tests, **estimated.tests})
    fit = Fit(
        evaluator=evaluator,
        controls=controls,
        answers=answers,
        diagnostics=diagnostics,
        request=Request(derivative, options.ucb_h, options.ucb_deriv),
        tuning=estimated.tuning,
        report=estimated.report,
        control=estimated.control,
        family=estimated.family,
        tests_of_form=estimated.tests_of_form,
        blends_averages=judge is not None,
    )
    return fit, averages, leading


def _with_covariance(sample: Sample, estimated: Estimated) -> tuple[Curve, Controls]:
    """The curve without any constraint and the reported controls, each with its covariance."""
    J = estimated.basis.size
    free = estimated.curve
    controls = estimated.controls
    if estimated.scores is not None and controls.covariance is None:
        V = covariance_of(sample, estimated.scores)
        controls = Controls(controls.coefficients, V[J:, J:])
        if isinstance(free, Expansion):
            free = LinearCurve(free.basis, free.coefficients, V[:J, :J])
    if estimated.constrained is not None:
        controls = Controls(estimated.constrained[J:], controls.covariance, controls.coefficients)
    if estimated.scores is not None and sample.control_names:
        in_units = np.pad(sample.control_whitener, ((0, 0), (J, 0)))
        dof = degrees_of_freedom_of_each(sample, estimated.scores.along(in_units))
        controls = controls._replace(dof=dof)
    return free, controls


def _evaluator(
    sample: Sample,
    options: Options,
    estimated: Estimated,
    free: Curve,
    reference: ReferenceFit | None,
    judge: ReferenceFit | None,
) -> Evaluator:
    """`judge` is the reference, if the averages are to allow for bias by it."""
    basis = estimated.basis
    scores = estimated.scores
    dof = estimated.dof
    if dof is None:
        dof = degrees_of_freedom_of_curve(sample, basis, scores) if scores else math.inf
    draws = options.boot_num or DEFAULT_DRAWS
    band = estimated.band
    if band is None and isinstance(free, LinearCurve) and estimated.rng:
        band = Band((Process.gaussian(free, draws, estimated.rng, dof),))
    curve = estimated.constrained_curve or free
    if estimated.constrained is not None:
        curve = Expansion(basis, estimated.constrained[: basis.size])
    joint_errors: Deferred[JointErrors | None] = Deferred.of(None)
    if scores is not None and sample.in_memory:
        joint_errors = Deferred(partial(JointErrors.of, sample, basis, scores, judge, dof))
    return Evaluator(
        curve=curve,
        free=free,
        alpha=options.alpha,
        dof=dof,
        band_kind=estimated.band_kind,
        family_kind=kind_for_families(estimated.band_kind),
        method_band=band,
        reference=reference.drawn(draws, estimated.rng) if reference else None,
        rule=AverageRule(
            pull=reference.pull if reference else 0.0,
            nonlinearity=estimated.nonlinearity,
            reference_gives_errors=estimated.reference is not None,
        ),
        joint_errors=joint_errors,
    )


def _unit_error(sample: Sample, derivative: Derivative | None, asked: EffectRow | None) -> float:
    """The average slope's error per standard deviation of x, or zero unless x is endogenous."""
    if asked is None or derivative is None or derivative.order > 1:
        return 0.0
    is_endogenous = derivative.column not in dict(sample.exogenous)
    sd = float(sample.subsample.X[:, derivative.column].std())
    return is_endogenous * (asked.estimate.se or 0.0) * sd
