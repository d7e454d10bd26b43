"""Runs a method: the sample, the instruments, the fit, its inference, and the result."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pynpiv._bases.curves import Curve, Expansion, LinearCurve
from pynpiv._call import estimation, warnings_so_far
from pynpiv._errors import DataError, NPIVError
from pynpiv._frames.containers import is_dask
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
from pynpiv._instruments.default_lag import with_reach
from pynpiv._instruments.interacted import warn_of_weak_levels
from pynpiv._instruments.records import LinearFits
from pynpiv._options import DEFAULT_DRAWS, MAX_DRAWN_NUMBERS, one_of
from pynpiv._pipeline.averages import Averages
from pynpiv._pipeline.effects import effects_table
from pynpiv._pipeline.method import Estimated, Method
from pynpiv._pipeline.options import Options, split
from pynpiv._pipeline.prepare import Prepared, fitted
from pynpiv._pipeline.reference import fit_reference, pulled, within_cubic
from pynpiv._pipeline.support import warn_of_a_product, warn_of_separate_groups
from pynpiv._results.band_kinds import kind_for_families
from pynpiv._results.curves.effects_table import EffectRow
from pynpiv._results.curves.evaluation import Evaluation, Locations
from pynpiv._results.curves.fit import Controls, Fit, Request
from pynpiv._results.curves.questions import test_points
from pynpiv._results.curves.result import NPIVResult
from pynpiv._results.evaluator import Evaluator
from pynpiv._sample import Points, Sample, build_sample, continuous, covering_grid
from pynpiv._sample.far_values import warn_of_far_values
from pynpiv._sample.grouping import CORRECTIONS
from pynpiv._sample.points import points_at, regressor_points
from pynpiv._storage.deferred import Deferred
from pynpiv._threads import one_thread, threads_for
from pynpiv._typing import Derivative, Seed

#: Points in the grid on which a Dask fit is evaluated when there is no `newdata`.
GRID_POINTS = 200
#: With one regressor and so few other columns, a chunk's products are too small to share out.
NARROW = 10
ADDITIVE = (
    "With so many regressors for the rows, the band allows for a bend in each and for products "
    "of pairs, but not for other interactions."
)

#: A fit, what gave its averages, and what its leading averages were made from.
Answered = tuple[Fit, Averages, dict[OfOneRegressor, Means]]


def run(kind: Callable[..., Method], arguments: Mapping[str, Any]) -> NPIVResult:
    """`arguments` are all those of the estimator, by name."""
    options, method_options = split(arguments)
    with estimation(options.progress):
        method = kind(**method_options)
        correction = options.of_data.get("small_sample", "none")
        if one_of("small_sample", correction, CORRECTIONS) == "auto":
            options.of_data["small_sample"] = method.small_sample
        if (lazy := is_dask(options.data)) and (cause := method.needs_rows(options)):
            raise DataError(
                f"{cause} needs the data in memory, not Dask. Call .compute() on them first."
            )
        of_data: dict[str, Any] = options.of_data | {"family": method.family}
        sample = with_reach(build_sample(options.formula, options.data, lazy, **of_data))
        order = options.deriv_order
        derivative = sample.derivative(options.deriv_index, order, method.highest_order)
        points = _points(sample, options, lazy)
        with threads_to_suit(sample):
            fit = _fit(sample, method, options, derivative)
            result = NPIVResult._of(sample.detached(lazy), fit, points)
            if not lazy and len(sample.regressors) > 1:
                _ = result.cv, result.cv_deriv  # these can take long, so they get a progress bar
            move_on(options.seed)
            return result


def threads_to_suit(sample: Sample) -> AbstractContextManager[Any]:
    columns = sample.instrument_columns + len(sample.control_names)
    is_narrow = len(sample.regressors) == 1 and columns <= NARROW
    return one_thread() if is_narrow else threads_for(sample.nobs)


def move_on(seed: Seed) -> None:
    """Take the caller's generator past this fit's draws, which are made later from a copy of it."""
    if isinstance(seed, np.random.Generator) and hasattr(seed.bit_generator, "jumped"):
        seed.bit_generator.state = seed.bit_generator.jumped().state
    elif isinstance(seed, np.random.Generator):
        seed.bit_generator.random_raw(MAX_DRAWN_NUMBERS, output=False)


def _points(sample: Sample, options: Options, lazy: bool) -> Points | None:
    if options.newdata is not None and options.X_eval is not None:
        raise NPIVError("Give newdata or X_eval, not both.")
    if options.newdata is not None:
        return points_at(sample, options.newdata)
    if options.X_eval is not None:
        return regressor_points(sample, options.X_eval, "X_eval")
    return replace(Points.of(covering_grid(sample, GRID_POINTS)), is_default=True) if lazy else None


def _fit(given: Sample, method: Method, options: Options, derivative: Derivative | None) -> Fit:
    ready, slope, estimated, reference = fitted(given, method, options, derivative)
    warn_of_far_values(given)
    warn_of_separate_groups(given)
    warn_of_a_product(given)
    sample, instruments, _ = ready
    request = Request(derivative, options.ucb_h, options.ucb_deriv)
    answer = partial(_answered, ready, method, options, request)
    tasks = [partial(answer, slope, estimated, estimated.reference)]
    if reference is not None:
        reference = pulled(reference, _concentration(ready))
        tasks = [partial(answer, slope, estimated, reference)]
        if within_cubic(slope) is not slope:
            assert slope is not None
            higher = partial(_with_higher_derivative, answer, ready, method, slope)
            tasks = [partial(higher, estimated, reference)]
    if estimated.link is not None:
        tasks.append(partial(answer, slope, estimated.link, estimated.link.reference))
    (fit, averages, leading), *of_link = sample.together(*tasks)
    is_weak = False
    if instruments is not None:
        surplus = method.surplus(sample) if estimated.surplus is None else estimated.surplus
        unit_error = _unit_error(sample, derivative, fit.answers.asked)
        # A link's scores are not in the outcome's units, so the pull is taken at its worst.
        is_weak = instruments.warn(surplus, None if of_link else estimated.scores, unit_error)
    if method.checks_levels and ready.diagnostics and not is_weak:
        _warn_of_weak_levels(sample, ready.diagnostics.linear)
    for estimand, means in leading.items():  # one warning is enough
        is_weak = is_weak or averages.warn_if_undetermined(estimand, means)
    method.review(sample, partial(_over_the_bulk, sample, fit))
    notes = *warnings_so_far(), *estimated.report.notes
    reference = reference or estimated.reference
    if reference and method.band_kind.from_reference and not reference.is_complete:
        notes = *notes, ADDITIVE
    report = replace(estimated.report, notes=notes)
    link = replace(of_link[0][0], report=report, is_on_link=True) if of_link else None
    return replace(fit, report=report, link=link)


def _with_higher_derivative(
    answer: Callable[..., Answered],
    ready: Prepared,
    method: Method,
    slope: Slope,
    estimated: Estimated,
    cubic: ReferenceFit,
) -> Answered:
    """A third or higher derivative has its own reference, so that it changes nothing else."""
    fit, _, _ = answer(within_cubic(slope), replace(estimated, average=None), cubic)
    finer = fit_reference(cubic.sample, method, slope, lambda: estimated)
    higher, averages, leading = answer(slope, estimated, pulled(finer, _concentration(ready)))
    by_level = (fit if fit.answers.step else higher).answers.by_level
    answers = replace(fit.answers, asked=higher.answers.asked, by_level=by_level)
    return replace(fit, answers=answers, of_derivative=higher.evaluator), averages, leading


def _answered(
    ready: Prepared,
    method: Method,
    options: Options,
    request: Request,
    slope: Slope | None,
    estimated: Estimated,
    reference: ReferenceFit | None,
) -> Answered:
    """A curve with its errors and its table of answers, and what that was made from."""
    sample = ready.sample
    # Only a continuous regressor has bends that the method could have smoothed away.
    judge = reference if method.blends_averages and continuous(sample.regressors) else None
    free, controls = _with_covariance(sample, estimated)
    evaluator = _evaluator(sample, method, options, estimated, free, reference, judge)
    averages = Averages(sample, estimated, judge, evaluator)
    answers, leading = effects_table(averages, slope)
    diagnostics = ready.diagnostics
    if diagnostics is not None:
        diagnostics = replace(diagnostics, tests={**diagnostics.tests, **estimated.tests})
    fit = Fit(
        evaluator=evaluator,
        controls=controls,
        answers=answers,
        diagnostics=diagnostics,
        request=request,
        tuning=estimated.tuning,
        report=estimated.report,
        control=estimated.control,
        family=method.family,
    )
    return fit, averages, leading


def _warn_of_weak_levels(sample: Sample, linear: LinearFits) -> None:
    tables = linear._by_level.get() if linear._by_level else {}
    for item in sample.regressors:
        if item.name in tables:
            warn_of_weak_levels(item, tables[item.name])


def _over_the_bulk(sample: Sample, fit: Fit) -> Evaluation:
    X = test_points(sample, sample.subsample.X, at_sample=True)
    return Evaluation(fit, Locations(X, sample.regressors), None)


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
    method: Method,
    options: Options,
    estimated: Estimated,
    free: Curve,
    reference: ReferenceFit | None,
    judge: ReferenceFit | None,
) -> Evaluator:
    """`judge` is the reference, if the averages are to allow for bias by it."""
    basis = estimated.basis
    scores = estimated.scores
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
        band_kind=method.band_kind,
        family_kind=kind_for_families(method.band_kind),
        method_band=band,
        reference=reference.drawn(draws, estimated.rng) if reference else None,
        rule=AverageRule(
            pull=reference.pull if reference else 0.0,
            nonlinearity=method.nonlinearity,
            reference_gives_errors=estimated.reference is not None,
        ),
        joint_errors=joint_errors,
    )


def _concentration(ready: Prepared) -> float:
    """The instruments' strength for a line, which must not depend on what is to be displayed.

    With several endogenous regressors it is therefore that for the weakest.
    """
    if ready.instruments is None or ready.diagnostics is None:
        return math.inf
    if len(ready.sample.endogenous) > 1:
        return ready.instruments.concentration
    return ready.diagnostics.first_stage._shape_F[0]


def _unit_error(sample: Sample, derivative: Derivative | None, asked: EffectRow | None) -> float:
    """The average slope's error per standard deviation of x, or zero unless x is endogenous."""
    if asked is None or derivative is None or derivative.order > 1:
        return 0.0
    is_endogenous = derivative.column not in dict(sample.exogenous)
    sd = float(sample.subsample.X[:, derivative.column].std())
    return is_endogenous * (asked.estimate.se or 0.0) * sd
