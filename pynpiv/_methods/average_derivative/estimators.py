"""The four estimators. Each is the mean of d + m u, for its own multiplier m of the residual."""

from dataclasses import dataclass

import numpy as np

from pynpiv._methods.average_derivative.learners import Fitted
from pynpiv._methods.average_derivative.problem import AverageProblem, Criterion
from pynpiv._methods.average_derivative.variance import ConditionalVariance
from pynpiv._typing import Array

ESTIMATORS = ("op-osmd", "p-ismd", "is", "es")
EFFICIENT = ("op-osmd", "es")
SCORE_BASED = ("is", "es")


@dataclass(frozen=True, eq=False)
class AverageSolution:
    criterion: Criterion
    fitted: Fitted
    d: Array
    u: Array
    #: The multipliers of u in the estimate, and in its influence.
    in_estimate: Array
    in_influence: Array


def solve(
    estimator: str, problem: AverageProblem, start: Fitted, variance: ConditionalVariance
) -> AverageSolution:
    criterion = Criterion(problem, np.ones(problem.n))
    fitted = start.refit(criterion)
    Gamma = np.zeros(problem.n)
    has_own_score = estimator == "es" and variance.is_published
    if estimator in EFFICIENT:
        first_residuals = fitted.residuals(problem)
        Sigma = variance(problem, first_residuals)
        criterion = Criterion(problem, Sigma / problem.mean(Sigma))
        fitted = fitted.refit(criterion)
        if has_own_score:
            Sigma = variance.in_the_score(problem, first_residuals)
    d = fitted.slopes(problem)
    u = fitted.residuals(problem)
    if estimator in EFFICIENT and problem.mean(u**2) > 1e-18:  # an exact fit needs no correction
        Gamma = problem.project(problem.project((d - problem.mean(d)) * u) / Sigma)

    def gradient(m: Array) -> Array:
        """That of mean(d + m u) in the spline's coefficients."""
        return problem.mean(problem.dnu) - (problem.w * m) @ problem.nu / problem.n

    def with_riesz(m: Array) -> Array:
        """The multiplier of u in the influence of mean(d + m u)."""
        return m + criterion.riesz(gradient(m))

    if has_own_score:
        of_score = Criterion(problem, Sigma / problem.mean(Sigma))
        m = of_score.unprojected_riesz(gradient(-Gamma)) - Gamma
        return AverageSolution(criterion, fitted, d, u, m, m)
    in_estimate = with_riesz(-Gamma) if estimator in SCORE_BASED else -Gamma
    # For a score this second round is small: it is what shrinkage left of the first.
    in_influence = with_riesz(in_estimate)
    return AverageSolution(criterion, fitted, d, u, in_estimate, in_influence)


def cross_fitted(
    estimator: str,
    problem: AverageProblem,
    start: Fitted,
    variance: ConditionalVariance,
    fold: Array,
) -> tuple[Array, list[Fitted]]:
    """d + m u, with h and m from the other folds; m as a linear function of the instruments."""
    scores = np.empty(problem.n)
    fits = []
    for k in np.unique(fold):
        train = problem[fold != k]
        test = problem[fold == k]
        solved = solve(estimator, train, start, variance)
        root = np.sqrt(train.w)
        line = np.linalg.lstsq(root[:, None] * train.instruments, root * solved.in_estimate, 1e-6)
        # Beyond the training rows a spline can run away, so m is held to the range it had.
        m = np.clip(test.instruments @ line[0], solved.in_estimate.min(), solved.in_estimate.max())
        scores[fold == k] = solved.fitted.slopes(test) + m * solved.fitted.residuals(test)
        fits.append(solved.fitted)
    return scores, fits
