"""Kernel VMM for a curve: the mean or a quantile of Y given the instruments is h(X)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from pynpiv._gmm.moments import Moments, minimise
from pynpiv._linalg import orthonormal, simultaneous_diagonal
from pynpiv._sample import Rows
from pynpiv._tuning.cross_validation import GROUPS, PenaltyPath, cross_validate, ridge_path
from pynpiv._tuning.folds import folds
from pynpiv._typing import Array


@dataclass(frozen=True)
class Loss:
    """rho as a function of u = Y - h(X): u itself, or p less a smoothed step, rescaled."""

    quantile: float | None
    bandwidth: float = 1.0

    def rho(self, u: Array) -> Array:
        if self.quantile is None:
            return u
        return (self.quantile - ndtr(-u / self.bandwidth)) / self.spread

    def slope(self, u: Array) -> Array:
        if self.quantile is None:
            return np.ones_like(u)
        density = np.exp(-0.5 * (u / self.bandwidth) ** 2) / (self.bandwidth * np.sqrt(2 * np.pi))
        return density / self.spread

    @property
    def spread(self) -> float:
        assert self.quantile is not None
        return float(np.sqrt(self.quantile * (1 - self.quantile)))

    def fitted_to(self, u: Array, rate: float) -> "Loss":
        """The bandwidth n^-rate times a robust scale of the residuals."""
        lower, upper = np.quantile(u, [0.25, 0.75])
        scale = (upper - lower) / 1.349 or float(np.std(u))
        return replace(self, bandwidth=max(scale, 1e-6) * len(u) ** -rate)


#: The step is smoothed over n^(-1/3), whose bias is below the noise. Its slope, a density, is
#: estimated at the wider n^(-1/5).
STEP_RATE, DENSITY_RATE = 1 / 3, 1 / 5
#: n times the penalty that allows coefficients of about two standard deviations of Y.
LIGHT_PENALTY = 0.3


@dataclass(frozen=True, eq=False)
class Problem:
    rows: Rows
    #: The outcome, standardised.
    y: Array
    #: The basis and then the controls, and which of these columns the penalty falls on.
    H: Array
    penalised: Array
    moments: Moments
    regularization: float
    optimal: bool

    def whitener(self, loss: Loss, u: Array) -> Array:
        if loss.quantile is not None:  # the variance of the step is known
            return self.moments.whitener(np.ones((len(u), 1)), self.regularization)
        rho = u if self.optimal else np.full_like(u, self.moments.size(u))
        return self.moments.whitener(np.maximum(np.abs(rho), 1e-9)[:, None], self.regularization)

    def jacobian(self, loss: Loss, u: Array) -> Array:
        return self.moments((loss.slope(u)[:, None] * self.H)[:, None])

    def loadings(self, loss: Loss, u: Array, penalty: float) -> Array:
        """The coefficients' error is this matrix times the moments of rho."""
        A = self.whitener(loss, u)
        G = A @ self.jacobian(loss.fitted_to(u, DENSITY_RATE), u)
        U = simultaneous_diagonal(G.T @ G, penalty * np.diag(self.penalised))[1]
        return U @ (G @ U).T @ A


@dataclass(frozen=True, eq=False)
class Solved:
    coefficients: Array
    loss: Loss
    penalty: float
    path: PenaltyPath | None
    converged: bool


def solve(
    problem: Problem, quantile: float | None, penalty: float | None, rng: np.random.Generator
) -> Solved:
    y, H, n = problem.y, problem.H, len(problem.y)
    R, mean = np.diag(problem.penalised), Loss(None)

    def ridge(outcome: Array, A: Array, penalty: float) -> Array:
        M = A @ problem.moments(np.column_stack([H, outcome])[:, None])
        return ridge_path(M[:, :-1], M[:, -1], R, np.array([penalty]))[:, 0]

    # The prior: a kernel two-stage least squares fit. For a quantile, of the clipped outcome.
    pilot = penalty or 1 / n
    outcome = y if quantile is None else np.clip(y, *np.quantile(y, [0.01, 0.99]))
    c = np.zeros(H.shape[1])
    for _ in range(2):
        c = ridge(outcome, replace(problem, optimal=False).whitener(mean, outcome - H @ c), pilot)
    loss, converged = mean, True
    if quantile is not None:
        c[0] += np.quantile(y - H @ c, quantile)
        loss = Loss(quantile).fitted_to(y - H @ c, DENSITY_RATE)
        c = _quantile_fit(problem, loss, pilot, c)[0]

    path = None
    if penalty is None:
        path = _penalty_path(problem, loss, c, rng)
        penalty = path.penalties[int(path.mean.argmin())]
    if quantile is None:
        for _ in range(2):
            c = ridge(y, problem.whitener(mean, y - H @ c), penalty)
    else:
        for rate in (DENSITY_RATE, STEP_RATE):
            loss = loss.fitted_to(y - H @ c, rate)
            c, converged = _quantile_fit(problem, loss, penalty, c)
    return Solved(c, loss, penalty, path, converged)


def undersmoothed(problem: Problem, solved: Solved) -> tuple[Problem, Array, float]:
    """The problem, coefficients and penalty of the mean's fit whose derivative is averaged.

    The penalty that suits the curve pulls it toward a line, whose slope is not the average one.
    And weights taken from the residuals make the sandwich too small, so these are constant.
    """
    problem, c = replace(problem, optimal=False), solved.coefficients
    penalty = min(solved.penalty, LIGHT_PENALTY / len(problem.y))
    loadings = problem.loadings(solved.loss, problem.y - problem.H @ c, penalty)
    return problem, loadings @ problem.moments(problem.y[:, None]), penalty


def quantile_step(quantile: float, rows: Rows, Z: Array, u: Array) -> Array:
    """Newton's step for each row: its rho over the density at the curve, given the instruments Z.

    The row's own kernel weight would not do: a fine fit would take its noise for signal.
    """
    shift = np.quantile(u, quantile)
    u, Z = u - shift, np.clip(Z, -2.5, 2.5)
    unit = float(np.abs(u).mean()) or 1.0
    u, loss = u / unit, Loss(quantile)
    slopes = loss.fitted_to(u, DENSITY_RATE).slope(u)
    Q = orthonormal(np.column_stack([np.ones(len(u)), Z, Z**2]), rows.weights)
    density = Q @ ((rows.weights * slopes) @ Q / len(u))
    density = np.maximum(density, np.average(slopes, weights=rows.weights) / 3)
    return shift + unit * loss.fitted_to(u, STEP_RATE).rho(u) / density


def _quantile_fit(problem: Problem, loss: Loss, penalty: float, start: Array) -> tuple[Array, bool]:
    y, H = problem.y, problem.H
    A, root = problem.whitener(loss, y), np.sqrt(penalty * problem.penalised)
    return minimise(
        lambda c: np.append(A @ problem.moments(loss.rho(y - H @ c)[:, None]), root * c),
        lambda c: np.vstack([-A @ problem.jacobian(loss, y - H @ c), np.diag(root)]),
        start,
    )


def _penalty_path(problem: Problem, loss: Loss, c: Array, rng: np.random.Generator) -> PenaltyPath:
    """Held-out MMR, for the residual's tangent at the prior; for the mean, that is exact."""
    rows, F, n = problem.rows, problem.moments.F, len(problem.y)
    u = problem.y - problem.H @ c
    slope = loss.slope(u)
    group = folds(rows, GROUPS, rng)
    moments = []
    for g in range(group.max() + 1):
        own = group == g
        H = slope[own, None] * problem.H[own]
        columns = np.column_stack([H, loss.rho(u[own]) + H @ c])
        moments.append((F[own].T * rows.weights[own]) @ columns / n)
    shares = np.bincount(group, rows.weights) / n
    R, A = np.diag(problem.penalised), problem.whitener(loss, u)
    # The criterion is a chi-squared over n, so these allow coefficients of 0.03 to 10 sd of Y.
    return cross_validate(np.array(moments), shares, R, np.logspace(-2, 3, 21) / n, rng, A)
