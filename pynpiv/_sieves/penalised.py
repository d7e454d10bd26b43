"""A lightly penalised spline fit, and the bias that its penalty may cause.

The penalty is the smallest that the data do not reject. So the allowance for bias is for the
roughest curves that could have gone unnoticed.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pynpiv._bases.roughness import Penalty, roughness
from pynpiv._linalg import eigen, inverse_root, simultaneous_diagonal
from pynpiv._sample import Sample, continuous
from pynpiv._sieves.level import Level
from pynpiv._sieves.scores import stacked_covariance
from pynpiv._sieves.sums import Sums, cross_products
from pynpiv._sieves.tsls import Solution
from pynpiv._tuning.plausible import PenaltySearch
from pynpiv._typing import Array

PENALTIES = np.logspace(-8, 12, 401)
#: A penalty is plausible if its log likelihood is within this of the best.
LIKELIHOOD_DROP = 2.5


class Prior(NamedTuple):
    """What is taken for granted of h. The numbers were set by simulation: see docs/bands.md."""

    penalty: Penalty
    #: As in `PenaltySearch`.
    undersmoothing: float
    #: The standard deviation of each orthonormal part of h, over the outcome's. If it is finite,
    #: the instruments need not determine even a polynomial.
    amplitude: float = math.inf


class PenalisedSieve(NamedTuple):
    """The fit that minimises the criterion of 2SLS plus c'(roughness + ridge)c."""

    solution: Solution
    #: The covariance of the coefficients' bias, if the penalty is a normal prior.
    bias: Array
    roughness: Array
    #: What bounds the amplitude of h.
    ridge: Array


def penalised_fit(sample: Sample, level: Level, offset: float, prior: Prior) -> PenalisedSieve:
    bounded = math.isfinite(prior.amplitude)
    J = level.Psi.size
    sums = cross_products(sample, [level], offset)[0]
    root_B = inverse_root(sums.BB)
    A = root_B.T @ sums.BPsi
    P = np.pad(roughness(level.Psi, prior.penalty), (0, len(sample.control_names)))
    squares = sums.gross_PsiPsi[:J, :J]
    size = np.trace(squares)
    P *= (unit := size / (np.trace(P) or 1.0))

    # In the coordinates U the criterion has curvature d and the penalty 1 - d, both diagonal.
    d, U = simultaneous_diagonal(A.T @ A, P)
    to_z = (root_B @ (A @ U)).T

    # The sandwich variance of each z, with the residuals of a smooth fit that is stable.
    informative = (d > 1e-10) & (d < 1 - 1e-10)
    measured = informative if informative.any() or not bounded else d > 1e-10
    pilot = _solution(level, offset, sums, U, to_z, np.ones(len(d)))
    pilot = replace(pilot, S=np.eye(len(U), len(d))[:, measured] @ to_z[measured])
    tuning = sample.for_variances() if bounded else sample  # it only sets the penalty
    noise = np.diag(stacked_covariance(tuning, [pilot]))[: len(d)][measured] / d[measured]
    noise *= sample.nobs / tuning.nobs
    sigma2 = max(float(noise.sum()) / max(len(noise), 1), (1e-12 * sample.y_scale) ** 2)
    z = to_z[informative] @ sums.By / np.sqrt(d[informative])
    # A direction that rests on a few rows has its own variance underestimated.
    noise = np.maximum(noise[informative[measured]], sigma2 / 4)
    penalty = _penalty(z, d[informative], noise, sigma2, prior.undersmoothing)
    ridge = np.zeros_like(P)
    if bounded:
        P *= penalty
        if len(axes := continuous(sample.regressors)) > 1:
            # A smooth regressor, or the lack of interactions, must not vouch for a rough one.
            root = U / np.sqrt(d + penalty * (1 - d))
            fit = root[:J], root.T @ (A.T @ (root_B.T @ sums.By))
            for j in axes:
                part = unit * roughness(level.Psi, prior.penalty, j)
                weight = _weight_alone(part, *fit, penalty, sigma2, prior)
                P[:J, :J] -= part * (penalty - weight)
        squares = squares + 1e-4 * size / J * np.eye(J)  # for cells without data
        ridge[:J, :J] = squares * sigma2 / (sample.nobs * (prior.amplitude * sample.y_scale) ** 2)
        d, U = simultaneous_diagonal(A.T @ A, P + ridge)
        penalty = 1.0
        to_z = (root_B @ (A @ U)).T

    curvature = d + penalty * (1 - d)
    solution = _solution(level, offset, sums, U, to_z, curvature)
    bias = U * np.sqrt(sigma2 * penalty * (1 - d)) / curvature
    return PenalisedSieve(solution, bias @ bias.T, penalty * P, ridge)


def _solution(
    level: Level, offset: float, sums: Sums, U: Array, to_z: Array, curvature: Array
) -> Solution:
    S = (U / curvature) @ to_z
    c = S @ sums.By
    A = np.linalg.pinv(U / np.sqrt(curvature), 1e-13)
    return Solution(level, offset, sums, c, S, A, A @ c, len(curvature), np.empty(0))


def _penalty(z: Array, d: Array, noise: Array, sigma2: float, undersmoothing: float) -> float:
    """The lightest plausible penalty, as a prior variance sigma2 / penalty of h's rough parts."""
    variance = noise + sigma2 * d / (PENALTIES[:, None] * (1 - d))
    likelihood = -0.5 * (np.log(variance / sigma2) + z**2 / variance).sum(axis=1)
    return PenaltySearch(PENALTIES, LIKELIHOOD_DROP, undersmoothing).lightest(likelihood)


def _weight_alone(
    part: Array, root: Array, z: Array, pooled: float, sigma2: float, prior: Prior
) -> float:
    """The weight that one part of the penalty would get alone, if less than the pooled one.

    Under that, the coefficients are `root @ z`, with the covariance `sigma2 * root @ root.T`.
    """
    values, vectors = eigen(root.T @ part @ root)
    # Each direction's precision is 1 / values: the pooled penalty, and the rest from the data.
    informative = (values > 1e-9 * values[-1]) & (pooled * values < 1 - 1e-9) & (values > 0)
    if not informative.any():
        return pooled
    precision = 1 / values[informative] - pooled
    free = z @ vectors[:, informative] / np.sqrt(values[informative] * precision)
    noise = np.full(len(free), sigma2)
    part_weight = _penalty(free, precision / (1 + precision), noise, sigma2, prior.undersmoothing)
    return min(part_weight, pooled)
