"""The robust band of `npiv`: the penalised fit on a sieve finer than the chosen one."""

from dataclasses import replace

import numpy as np

from pynpiv._bases.curves import LinearCurve
from pynpiv._bases.roughness import jumps
from pynpiv._inference.bands import Band, Process
from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.dof import (
    degrees_of_freedom_of_curve,
)
from pynpiv._methods.sieve.conventions import Conventions
from pynpiv._methods.sieve.selection import Selection, candidate
from pynpiv._methods.sieve.spec import Sieve
from pynpiv._options import MAX_COLUMNS
from pynpiv._sample import continuous
from pynpiv._sieves.level import Level
from pynpiv._sieves.penalised import Prior, penalised_fit
from pynpiv._sieves.scores import scores_of

PRIOR = Prior(jumps, undersmoothing=100.0)


def robust_selection(sieve: Sieve, selection: Selection, rules: Conventions) -> Selection | None:
    sample = sieve.sample
    offset = selection.solution.offset
    level = _fine_level(sieve, selection.solution.level)
    if level is None:
        return None
    J = level.Psi.size
    solution, bias, *_ = penalised_fit(sample, level, offset, PRIOR)
    scores = scores_of(solution)
    covariance = covariance_of(sample, scores) + bias
    solution = replace(solution, correlations=np.array([selection.solution.strength]))
    curve = LinearCurve(level.Psi, solution.spline_part(solution.coefficients), covariance[:J, :J])
    dof = degrees_of_freedom_of_curve(sample, level.Psi, scores)
    process = Process.gaussian(curve, rules.boot_num, rules.generator(), dof)
    row = candidate(sieve, solution, np.nan, "the penalised fit of the robust band", chosen=True)
    table = *(replace(old, chosen=False) for old in selection.table), replace(row, strength=np.nan)
    return Selection(solution, covariance, curve, Band((process,)), dof, table, selection.choice)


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
