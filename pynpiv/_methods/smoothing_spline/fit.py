"""Runs the smoothing spline on a sample, and puts it in the form that `NPIVResult` takes."""

from dataclasses import dataclass, replace

import numpy as np

from pynpiv._bases.coordinates import Coordinates, instrument_coordinates, spread_rows
from pynpiv._bases.curves import LinearCurve
from pynpiv._call import warn, warnings_so_far
from pynpiv._errors import WeakInstrumentWarning
from pynpiv._frames.chunks import add_up
from pynpiv._inference.bands import Band, Process
from pynpiv._inference.plug_in import average_of
from pynpiv._inference.scores import finished, partial_covariance
from pynpiv._instruments.strength import first_stage_strength, strength_facts
from pynpiv._methods.smoothing_spline import solvers
from pynpiv._methods.smoothing_spline.monotone import tilts
from pynpiv._methods.smoothing_spline.problem import KERNELS, Problem
from pynpiv._methods.smoothing_spline.tuning import SmoothingTuning, chosen_penalty, penalty_path
from pynpiv._results.fit import Controls, Deferred, Fit, Report
from pynpiv._sample import Sample
from pynpiv._typing import Array, Derivative

#: Up to this many rows, `solver="auto"` is exact.
AUTO_EXACT_ROWS = 500


@dataclass(frozen=True)
class Request:
    penalty: float | None
    kernel: str
    solver: str
    monotone: int
    derivative: Derivative
    alpha: float
    boot_num: int


def estimate(sample: Sample, request: Request, rng: np.random.Generator) -> Fit:
    rows = sample.rows
    strength = first_stage_strength(sample)
    x_scale = float(Coordinates.of(sample.regressors, rows.X, rows.weights).scale[0])
    y = rows.y - sample.y_mean
    problem = Problem(rows, y, instrument_coordinates(sample), x_scale, request.kernel)
    if sample.endogenous:
        _warn_if_isolated(problem)
    # Separate streams, so that giving the chosen penalty reproduces the bands too.
    splitting, drawing = rng.spawn(2)
    path, penalty = None, request.penalty
    if penalty is None:
        path = penalty_path(problem, splitting)
        penalty = chosen_penalty(path)
    exact = request.solver == "exact" or (request.solver == "auto" and len(y) <= AUTO_EXACT_ROWS)
    smoother = (solvers.exact if exact else solvers.low_rank)(problem, penalty)

    basis, J = smoother.basis, smoother.basis.size
    unconstrained = coefficients = smoother.apply(y)
    u = y - basis.matrix(rows.X) @ coefficients[:J] - rows.controls @ coefficients[J:]
    covariance = _covariance(smoother, u)
    curve = free = LinearCurve(basis, coefficients[:J] + sample.y_mean, covariance[:J, :J])
    slopes = basis.matrix(rows.X, request.derivative)
    F = slopes.column_sums(rows.weights)
    correction = smoother.transposed(F[:, None])[:, 0] * u
    average = average_of(rows, slopes @ coefficients[:J], correction, request.alpha)

    q = tilts(smoother, request.monotone) if request.monotone else np.ones(1)
    if (q != 1).any():
        coefficients = smoother.apply(q * y)
        curve = replace(free, coefficients=coefficients[:J] + sample.y_mean)
        average = average.moved_to(float(F @ coefficients[:J]) / len(y))
    reweighting = float(1 - np.mean(rows.weights * np.sqrt(q))) if curve is not free else 0.0
    solver = "exact" if exact else "low-rank"
    tuning = SmoothingTuning(penalty, request.kernel, solver, reweighting, path)
    return Fit(
        curve=curve,
        free=free,
        band=Band((Process.gaussian(free, request.boot_num, drawing),)),
        derivative=request.derivative,
        alpha=request.alpha,
        average=Deferred.of(average),
        tuning=tuning,
        report=_report(request, tuning, strength),
        controls=Controls(coefficients[J:], covariance[J:, J:], unconstrained[J:]),
    )


def _covariance(smoother: solvers.Smoother, u: Array) -> Array:
    rows = smoother.problem.rows
    parts = (
        partial_covariance(
            (sections @ smoother.G) * (rows.weights * u)[at, None], rows[at].clusters
        )
        for at, sections in smoother.chunks()
    )
    return finished(add_up(parts))


def _warn_if_isolated(problem: Problem) -> None:
    """In many dimensions each row is its own only neighbour, and Omega is the identity."""
    Z = spread_rows(problem.Z, 400)
    kernel = KERNELS[problem.kernel][0](Z, Z)
    neighbours = (kernel.sum() - len(Z)) / (len(Z) * (len(Z) - 1)) * len(problem.y)
    if len(Z) == min(400, len(problem.y)) and neighbours < 5:
        warn(
            f"With {Z.shape[1]} instruments and controls, rows have almost no neighbours under the "
            "kernel, so the fit is close to OLS. Use fewer of them, or npiv() with controls.",
            WeakInstrumentWarning,
        )


def _report(request: Request, tuning: SmoothingTuning, strength: float | None) -> Report:
    how = "given" if request.penalty else "by repeated cross-validation"
    details = [
        ("Curve", f"natural cubic spline, {tuning.solver} solver"),
        ("Kernel", tuning.kernel),
        ("Penalty", f"{tuning.penalty:.3g} ({how})"),
        *strength_facts(strength),
    ]
    if request.monotone:
        effect = f"reweighting {tuning.reweighting:.2g}" if tuning.reweighting else "not binding"
        details.append(
            ("Constraint", f"{'in' if request.monotone > 0 else 'de'}creasing, {effect}")
        )
    details.append(("Bootstrap", f"{request.boot_num} draws, from the covariance of the scores"))
    note = (
        "Standard errors and bands take the penalty as given and ignore smoothing bias, so they "
        'can cover less than stated. npiv(band="robust") allows for bias.'
    )
    return Report("Smoothing-spline IV", tuple(details), notes=(*warnings_so_far(), note))
