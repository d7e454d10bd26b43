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
from pynpiv._inference.reference_fit import ReferenceFit
from pynpiv._instruments.choice import MAX_BIAS, Instruments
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
#: The degree of its splines. The penalty leaves alone the polynomials of a lower one.
DEGREE = 3
#: The steps that linearise a quantile curve's outcome.
NEWTON_STEPS = 2
#: The correlation of the errors at which the reference's bias toward OLS is reckoned.
USUAL_ENDOGENEITY = 0.3


def fit_reference(
    sample: Sample,
    instruments: Instruments | None,
    method: Method,
    method_fit: Callable[[], Estimated],
    degree: int = DEGREE,
) -> ReferenceFit:
    """Fit the reference on a sample with one numeric instrument for each endogenous column.

    The method's own fit is asked for only if the curve is a quantile's.
    """
    segments = sample.nobs
    if sample.indexed:  # more functions of an index would bring back the bias toward OLS
        segments = max(int(MAX_BIAS * math.sqrt(min(sample.concentration, sample.nobs))), 1)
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
    pull = _pull(scores.S.shape[1] - len(sample.control_names), instruments)
    return ReferenceFit(
        sample=sample,
        curve=curve,
        scores=scores,
        bias=bias,
        # Where the penalty binds, many instruments let the bends of OLS pass for those of h.
        polynomial_bias=min(pull, 1.0) * bias,
        degree=DEGREE - 1,
        is_complete=is_complete,
        pull=pull,
        against_a_line=for_a_line,
    )


def _pull(K: int, instruments: Instruments | None) -> float:
    """Nagar's (1959) bias toward OLS, which is rho K / mu standard errors.

    K is the number of the instruments' functions, mu^2 their concentration parameter, and rho the
    correlation of the errors.
    """
    return USUAL_ENDOGENEITY * K / math.sqrt(instruments.concentration) if instruments else 0.0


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
