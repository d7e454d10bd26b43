"""Kernel VMM for a curve: the mean or a quantile of Y given the instruments is h(X)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from pynpiv._gmm.moments import minimise
from pynpiv._linalg import orthonormal, ridge_path, scaled_inverse_root, slices
from pynpiv._methods.vmm.problem import KernelProblem, Residuals
from pynpiv._sample import Columns, Rows
from pynpiv._tuning.cross_validation import GROUPS, PenaltyPath, cross_validate
from pynpiv._tuning.folds import Groups
from pynpiv._typing import Array


@dataclass(frozen=True)
class Loss:
    """rho as a function of u = Y - h(X): u itself, or p less a smoothed step, rescaled."""

    quantile: float | None
    bandwidth: float = 1.0

    def rho(self, u: Array) -> Array:
        if self.quantile is None:
            return u
        return (self.quantile - ndtr(-u / self.bandwidth)) / self.sd

    def slope(self, u: Array) -> Array:
        if self.quantile is None:
            return np.ones_like(u)
        density = np.exp(-0.5 * (u / self.bandwidth) ** 2) / (self.bandwidth * np.sqrt(2 * np.pi))
        return density / self.sd

    @property
    def sd(self) -> float:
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


def whitener(problem: KernelProblem, loss: Loss, u: Residuals) -> Array:
    return problem.whitener(u if loss.quantile is None else None)  # a step's variance is known


def loadings(problem: KernelProblem, loss: Loss, u: Residuals, penalty: float) -> Array:
    """The coefficients' error is this matrix times the moments of rho."""
    A = whitener(problem, loss, u)
    jacobian = problem.gram[: problem.K, problem.K : -1]
    if loss.quantile is not None:
        values = u.at(problem.sample.rows)
        jacobian = _jacobian(problem, loss.fitted_to(values, DENSITY_RATE), values)
    G = A @ jacobian
    U = scaled_inverse_root(G.T @ G + penalty * np.diag(problem.penalised))
    return U @ (G @ U).T @ A


def _jacobian(problem: KernelProblem, loss: Loss, u: Array) -> Array:
    return problem.moments((loss.slope(u)[:, None] * problem.H)[:, None])


@dataclass(frozen=True, eq=False)
class KernelSolution:
    coefficients: Array
    loss: Loss
    penalty: float
    path: PenaltyPath | None
    converged: bool


def solve(
    problem: KernelProblem, quantile: float | None, penalty: float | None, rng: np.random.Generator
) -> KernelSolution:
    K = problem.K
    pilot = penalty or 1 / problem.sample.nobs
    loss = Loss(None)
    converged = True
    path = None
    # The prior: a kernel two-stage least squares fit. For a quantile, of the clipped outcome.
    prior = replace(problem, optimal=False)
    if quantile is not None:
        y = problem.y
        prior = prior.with_outcome(np.clip(y, *np.quantile(y, [0.01, 0.99])))
    c = _ridge(prior, np.zeros(len(problem.gram) - K - 1), pilot)
    if quantile is not None:
        c[0] += np.quantile(y - problem.H @ c, quantile)
        loss = Loss(quantile).fitted_to(y - problem.H @ c, DENSITY_RATE)
        c = _quantile_fit(problem, loss, pilot, c)[0]

    if penalty is None:
        path = _penalty_path(problem, loss, c, rng)
        penalty = path.penalties[int(path.mean.argmin())]
    if quantile is None:
        c = _ridge(problem, c, penalty)
    else:
        for rate in (DENSITY_RATE, STEP_RATE):
            loss = loss.fitted_to(y - problem.H @ c, rate)
            c, converged = _quantile_fit(problem, loss, penalty, c)
    return KernelSolution(c, loss, penalty, path, converged)


def _ridge(problem: KernelProblem, c: Array, penalty: float) -> Array:
    """Two steps for the mean, each weighted by the residuals of the one before."""
    for _ in range(2):
        M = problem.whitener(problem.residuals(c)) @ problem.gram[: problem.K, problem.K :]
        c = ridge_path(M.T @ M, problem.penalised, np.array([penalty]))[:, 0]
    return c


def quantile_step(quantile: float, rows: Rows, Z: Array, u: Array) -> Array:
    """Newton's step for each row: its rho over the density at the curve, given the instruments Z.

    The row's own kernel weight would not do: a fine fit would take its noise for signal.
    """
    shift = np.quantile(u, quantile)
    u = u - shift
    Z = np.clip(Z, -2.5, 2.5)
    unit = float(np.abs(u).mean()) or 1.0
    u = u / unit
    loss = Loss(quantile)
    slopes = loss.fitted_to(u, DENSITY_RATE).slope(u)
    Q = orthonormal(np.column_stack([np.ones(len(u)), Z, Z**2]), rows.weights)
    density = Q @ ((rows.weights * slopes) @ Q / len(u))
    density = np.maximum(density, np.average(slopes, weights=rows.weights) / 3)
    return shift + unit * loss.fitted_to(u, STEP_RATE).rho(u) / density


def _quantile_fit(
    problem: KernelProblem, loss: Loss, penalty: float, start: Array
) -> tuple[Array, bool]:
    y = problem.y
    H = problem.H
    A = problem.whitener(None)
    root = np.sqrt(penalty * problem.penalised)
    return minimise(
        lambda c: np.append(A @ problem.moments(loss.rho(y - H @ c)[:, None]), root * c),
        lambda c: np.vstack([-A @ _jacobian(problem, loss, y - H @ c), np.diag(root)]),
        start,
    )


def _penalty_path(
    problem: KernelProblem, loss: Loss, c: Array, rng: np.random.Generator
) -> PenaltyPath:
    """Held-out MMR, for the residual's tangent at the prior; for the mean, that is exact."""
    sample = problem.sample
    n = problem.sample.nobs
    groups = Groups.drawn(sample, GROUPS, rng)
    work = partial(_by_group, problem.columns, problem.K, loss, c, groups)
    moments, weights = sample.total(work, "Cross-validation", problem.width)
    A = whitener(problem, loss, problem.residuals(c))
    # The criterion is a chi-squared over n, so these allow coefficients of 0.03 to 10 sd of Y.
    penalties = np.logspace(-2, 3, 21) / n
    return cross_validate(moments / n, weights / n, problem.penalised, penalties, rng, A)


def _by_group(
    columns: Columns, K: int, loss: Loss, c: Array, groups: Groups, rows: Rows
) -> tuple[Array, Array]:
    group = groups.of(rows).astype(np.uint8)
    order = np.argsort(group, kind="stable")
    F, tangent = np.split(columns(rows).T.take(order, axis=1), [K])
    if loss.quantile is not None:
        u = tangent[-1] - c @ tangent[:-1]
        tangent[:-1] *= loss.slope(u)
        tangent[-1] = loss.rho(u) + c @ tangent[:-1]
    tangent *= rows.weights[order]
    runs = slices(np.bincount(group, minlength=groups.size))
    sums = [F[:, run] @ tangent[:, run].T for run in runs]
    return np.stack(sums, axis=1), np.bincount(group, rows.weights, groups.size)
