"""Checks that a level is identified, and that its instruments are neither weak nor too many."""

import math

import numpy as np
from scipy.special import chdtrc

from pynpiv._call import warn
from pynpiv._errors import (
    DataError,
    ExtrapolationWarning,
    IdentificationError,
    WeakInstrumentWarning,
)
from pynpiv._instruments.strength import require_instrument_values, warn_if_many
from pynpiv._linalg import inverse_root
from pynpiv._methods.sieve.spec import Sieve
from pynpiv._methods.sieve.tsls import Solution
from pynpiv._sample import Sample, continuous


def require_order_condition(sieve: Sieve, X_segments: int, W_segments: int | None) -> None:
    """The checks that need only counts."""
    sample, degree = sieve.sample, sieve.spec.J_x_degree
    sizes = [len(item.levels or ()) or X_segments + degree for item in sample.endogenous]
    needed = math.prod(sizes) if sieve.spec.basis == "tensor" else 1 + sum(sizes) - len(sizes)
    require_instrument_values(sample, needed if degree else 1)
    J, K = sieve.sizes(X_segments, W_segments)
    if K < J:
        raise IdentificationError(
            f"The instrument basis has K = {K} columns, fewer than the J = {J} of the regressors, "
            "so h is not identified. Raise K_w_segments or K_w_degree, or lower J_x_segments or "
            "J_x_degree."
        )


def require_identified(sample: Sample, solution: Solution, *, full_rank: bool) -> None:
    """Without `full_rank`, columns of Psi that no data touch are only warned of, as R allows."""
    J, columns = solution.level.Psi.size, len(solution.coefficients)
    sample.require_rows(columns + 1, f"a fit with {columns} coefficients")
    if not solution.has_full_rank:
        rank = inverse_root(solution.PsiPsi[:J, :J]).shape[1]
        if solution.rank_Psi < rank + len(sample.control_names):
            raise DataError(
                f"The controls {list(sample.control_names)[:8]} include a function of the "
                "regressors, which h already covers. Leave it out."
            )
        message = (
            f"The data determine only {rank} of the {J} coefficients of h: {_cause(sample, J)}"
        )
        if full_rank:
            raise IdentificationError(message)
        warn(
            f"{message} Between the data, the curve and its band mean nothing.",
            ExtrapolationWarning,
        )
    if solution.rank_B < solution.rank_Psi:
        names = [item.name for item in sample.instruments]
        raise IdentificationError(
            f"The instruments {names} vary in only {solution.rank_B} directions, and the fit has "
            f"{solution.rank_Psi} coefficients. They have too few values, or an outlier crowds "
            'the rest into one segment. Try knots="quantiles", or a smaller J_x_degree.'
        )


def check_instruments(sample: Sample, solution: Solution, full_rank: bool) -> None:
    if full_rank and solution.rank_B < solution.S.shape[1]:
        raise IdentificationError(
            f"check_is_fullrank: the instrument basis has rank {solution.rank_B} of "
            f'{solution.S.shape[1]}. Use fewer segments or knots="quantiles".'
        )
    if solution.level.B is None:
        return
    s, K = solution.strength, solution.rank_B
    remedy = "Lower K_w_smooth, K_w_degree or K_w_segments."
    if not warn_if_many(K, sample.nobs, remedy) and _is_weak(sample, solution):
        warn(
            f"The instruments {[item.name for item in sample.excluded]} are weak for a curve with "
            f"{solution.level.Psi.size} coefficients: the smallest canonical correlation, {s:.3f}, "
            "could be chance. The fit leans towards OLS and its band may be too narrow. Lower "
            "J_x_degree or J_x_segments, or find stronger instruments.",
            WeakInstrumentWarning,
        )


def _is_weak(sample: Sample, solution: Solution) -> bool:
    """Whether Anderson's rank test fails at 1%, for a sieve whose fineness is not the cause.

    Some direction of a fine sieve is always poorly determined, and the band shows it. So beyond
    one segment, the first-stage F of the best-determined endogenous directions must be low too.
    """
    n, K, squares = sample.nobs, solution.rank_B, np.minimum(solution.correlations**2, 1 - 1e-12)
    if chdtrc(K - solution.rank_Psi + 1, -n * np.log1p(-squares[-1])) <= 0.01:
        return False
    exogenous = int(np.count_nonzero(squares > 1 - 1e-8))
    best = squares[min(exogenous + max(len(sample.endogenous), 1), len(squares)) - 1]
    return solution.level.X_segments == 1 or (n - K) * best / (1 - best) < 10 * (K - exogenous)


def _cause(sample: Sample, J: int) -> str:
    for j in continuous(sample.regressors):
        item = sample.regressors[j]
        if item.distinct is not None and item.distinct < min(J, 10):
            return (
                f"{item.name!r} takes only {item.distinct} values. Write C({item.name}), or keep "
                f"J_x_degree + J_x_segments to at most {item.distinct}."
            )
    return (
        f"ties, an outlier or collinearity in {[item.name for item in sample.regressors]} leave "
        'cells without data. Use fewer segments or knots="quantiles", or trim or transform them.'
    )
