"""Fits the reference, on the sample and with the structure that a method has."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pynpiv._bases.curves import LinearCurve
from pynpiv._bases.roughness import top_derivative
from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.estimands import Slope
from pynpiv._inference.reference_fit import ReferenceFit
from pynpiv._instruments.choice import MAX_BIAS
from pynpiv._pipeline.method import Estimated, Method
from pynpiv._sample import Sample
from pynpiv._sieves.against_a_line import fit_against_a_line
from pynpiv._sieves.fine_sieve import FineSieve
from pynpiv._sieves.level import Level
from pynpiv._sieves.penalised import Prior, penalised_fit
from pynpiv._sieves.scores import scores_of
from pynpiv._sieves.sums import regressors_at
from pynpiv._typing import Array

PRIOR = Prior(top_derivative, undersmoothing=30.0, amplitude=1.0)
#: The degree of the polynomials that this penalty leaves alone.
FREE_DEGREE = 2
#: The steps that linearise a quantile curve's outcome.
NEWTON_STEPS = 2
#: The correlation of the errors at which the reference's bias toward OLS is reckoned.
USUAL_ENDOGENEITY = 0.3


def within_cubic(slope: Slope | None) -> Slope | None:
    """The average that was asked for, or the plain slope if that needs more than a cubic."""
    return Slope(slope.column) if slope and slope.order > FREE_DEGREE else slope


def fit_reference(
    sample: Sample, method: Method, slope: Slope | None, method_fit: Callable[[], Estimated]
) -> ReferenceFit:
    """Fit the reference on a sample with one numeric instrument for each endogenous column.

    It is cubic, unless the slope is of a higher order than that can show. The method's own fit
    is asked for only if the curve is a quantile's.
    """
    segments = sample.nobs
    if sample.indexed:  # more functions of an index would bring back the bias toward OLS
        segments = max(int(MAX_BIAS * math.sqrt(min(sample.concentration, sample.nobs))), 1)
    degree = max(3, slope.order + 1 if slope else 0)
    level, is_complete = FineSieve(sample, method.groups(sample), degree, segments).level()
    if step := method.newton_step(sample):
        sample = _linearised(sample, level, method_fit(), step)
    fit = penalised_fit(sample, level, sample.y_mean, PRIOR)
    J = level.Psi.size
    solution = fit.solution
    scores = scores_of(solution)
    c = solution.spline_part(solution.coefficients)
    covariance, for_a_line = sample.together(
        partial(covariance_of, sample, scores),
        partial(fit_against_a_line, sample, fit, PRIOR.undersmoothing),
    )
    curve = LinearCurve(level.Psi, c, covariance[:J, :J])
    bias = fit.bias[:J, :J]
    return ReferenceFit(
        sample=sample,
        curve=curve,
        scores=scores,
        bias=bias,
        polynomial_bias=np.zeros_like(bias),
        degree=FREE_DEGREE,
        is_complete=is_complete,
        against_a_line=for_a_line,
    )


def pulled(reference: ReferenceFit, concentration: float) -> ReferenceFit:
    """The reference with Nagar's bias toward OLS, which is rho K / mu standard errors.

    K is the number of its instruments' functions, mu^2 their concentration parameter, and rho the
    correlation of the errors.
    """
    K = reference.scores.S.shape[1] - len(reference.sample.control_names)
    pull = USUAL_ENDOGENEITY * K / math.sqrt(max(concentration, 1.0))
    # Where the penalty binds, many instruments let the bends of OLS pass for those of h.
    return replace(reference, pull=pull, polynomial_bias=min(pull, 1.0) * reference.bias)


def _linearised(
    sample: Sample, level: Level, start: Estimated, step: Callable[[Array], Array]
) -> Sample:
    """The sample with an outcome whose mean, given the instruments, is about the quantile curve.

    A step moves the fit only so far, so it is first taken from a fit that has h's finer shape.
    """
    rows = sample.rows

    def with_outcome(y: Array) -> Sample:
        moments: Any = {"y_mean": float(rows.weights @ y / len(y)), "y_scale": float(y.std())}
        return sample.through(lambda part: replace(part, y=y[part.span]), **moments)

    fitted = start.curve.values(rows.X) + rows.controls @ start.controls.coefficients
    u = rows.y - fitted
    working = with_outcome(fitted + np.clip(u, *np.quantile(u, [0.02, 0.98])))
    for _ in range(NEWTON_STEPS):
        coefficients = penalised_fit(working, level, working.y_mean, PRIOR).solution.coefficients
        fitted = working.y_mean + regressors_at(level, rows) @ coefficients
        working = with_outcome(fitted + step(rows.y - fitted))
    return working
