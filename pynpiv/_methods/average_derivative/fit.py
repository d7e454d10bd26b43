"""Runs an estimator on a sample, and puts its results in the form that `NPIVResult` takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pynpiv._bases.curves import Curve, LinearCurve
from pynpiv._bases.pairwise import Pairwise
from pynpiv._call import warn, warnings_so_far
from pynpiv._errors import ConvergenceWarning, DataError
from pynpiv._inference.bands import Band, Process
from pynpiv._inference.estimate import wald
from pynpiv._inference.plug_in import Average
from pynpiv._inference.scores import covariance_of_sum, error_of_mean
from pynpiv._instruments.strength import first_stage_strength, strength_facts
from pynpiv._methods.average_derivative import bootstrap
from pynpiv._methods.average_derivative.design import build_problem
from pynpiv._methods.average_derivative.estimators import (
    EFFICIENT,
    Solved,
    cross_fitted_scores,
    solve,
)
from pynpiv._methods.average_derivative.learners import Fitted, NeuralFit, SplineFit
from pynpiv._methods.average_derivative.problem import Problem
from pynpiv._methods.average_derivative.tuning import (
    AverageTuning,
    NeuralSieve,
    SplineSieve,
    groups_of,
)
from pynpiv._options import DEFAULT_DRAWS
from pynpiv._results.fit import Controls, Deferred, Fit, Report, Segments
from pynpiv._sample import Sample
from pynpiv._tuning.folds import folds, units
from pynpiv._tuning.variance import floored, neighbour_variance
from pynpiv._typing import Array, Derivative

#: Refits in the bootstrap of the estimate, unless `boot_num` says otherwise.
SPLINE_REFITS, NEURAL_REFITS = 999, 199
#: In simulation, cross-fitting with fewer rows to an instrument column than this undercovers.
ROWS_PER_COLUMN = 5


@dataclass(frozen=True)
class Request:
    estimator: str
    sieve: SplineSieve | NeuralSieve
    derivative: Derivative
    weight_function: Callable[[pd.DataFrame], Any] | None
    variance: str
    cross_fit: int | None
    bootstrap: bool
    boot_num: int | None
    n_jobs: int
    alpha: float

    @property
    def name(self) -> str:
        return self.estimator.upper() + ("-X" if self.cross_fit else "")


def estimate(sample: Sample, request: Request, rng: np.random.Generator) -> Fit:
    sieve, rows = request.sieve, sample.rows
    groups = groups_of(sieve, sample)
    # The Riesz terms are always on a spline basis, with the structure that the network has.
    spline = sieve if isinstance(sieve, SplineSieve) else SplineSieve(shrinkage=sieve.shrinkage)
    strength = first_stage_strength(sample)
    problem, basis = build_problem(
        sample, spline, groups, request.derivative, request.weight_function
    )
    start = _start(sample, request, groups, rng)
    variance = partial(_variance, request.variance)
    solved = solve(request.estimator, problem, start, variance)

    fits, scores = [solved.fitted], solved.d + solved.in_estimate * solved.u
    influence = solved.d + solved.in_influence * solved.u
    if request.cross_fit:
        fold = _folds(sample, request.cross_fit, problem.Q.shape[1], rng)
        scores, others = cross_fitted_scores(request.estimator, problem, start, variance, fold)
        fits, influence = fits + others, scores
    theta = sample.y_scale * float(problem.mean(scores))
    influence = sample.y_scale * problem.w * (influence - problem.mean(influence))
    average = wald(theta, error_of_mean(influence, rows.clusters), request.alpha)
    draws = np.empty(0)
    if request.bootstrap:
        statistic = partial(bootstrap.refitted, solved)
        if request.cross_fit:
            statistic = partial(bootstrap.reweighted, scores, problem.w)
        count = request.boot_num or (SPLINE_REFITS if sieve is spline else NEURAL_REFITS)
        seed = int(rng.integers(2**63))
        draws = sample.y_scale * bootstrap.draws(
            statistic, units(rows), count, request.n_jobs, seed
        )
        average = bootstrap.percentile_estimate(theta, draws, request.alpha)

    settled = all(item.settled for item in fits if isinstance(item, NeuralFit))
    if not settled:
        warn(
            "The network's loss was still falling when training stopped, so the estimate may be "
            "off. Raise max_steps in NeuralSieve.",
            ConvergenceWarning,
        )
    loss = solved.fitted.losses[-1] if isinstance(solved.fitted, NeuralFit) else ()
    K = problem.Q.shape[1]
    tuning = AverageTuning(request.name, sieve, basis.size, K, loss, settled, tuple(draws.tolist()))
    curve, controls = _in_user_units(sample, solved, basis)
    free, band, segments = None, None, Segments()
    if isinstance(curve, LinearCurve):
        free = curve
        band = Band((Process.gaussian(curve, request.boot_num or DEFAULT_DRAWS, rng),))
        segments = Segments(spline.degree, spline.knots + 1, spline.degree + 1, spline.knots + 1)
    return Fit(
        curve=curve,
        free=free,
        band=band,
        derivative=request.derivative,
        alpha=request.alpha,
        average=Deferred.of(Average(average, influence)),
        tuning=tuning,
        report=_report(request, tuning, strength),
        controls=controls,
        segments=segments,
    )


def _start(sample: Sample, request: Request, groups: list[list[int]], rng: Any) -> Fitted:
    sieve, rows = request.sieve, sample.rows
    if isinstance(sieve, SplineSieve):
        return SplineFit(np.empty(0))
    scalars = [group[0] for group in groups if len(group) == 1 and sieve.scalar == "spline"]
    shared = {i for i, _ in sample.exogenous if sieve.exogenous_splines}
    exogenous = [shared.intersection(group) for group in groups]
    curved, usual = set(scalars).union(*exogenous), SplineSieve()
    basis = Pairwise.of(
        sample.regressors, rows.X, rows.weights, usual.degree + 1, usual.knots, curved, exogenous
    )
    networks = [group for group in groups if group[0] not in scalars]
    ncontrols = len(sample.control_names)
    return NeuralFit.untrained(sieve, request.derivative, basis, networks, ncontrols, rng)


def _variance(method: str, problem: Problem, u: Array) -> Array:
    if method == "projection":
        return floored(problem.project(u**2), u, problem.w)
    return neighbour_variance(problem.W, u, problem.w)


def _folds(sample: Sample, count: int, K: int, rng: np.random.Generator) -> Array:
    if count > (sample.nclusters or sample.nobs):
        raise DataError(f"cross_fit={count} asks for more folds than there are clusters or rows.")
    fold = folds(sample.rows, count, rng)
    outside = sample.nobs - np.bincount(fold).max()
    if outside < K + 2:
        raise DataError(
            f"There are too few rows outside each fold for {K} instrument columns. Raise "
            "cross_fit, or leave it out."
        )
    if outside < ROWS_PER_COLUMN * K:
        warn(
            f"Each fold is fitted on {outside:,} rows for {K} instrument columns. With so few, a "
            "cross-fitted estimate is biased and its interval too short. Raise cross_fit, or "
            "leave it out."
        )
    return fold


def _in_user_units(sample: Sample, solved: Solved, basis: Pairwise) -> tuple[Curve, Controls]:
    """The curve and the controls' coefficients. A network borrows the spline's sandwich."""
    problem, fitted, scale, J = solved.criterion.problem, solved.fitted, sample.y_scale, basis.size
    scores = problem.Q * (scale * problem.w * solved.u / problem.n)[:, None]
    S = solved.criterion.S
    covariance = S @ covariance_of_sum(scores, sample.rows.clusters) @ S.T

    def restored(coefficients: Array) -> Array:
        return scale * coefficients + sample.y_mean * np.eye(1, len(coefficients))[0]

    curve: Curve
    if isinstance(fitted, NeuralFit):
        curve = replace(fitted.curve, scale=scale, coefficients=restored(fitted.curve.coefficients))
        return curve, Controls(scale * fitted.controls, covariance[J:, J:])
    assert isinstance(fitted, SplineFit)
    curve = LinearCurve(basis, restored(fitted.coefficients[:J]), covariance[:J, :J])
    return curve, Controls(scale * fitted.coefficients[J:], covariance[J:, J:])


def _report(request: Request, tuning: AverageTuning, strength: float | None) -> Report:
    sieve, notes = request.sieve, list(warnings_so_far())
    if isinstance(sieve, SplineSieve):
        kind = f"splines of degree {sieve.degree}, {sieve.knots} interior knots, J = {tuning.J}"
        notes.append("The bands for h ignore the bias from a small sieve and from shrinkage.")
    else:
        layers = " and ".join(map(str, sieve.hidden))
        kind = f"network of {layers} {sieve.activation} units, {len(tuning.loss)} steps"
        notes.append("A network has no covariance, so h has no standard errors or bands.")
    details = [("Sieve", kind), ("Shrinkage", f"{sieve.shrinkage:g}")]
    if sieve.linear:
        details.append(("Linear in", ", ".join(map(str, sieve.linear))))
    if sieve.additive:
        details.append(("Additive in", "; ".join(", ".join(map(str, g)) for g in sieve.additive)))
    details += [("Instrument basis", f"K = {tuning.K}"), *strength_facts(strength)]
    if request.estimator in EFFICIENT:
        details.append(("Conditional variance", request.variance))
    if request.weight_function is not None:
        details.append(("Weight function", "given"))
    if request.cross_fit:
        details.append(("Cross-fitting", f"{request.cross_fit} folds"))
    how = (
        f"bootstrap percentiles, {len(tuning.draws)} draws"
        if tuning.draws
        else "influence function"
    )
    details.append(("Interval", how))
    return Report("Average derivative", tuple(details), request.name, True, tuple(notes))
