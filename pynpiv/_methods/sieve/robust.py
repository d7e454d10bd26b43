"""The robust band: a lightly penalised fine fit, with an allowance for what it smooths away.

The penalty is the smallest that the data do not reject. So the allowance is for the roughest
curves that could have gone unnoticed, where the data-driven J assumes that none did.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pynpiv._bases.curves import LinearCurve
from pynpiv._bases.roughness import roughness
from pynpiv._inference.bands import Band, Process
from pynpiv._inference.covariance import covariance_of, degrees_of_freedom
from pynpiv._linalg import inverse_root, simultaneous_diagonal
from pynpiv._methods.sieve.conventions import Conventions
from pynpiv._methods.sieve.selection import Selection, candidate
from pynpiv._methods.sieve.spec import MAX_COLUMNS, Sieve
from pynpiv._sample import continuous
from pynpiv._sieves.level import Level
from pynpiv._sieves.scores import scores_of, stacked_covariance
from pynpiv._sieves.sums import cross_products
from pynpiv._sieves.tsls import Solution
from pynpiv._typing import Array

# These two were set by simulation; docs/bands.md says on what.
#: A penalty is plausible if its log likelihood is within this of the best.
LIKELIHOOD_DROP = 2.5
#: The penalty is at least this many times below the likeliest, for curves rough only in places.
UNDERSMOOTHING = 100.0


def robust_process(sieve: Sieve, selection: Selection, rules: Conventions) -> Process | None:
    """The robust fit that goes with a data-driven one, if there is anything finer."""
    robust = selection.choice and robust_selection(sieve, selection, rules)
    return robust.band.processes[0] if robust else None


def robust_selection(sieve: Sieve, selection: Selection, rules: Conventions) -> Selection | None:
    sample, offset = sieve.sample, selection.solution.offset
    level = _fine_level(sieve, selection.solution.level)
    if level is None:
        return None
    J = level.Psi.size
    sums = cross_products(sample, [level], offset)[0]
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

    def penalised(penalty: float) -> Solution:
        curvature = d + penalty * (1 - d)
        S = (U / curvature) @ to_z
        criterion = np.linalg.pinv(U / np.sqrt(curvature), 1e-13)
        c = S @ sums.By
        parts: Any = {"S": S, "A": criterion, "b": criterion @ c, "effects": sums.effects}
        return replace(selection.solution, level=level, coefficients=c, **parts)

    # The sandwich variance of each z, with the residuals of a smooth fit that is stable.
    telling = (d > 1e-10) & (d < 1 - 1e-10)
    pilot = replace(penalised(1.0), S=np.eye(len(U), len(d))[:, telling] @ to_z[telling])
    noise = np.diag(stacked_covariance(sample, [pilot]))[: len(d)][telling] / d[telling]
    sigma2 = max(float(noise.sum()) / max(len(noise), 1), (1e-12 * sample.y_scale) ** 2)
    z = to_z[telling] @ sums.By / np.sqrt(d[telling])
    # A direction that rests on a few rows has its own variance underestimated.
    penalty = _penalty(z, d[telling], np.maximum(noise, sigma2 / 4), sigma2)

    solution = penalised(penalty)
    bias = U * np.sqrt(sigma2 * penalty * (1 - d)) / (d + penalty * (1 - d))
    scores = scores_of(solution)
    covariance = covariance_of(sample, scores) + bias @ bias.T
    curve = LinearCurve(level.Psi, solution.spline_part(solution.coefficients), covariance[:J, :J])
    dof = degrees_of_freedom(sample, scores)
    process = Process.gaussian(curve, rules.boot_num, rules.generator(), dof)
    row = candidate(sieve, solution, np.nan, "the penalised fit of the robust band", chosen=True)
    table = *(replace(old, chosen=False) for old in selection.table), replace(row, strength=np.nan)
    return Selection(solution, covariance, curve, Band((process,)), table, selection.choice)


def _fine_level(sieve: Sieve, chosen: Level) -> Level | None:
    """Four times the chosen segments and at least 16, as far as the rows and time allow."""
    if not continuous(sieve.sample.regressors) or sieve.spec.J_x_degree == 0:
        return None
    segments = max(4 * chosen.X_segments, 16)
    while segments > chosen.X_segments:
        # More functions of an index would bring back the pull toward OLS.
        W_segments = max(1 if sieve.sample.indexed else segments, chosen.W_segments)
        columns = max(sieve.sizes(segments, W_segments))
        last_resort = segments == 2 * chosen.X_segments
        if columns <= (MAX_COLUMNS if last_resort else min(sieve.sample.nobs / 3, 1500)):
            level = sieve.level(segments, W_segments)
            return level if level.Psi.size > chosen.Psi.size else None
        segments //= 2
    return None


def _penalty(z: Array, d: Array, noise: Array, sigma2: float) -> float:
    """Take the jumps for independent normals of variance sigma2 / penalty, and bound that."""
    penalties = np.logspace(-8, 12, 401)
    variance = noise + sigma2 * d / (penalties[:, None] * (1 - d))
    likelihood = -0.5 * (np.log(variance / sigma2) + z**2 / variance).sum(axis=1)
    plausible = penalties[np.argmax(likelihood >= likelihood.max() - LIKELIHOOD_DROP)]
    return float(min(plausible, penalties[likelihood.argmax()] / UNDERSMOOTHING))
