"""Step 1 of the choice of J: the levels that the sample size and the instruments can support."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from scipy.special import chdtrc

from pynpiv._errors import NPIVError
from pynpiv._linalg import any_inverse_root
from pynpiv._methods.sieve.identification import require_identified
from pynpiv._methods.sieve.spec import Sieve
from pynpiv._options import MAX_COLUMNS
from pynpiv._sample import continuous
from pynpiv._sieves.level import Level
from pynpiv._sieves.sums import cross_products, gross_squares
from pynpiv._sieves.tsls import Solution, solve, solve_finely


@dataclass(frozen=True)
class Refusal:
    """The first level that is no candidate, and why."""

    segments: int
    reason: str
    strength: float = math.nan


def candidates(sieve: Sieve) -> tuple[list[Solution], Refusal | None]:
    sample = sieve.sample
    spec = sieve.spec
    if sieve.W is not None and spec.K_w_degree < spec.J_x_degree:
        raise NPIVError(
            f"To choose J, K_w_degree ({spec.K_w_degree}) must be at least J_x_degree "
            f"({spec.J_x_degree}). Raise it, or give both numbers of segments."
        )
    count, refusal = _admissible(sieve)
    kept: list[Solution] = []
    for solution in _solutions(sieve, count):
        if isinstance(solution, Refusal):
            return kept, solution
        level = solution.level
        if not kept:
            require_identified(sample, solution, full_rank=True)
        s = solution.strength if solution.has_full_rank or sieve.W is None else 0.0
        if sieve.guard_empty_cells and not solution.has_full_rank:
            return kept, _without_data(level)
        if kept and level.Psi.size == kept[-1].level.Psi.size:
            return kept, Refusal(level.X_segments, "no new knots", s)
        if kept and sample.indexed and chdtrc(solution.surplus + 1, sample.nobs * s**2) > 1e-3:
            # Functions of an index that predict nothing would only bring back the pull to OLS.
            return kept, Refusal(level.X_segments, "instruments too weak", s)
        if _too_large(sample.nobs, sieve.dimension(level.Psi.size), s):
            if kept:
                return kept, Refusal(level.X_segments, "instruments too weak", s)
            return [solution], Refusal(2 * level.X_segments, "instruments too weak")
        kept.append(solution)
    return kept, refusal


def _too_large(n: int, J: int, s: float) -> bool:
    inflation = max((0.1 * math.log(n)) ** 4, 1 / s) if s > 0 else math.inf
    return J * math.sqrt(math.log(J)) * inflation > 10 * math.sqrt(n)


def _admissible(sieve: Sieve) -> tuple[int, Refusal | None]:
    """How many levels could pass with perfect instruments; this needs no pass over the data."""
    n = sieve.sample.nobs
    d = len(continuous(sieve.sample.regressors))
    if d == 0 or sieve.spec.J_x_degree == 0:
        return 1, None
    count = max(math.floor(math.log(n) / math.log(2 * d)), 3)
    for power in range(1, count):
        columns, instruments = sieve.sizes(2**power)
        if _too_large(n, sieve.dimension(columns), 1.0):
            return power, Refusal(2**power, "too few rows")
        if max(columns, instruments) > MAX_COLUMNS:
            return power, Refusal(2**power, "beyond the size limit")
    return count, None


def _solutions(sieve: Sieve, count: int) -> Iterator[Solution | Refusal]:
    """Each level in turn. One pass serves as many nested levels as are cheap to carry."""
    cheap = min(4 * math.sqrt(sieve.sample.nobs), 600) if sieve.spec.basis == "tensor" else 0
    if sieve.sample.effect_names:  # each column then costs a solve
        cheap = min(cheap, 70)
    elif len(sieve.sample.regressors) == 1 and cheap:  # few instruments carry a curve past 300
        cheap = min(cheap, 300) if sieve.sample.in_memory else 600
    first = 0
    while first < count:
        last = first
        while last + 1 < count and max(sieve.sizes(2 ** (last + 1))) <= cheap:
            last += 1
        # Finest first, so that coarser quantile knots are read off it.
        levels = [sieve.level(2**power) for power in range(last, first - 1, -1)][::-1]
        levels, empty = _with_data(sieve, levels)
        sums = cross_products(sieve.sample, levels, sieve.offset) if levels else []
        for level, level_sums in zip(levels, sums, strict=True):
            solution = solve(level, level_sums, sieve.offset)
            determined = solution.has_full_rank and solution.surplus >= 0
            # The first level has no cells, so there a lost rank may be only the cutoff's doing.
            if level.X_segments == 1 and sieve.guard_empty_cells and not determined:
                solution = solve_finely(level, level_sums, sieve.offset)
            yield solution
        yield from map(_without_data, empty)
        first = last + 1


def _with_data(sieve: Sieve, levels: list[Level]) -> tuple[list[Level], list[Level]]:
    """The levels that are worth absorbing effects for, and those after that have empty cells."""
    if not (sieve.sample.effect_names and sieve.guard_empty_cells):
        return levels, []
    for k, squares in enumerate(gross_squares(sieve.sample, levels)):
        if levels[k].X_segments > 1 and any_inverse_root(squares).shape[1] < len(squares):
            return levels[:k], levels[k:]
    return levels, []


def _without_data(level: Level) -> Refusal:
    return Refusal(level.X_segments, "cells without data", 0.0)
