"""The curves that the data do not rule out: a lightly penalised fine fit, and its error.

The penalty is the smallest that the data do not reject. So the allowance for bias is for the
roughest curves that could have gone unnoticed.
"""

from dataclasses import replace

import numpy as np

from pynpiv._bases.roughness import roughness
from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.scores import Scores
from pynpiv._linalg import inverse_root, simultaneous_diagonal
from pynpiv._sample import Sample
from pynpiv._sieves.level import Level
from pynpiv._sieves.scores import scores_of, stacked_covariance
from pynpiv._sieves.sums import Sums, cross_products
from pynpiv._sieves.tsls import Solution
from pynpiv._typing import Array

# These two were set by simulation; docs/bands.md says on what.
#: A penalty is plausible if its log likelihood is within this of the best.
LIKELIHOOD_DROP = 2.5
#: The penalty is at least this many times below the likeliest, for curves rough only in places.
UNDERSMOOTHING = 100.0


def plausible_fit(sample: Sample, level: Level, offset: float) -> tuple[Solution, Scores, Array]:
    """The fit, its scores, and its covariance with the allowance for bias."""
    J, sums = level.Psi.size, cross_products(sample, [level], offset)[0]
    root_B = inverse_root(sums.BB)
    A = root_B.T @ sums.BPsi
    P = np.pad(roughness(level.Psi), (0, len(sample.control_names)))
    size = np.trace(sums.PsiPsi[:J, :J])
    if sample.effects is not None and sums.effects is not None:  # as it is with dummies
        size += np.sum(sums.effects[1] * (sample.effects.gram @ sums.effects[1]))
    P *= size / np.trace(P)

    # In the coordinates U the criterion has curvature d and the penalty 1 - d, both diagonal.
    d, U = simultaneous_diagonal(A.T @ A, P)
    to_z = (root_B @ (A @ U)).T

    # The sandwich variance of each z, with the residuals of a smooth fit that is stable.
    telling = (d > 1e-10) & (d < 1 - 1e-10)
    pilot = _solution(level, offset, sums, U, to_z, np.ones(len(d)))
    pilot = replace(pilot, S=np.eye(len(U), len(d))[:, telling] @ to_z[telling])
    noise = np.diag(stacked_covariance(sample, [pilot]))[: len(d)][telling] / d[telling]
    sigma2 = max(float(noise.sum()) / max(len(noise), 1), (1e-12 * sample.y_scale) ** 2)
    z = to_z[telling] @ sums.By / np.sqrt(d[telling])
    # A direction that rests on a few rows has its own variance underestimated.
    penalty = _penalty(z, d[telling], np.maximum(noise, sigma2 / 4), sigma2)

    curvature = d + penalty * (1 - d)
    solution = _solution(level, offset, sums, U, to_z, curvature)
    bias = U * np.sqrt(sigma2 * penalty * (1 - d)) / curvature
    scores = scores_of(solution)
    return solution, scores, covariance_of(sample, scores) + bias @ bias.T


def _solution(
    level: Level, offset: float, sums: Sums, U: Array, to_z: Array, curvature: Array
) -> Solution:
    S = (U / curvature) @ to_z
    c, criterion = S @ sums.By, np.linalg.pinv(U / np.sqrt(curvature), 1e-13)
    ranks = len(curvature), np.empty(0)
    return Solution(
        level, offset, c, S, criterion, criterion @ c, sums.PsiPsi, *ranks, sums.effects
    )


def _penalty(z: Array, d: Array, noise: Array, sigma2: float) -> float:
    """Take the jumps for independent normals of variance sigma2 / penalty, and bound that."""
    penalties = np.logspace(-8, 12, 401)
    variance = noise + sigma2 * d / (penalties[:, None] * (1 - d))
    likelihood = -0.5 * (np.log(variance / sigma2) + z**2 / variance).sum(axis=1)
    plausible = penalties[np.argmax(likelihood >= likelihood.max() - LIKELIHOOD_DROP)]
    return float(min(plausible, penalties[likelihood.argmax()] / UNDERSMOOTHING))
