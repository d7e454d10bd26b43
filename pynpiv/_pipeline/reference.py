"""Gives a method's curve the robust band."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pynpiv._bases.curves import Expansion, LinearCurve
from pynpiv._bases.roughness import top_derivative
from pynpiv._inference.bands import Band, Process
from pynpiv._inference.covariance import degrees_of_freedom
from pynpiv._inference.reference import around
from pynpiv._instruments.choice import MAX_BIAS, Instruments
from pynpiv._options import DEFAULT_DRAWS
from pynpiv._pipeline.method import Estimated
from pynpiv._pipeline.options import Options
from pynpiv._results.deferred import Deferred
from pynpiv._results.fit import Fit
from pynpiv._sample import Sample
from pynpiv._sieves.level import Level
from pynpiv._sieves.penalised import Prior, penalised_fit
from pynpiv._sieves.reference import ReferenceSieve
from pynpiv._sieves.sums import regressors_at
from pynpiv._typing import Array, Derivative

PRIOR = Prior(top_derivative, undersmoothing=30.0, amplitude=1.0)
#: Toward a quantile curve.
STEPS = 2


ADDITIVE = (
    "With so many regressors for the rows, the band allows for a bend in each and for products "
    "of pairs, but not for other interactions."
)
NO_BAND = (
    "With so many regressors for the rows, no band could allow for all that a network can fit, "
    "so h has no standard errors or bands."
)


def with_robust_band(
    sample: Sample,
    instruments: Instruments | None,
    found: Estimated,
    fit: Fit,
    options: Options,
    name: str,
) -> Fit:
    plausible, is_complete = plausible_curves(sample, instruments, found, fit.derivative, options)
    if plausible is None:
        return _noted(replace(fit, band_name=name), NO_BAND)
    process = around(fit.free or found.curve, plausible)
    fit = replace(
        fit,
        free=process.curve,
        band=Band((process,)),
        band_name=name,
        rivals=(),
        finer=Deferred.of(plausible),
    )
    return fit if is_complete else _noted(fit, ADDITIVE)


def plausible_curves(
    sample: Sample,
    instruments: Instruments | None,
    found: Estimated,
    derivative: Derivative | None,
    options: Options,
) -> tuple[Process | None, bool]:
    """Those that the data do not rule out, and whether they have every interaction.

    Without those they cannot stand for what a network fits, so then a network has none.
    """
    reference = reference_for(sample, instruments, found, derivative)
    sample, (level, is_complete) = reference.sample, reference.level()
    if not (is_complete or isinstance(found.curve, Expansion)):
        return None, False
    if found.step is not None:
        sample = _linearised(sample, level, found)
    solution, scores, covariance = penalised_fit(sample, level, sample.y_mean, PRIOR)
    J, dof = level.Psi.size, degrees_of_freedom(sample, scores)
    curve = LinearCurve(level.Psi, solution.spline_part(solution.coefficients), covariance[:J, :J])
    return Process.gaussian(curve, options.boot_num or DEFAULT_DRAWS, found.rng, dof), is_complete


def reference_for(
    sample: Sample, instruments: Instruments | None, found: Estimated, derivative: Derivative | None
) -> ReferenceSieve:
    sample = sample if instruments is None else instruments.one_for_each
    instrument_segments = sample.nobs
    if sample.indexed:  # more functions of an index would bring back the pull toward OLS
        instrument_segments = max(
            int(MAX_BIAS * math.sqrt(min(sample.concentration, sample.nobs))), 1
        )
    groups = [range(len(sample.regressors))] if found.groups is None else found.groups
    return ReferenceSieve(
        sample, groups, max(3, 1 + (derivative.order if derivative else 0)), instrument_segments
    )


def _noted(fit: Fit, note: str) -> Fit:
    return replace(fit, report=replace(fit.report, notes=(*fit.report.notes, note)))


def _linearised(sample: Sample, level: Level, found: Estimated) -> Sample:
    """The sample with an outcome whose mean, given the instruments, is about the quantile curve.

    A step moves the fit only so far, so it is first taken from a fit that has h's finer shape.
    """
    assert found.step is not None
    rows = sample.rows

    def with_outcome(y: Array) -> Sample:
        moments: Any = {"y_mean": float(rows.weights @ y / len(y)), "y_scale": float(y.std())}
        return sample.through(lambda part: replace(part, y=y[part.span]), **moments)

    fitted = found.curve.values(rows.X) + rows.controls @ found.controls
    u = rows.y - fitted
    working = with_outcome(fitted + np.clip(u, *np.quantile(u, [0.02, 0.98])))
    for _ in range(STEPS):
        coefficients = penalised_fit(working, level, working.y_mean, PRIOR)[0].coefficients
        fitted = working.y_mean + regressors_at(level, rows) @ coefficients
        working = with_outcome(fitted + found.step(rows.y - fitted))
    return working
