"""Runs a method: the sample, the instruments, the fit, its inference, and the result."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from pynpiv._bases.curves import Expansion, LinearCurve
from pynpiv._call import estimation, warnings_so_far
from pynpiv._errors import DataError, NPIVError
from pynpiv._frames.containers import is_dask
from pynpiv._inference.bands import Band, Process
from pynpiv._inference.covariance import covariance_of, degrees_of_freedom
from pynpiv._instruments.choice import Instruments
from pynpiv._options import DEFAULT_DRAWS, one_of
from pynpiv._pipeline.averages import averages
from pynpiv._pipeline.method import Estimated, Method
from pynpiv._pipeline.options import Options, split
from pynpiv._pipeline.prepare import fitted
from pynpiv._pipeline.reference import plausible_curves, with_robust_band
from pynpiv._results.deferred import Deferred
from pynpiv._results.fit import Controls, Diagnostics, Fit
from pynpiv._results.result import NPIVResult
from pynpiv._sample import Points, Sample, build_sample, covering_grid, points_at, regressor_points
from pynpiv._sample.grouping import CORRECTIONS
from pynpiv._threads import one_thread, threads_for
from pynpiv._typing import Derivative

#: Points in the grid on which a Dask fit is evaluated when there is no `newdata`.
GRID_POINTS = 200
#: With one regressor and so few other columns, a chunk's products are too small to share out.
NARROW = 10


def run(kind: Callable[..., Method], arguments: Mapping[str, Any]) -> NPIVResult:
    """`arguments` are all those of the estimator, by name."""
    options, own = split(arguments)
    with estimation(options.progress):
        method = kind(**own)
        correction = options.of_data.get("small_sample", "none")
        if one_of("small_sample", correction, CORRECTIONS) == "auto":
            options.of_data["small_sample"] = method.small_sample
        if (lazy := is_dask(options.data)) and (cause := method.needs_rows(options)):
            raise DataError(
                f"{cause} needs the data in memory, not Dask. Call .compute() on them first."
            )
        sample = build_sample(options.formula, options.data, lazy, **options.of_data)
        derivative = sample.derivative(
            options.deriv_index, options.deriv_order, method.highest_order
        )
        points = _points(sample, options, lazy)
        columns = sample.instrument_columns + len(sample.control_names)
        is_narrow = len(sample.regressors) == 1 and columns <= NARROW
        with one_thread() if is_narrow else threads_for(sample.nobs):
            (used, instruments, linear), found = fitted(sample, method, options, derivative)
            is_wide = method.band == method.wide_band
            fit = _with_inference(used, instruments, derivative, found, options, is_wide)
            if is_wide:
                fit = with_robust_band(used, instruments, found, fit, options, method.band)
            elif fit.band is not None and (
                fit.is_penalised or (fit.band_name == "CCK" and derivative)
            ):
                light = replace(found, scores=None, undersmoothed=None)
                finer = partial(plausible_curves, used, instruments, light, derivative, options)
                later = Deferred(lambda: finer()[0])
                fit = (
                    replace(fit, finer=later) if fit.is_penalised else replace(fit, reference=later)
                )
            if instruments is not None and linear is not None:
                surplus = method.surplus(used) if found.surplus is None else found.surplus
                instruments.warn(surplus, found.scores, partial(_unit_error, sample, fit))
                diagnostics = Diagnostics.of(sample, instruments, linear, fit)
                fit = replace(fit, diagnostics=diagnostics)
            notes = *warnings_so_far(), *fit.report.notes
            fit = replace(fit, report=replace(fit.report, notes=notes))
            if not sample.in_memory:
                fit.settle()
            elif method.holds_rows:  # so that the result lets go of them, if there is one effect
                fit.average.get()
            result = NPIVResult._of(sample.detached(lazy), fit, points)
            if not lazy and len(sample.regressors) > 1:
                _ = result.cv, result.cv_deriv  # these can take long, so they get a progress bar
            return result


def _points(sample: Sample, options: Options, lazy: bool) -> Points | None:
    if options.newdata is not None and options.X_eval is not None:
        raise NPIVError("Give newdata or X_eval, not both.")
    if options.newdata is not None:
        return points_at(sample, options.newdata)
    if options.X_eval is not None:
        return regressor_points(sample, options.X_eval, "X_eval")
    return replace(Points.of(covering_grid(sample, GRID_POINTS)), is_default=True) if lazy else None


def _unit_error(sample: Sample, fit: Fit) -> float:
    """That of the average slope times the spread of x, or zero unless x is endogenous."""
    average, derivative = fit.average.get().estimate, fit.derivative
    if average is None or derivative is None or derivative.order > 1:
        return 0.0
    is_endogenous = derivative.column not in dict(sample.exogenous)
    return (
        is_endogenous * (average.se or 0.0) * float(sample.subsample.X[:, derivative.column].std())
    )


def _with_inference(
    sample: Sample,
    instruments: Instruments | None,
    derivative: Derivative | None,
    found: Estimated,
    options: Options,
    is_wide: bool,
) -> Fit:
    """If a wide band is to be put around the curve, the fit has none yet."""
    J, free, V = found.basis.size, found.curve, found.covariance
    plain = None if found.band is None else Deferred.of(found.band)
    dof = degrees_of_freedom(sample, found.scores) if found.scores else math.inf
    if V is None and found.scores is not None:
        V = covariance_of(sample, found.scores)
        if isinstance(free, Expansion):
            free = LinearCurve(free.basis, free.coefficients, V[:J, :J])
            count = options.boot_num or DEFAULT_DRAWS
            draw = partial(Process.gaussian, free, count, found.rng, dof)
            plain = Deferred(lambda: Band((draw(),)))  # beside a wide band, only tests need it
    curve, controls = free, Controls(found.controls, None if V is None else V[J:, J:])
    if found.constrained is not None:
        curve = Expansion(found.basis, found.constrained[:J])
        controls = Controls(found.constrained[J:], controls.covariance, found.controls)
    average, effects, report = averages(
        sample, instruments, found, (curve, free), derivative, options.alpha
    )
    return Fit(
        curve=curve,
        free=free if isinstance(free, LinearCurve) else None,
        band=None if is_wide or plain is None else plain.get(),
        derivative=derivative,
        alpha=options.alpha,
        average=average,
        effects=effects,
        tuning=found.tuning,
        report=report,
        controls=controls,
        segments=found.segments,
        ucb_h=options.ucb_h,
        ucb_deriv=options.ucb_deriv,
        rivals=found.rivals,
        finer=found.finer,
        dof=dof,
        band_name=found.band_name,
        plain=plain if is_wide else None,
    )
