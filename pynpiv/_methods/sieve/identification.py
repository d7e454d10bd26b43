"""Checks that the data determine a level's coefficients."""

import math

from pynpiv._call import warn
from pynpiv._errors import DataError, ExtrapolationWarning, IdentificationError
from pynpiv._instruments.identification import to_bounds, to_control_function
from pynpiv._linalg import inverse_root
from pynpiv._methods.sieve.spec import Sieve, Spec
from pynpiv._sample import Sample, continuous
from pynpiv._sieves.tsls import Solution


def coefficients_needed(sample: Sample, spec: Spec, segments: int) -> int:
    """How many coefficients h has at each value of the exogenous regressors."""
    sizes = [len(item.levels or ()) or segments + spec.J_x_degree for item in sample.endogenous]
    needed = math.prod(sizes) if spec.basis == "tensor" else 1 + sum(sizes) - len(sizes)
    return needed if spec.J_x_degree else 1


def require_order_condition(sieve: Sieve, X_segments: int, W_segments: int | None) -> None:
    J, K = sieve.sizes(X_segments, W_segments)
    if K < J:
        raise IdentificationError(
            f"The instrument basis has K = {K} columns, fewer than the J = {J} of the regressors, "
            "so h is not identified. Raise K_w_segments or K_w_degree, or lower J_x_segments or "
            "J_x_degree."
        )


def require_identified(sample: Sample, solution: Solution, *, full_rank: bool) -> None:
    """Refuse an undetermined fit. Without `full_rank`, empty cells only warn, as R allows."""
    J = solution.level.Psi.size
    columns = len(solution.coefficients)
    sample.require_rows(columns + 1, f"a fit with {columns} coefficients")
    if not solution.has_full_rank:
        rank = inverse_root(solution.sums.PsiPsi[:J, :J]).shape[1]
        if solution.rank_Psi < rank + len(sample.control_names):
            raise DataError(
                f"The controls {list(sample.control_names)[:8]} include a function of the "
                "regressors, which h already covers. Leave it out."
            )
        cause = _cause(sample, solution)
        message = f"The data determine only {rank} of the {J} coefficients of h: {cause}"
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
            f"{solution.rank_Psi} coefficients. They have too few values, or ties or an outlier "
            f"crowd the rest into one segment. Try {_other_knots(solution)}, or a smaller "
            f"J_x_degree.{to_bounds(sample)}{to_control_function(sample)}"
        )


def _other_knots(solution: Solution) -> str:
    return 'knots="uniform"' if solution.level.at_quantiles else 'knots="quantiles"'


def require_full_rank_instruments(solution: Solution) -> None:
    if solution.rank_B < solution.S.shape[1]:
        raise IdentificationError(
            f"check_is_fullrank: the instrument basis has rank {solution.rank_B} of "
            f"{solution.S.shape[1]}. Use fewer segments or {_other_knots(solution)}."
        )


def _cause(sample: Sample, solution: Solution) -> str:
    J = solution.level.Psi.size
    for j in continuous(sample.regressors):
        item = sample.regressors[j]
        if item.distinct is not None and item.distinct < min(J, 10):
            return (
                f"{item.name!r} takes only {item.distinct} values. Write C({item.name}), or keep "
                f"J_x_degree + J_x_segments to at most {item.distinct}."
            )
    return (
        f"ties, an outlier or collinearity in {[item.name for item in sample.regressors]} leave "
        f"cells without data. Use fewer segments or {_other_knots(solution)}, or trim or transform "
        f"them.{sample.as_controls}"
    )
