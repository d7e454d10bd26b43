"""Fits the given segments or chooses among levels, and forms the band that goes with each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pynpiv._bases.curves import LinearCurve
from pynpiv._call import warn
from pynpiv._inference.bands import Band, Process
from pynpiv._inference.covariance import covariance_of, is_corrected
from pynpiv._inference.dof import (
    degrees_of_freedom_of_curve,
)
from pynpiv._inference.draws import Draws
from pynpiv._instruments.identification import instrument_values
from pynpiv._methods.sieve.candidates import Refusal, candidates
from pynpiv._methods.sieve.conventions import Conventions
from pynpiv._methods.sieve.identification import (
    coefficients_needed,
    require_identified,
    require_order_condition,
)
from pynpiv._methods.sieve.lepski import TOLERANCE, LevelComparison, compare_levels
from pynpiv._methods.sieve.spec import Sieve
from pynpiv._methods.sieve.tuning import Candidate, JChoice
from pynpiv._sample import Sample, continuous
from pynpiv._sieves.scores import blocks, scores_of, stacked_covariance
from pynpiv._sieves.sums import cross_products
from pynpiv._sieves.tsls import Solution, solve
from pynpiv._typing import Array


@dataclass(frozen=True, eq=False)
class Selection:
    solution: Solution
    #: The covariance of all the solution's coefficients, the controls' included.
    covariance: Array
    curve: LinearCurve
    band: Band
    dof: float
    table: tuple[Candidate, ...]
    choice: JChoice | None = None


def given_level(
    sieve: Sieve, segments: tuple[int, int | None], rules: Conventions, full_rank: bool
) -> Selection:
    """The `segments` are the regressors', and the instruments' or None."""
    require_order_condition(sieve, *segments)
    level = sieve.level(*segments)
    offset = sieve.offset
    solution = solve(level, cross_products(sieve.sample, [level], offset)[0], offset)
    require_identified(sieve.sample, solution, full_rank=full_rank)
    plain = stacked_covariance(sieve.sample, [solution])
    dof = _degrees_of_freedom(sieve.sample, solution)
    covariance, (process,) = bootstrap(sieve, [solution], plain, rules, dof)
    band = Band((process,), thin=rules.thin)
    row = candidate(sieve, solution, math.nan, "given", chosen=True)
    return Selection(solution, covariance, process.curve, band, dof, (row,))


def choose_level(sieve: Sieve, grid: Array, conventions: Conventions) -> Selection:
    """The data-driven J and band of Chen, Christensen and Kankanala."""
    sample = sieve.sample
    require_order_condition(sieve, 1, None)
    solutions, refusal = candidates(sieve)
    count = len(solutions)
    d = len(continuous(sample.regressors))
    needed = coefficients_needed(sample, sieve.spec, 2)
    if d and sample.endogenous and instrument_values(sample) < needed:
        warn(
            "The instruments have too few values for any sieve but the smallest, so nothing was "
            "compared. The band holds only if one polynomial piece describes h."
        )
    # The choice is made without a small-sample correction, so that the curve never depends on one.
    cap = max(count - 2, 0)
    plain = stacked_covariance(sample, solutions)
    covariance, processes = bootstrap(sieve, solutions, plain, conventions)
    where = blocks(solutions)
    splines = _of_splines(solutions)
    J = [sieve.dimension(item.level.Psi.size) for item in solutions]
    comparison = compare_levels(processes, covariance, splines, grid, J[-1], sample.y_scale)

    chosen = min(comparison.first_accepted, cap)
    J_hat = J[comparison.first_accepted]
    J_n = (solutions[cap].level.X_segments + sieve.spec.J_x_degree) ** d * len(sample.X_groups)
    J_tilde = min(J_hat, J_n)
    in_band = count if count <= 2 else max(chosen, count - 3) + 1
    dof = _degrees_of_freedom(sample, solutions[chosen])
    if is_corrected(sample) or dof < math.inf:
        used = solutions[: max(in_band, chosen + 3)]
        plain = plain[: blocks(used)[-1].stop, : blocks(used)[-1].stop]
        covariance, processes = bootstrap(sieve, used, plain, conventions, dof)
    allowance = math.log(max(math.log(J_tilde), 1.0)) * comparison.theta
    level = solutions[chosen].level
    require_identified(sample, solutions[chosen], full_rank=False)
    choice = JChoice(
        J_hat_max=J[-1],
        J_hat_n=J_n,
        J_hat=J_hat,
        J_tilde=J_tilde,
        J_x_seg=level.X_segments,
        K_w_seg=level.W_segments,
        J_x_segments_set=[item.level.X_segments for item in solutions],
        K_w_segments_set=[item.level.W_segments for item in solutions],
        theta_star=comparison.theta,
    )
    return Selection(
        solution=solutions[chosen],
        covariance=covariance[where[chosen], where[chosen]],
        curve=processes[chosen].curve,
        band=Band(tuple(processes[:in_band]), allowance, conventions.thin),
        dof=dof,
        table=_table(sieve, solutions, comparison, chosen, refusal),
        choice=choice,
    )


def bootstrap(
    sieve: Sieve,
    solutions: Sequence[Solution],
    plain: Array,
    rules: Conventions,
    dof: float | None = None,
) -> tuple[Array, list[Process]]:
    """The stacked covariance, and each level's curve with draws that share their multipliers.

    Without `dof`, they have no small-sample correction.
    """
    sample = sieve.sample
    covariance = plain
    positions = [np.r_[splines] for splines in _of_splines(solutions)]
    wanted = np.concatenate(positions)
    draws: Draws | Array
    if dof is not None and (is_corrected(sample) or dof < math.inf):
        stack = [scores_of(item) for item in solutions]
        covariance = covariance_of(sample, *stack, plain=plain)
        draws = rules.from_covariance(covariance[np.ix_(wanted, wanted)], dof)
    else:
        draws = rules.draws(sample, solutions, covariance, wanted)
    processes = []
    first = 0
    for item, splines in zip(solutions, positions, strict=True):
        coefficients = item.spline_part(item.coefficients)
        curve = LinearCurve(item.level.Psi, coefficients, covariance[np.ix_(splines, splines)])
        processes.append(Process(curve, draws, first))
        first += len(splines)
    return covariance, processes


def _degrees_of_freedom(sample: Sample, solution: Solution) -> float:
    return degrees_of_freedom_of_curve(sample, solution.level.Psi, scores_of(solution))


def _of_splines(solutions: Sequence[Solution]) -> list[slice]:
    """Where each level's coefficients lie in the stack, without the controls'."""
    pairs = zip(blocks(solutions), solutions, strict=True)
    return [slice(at.start, at.start + item.level.Psi.size) for at, item in pairs]


def candidate(
    sieve: Sieve, solution: Solution, contrast: float, reason: str, *, chosen: bool
) -> Candidate:
    level = solution.level
    J = sieve.dimension(level.Psi.size)
    K = sieve.dimension(level.instruments.size)
    segments = level.X_segments, level.W_segments
    return Candidate(*segments, J, K, solution.strength, contrast, chosen, reason)


def _table(
    sieve: Sieve,
    solutions: list[Solution],
    comparison: LevelComparison,
    chosen: int,
    refusal: Refusal | None,
) -> tuple[Candidate, ...]:
    def reason(k: int, contrast: float) -> str:
        contradicted = contrast > TOLERANCE * comparison.theta
        if len(solutions) == 1:
            return "the only candidate"
        if k == chosen:
            return "the finest allowed" if contradicted else "the first that no finer fit rejects"
        if k == len(solutions) - 1:
            return "the last, used only to check the others"
        return "rejected by a finer fit" if contradicted else "finer than needed"

    levels = enumerate(zip(solutions, comparison.contrasts, strict=True))
    rows = [candidate(sieve, item, Z, reason(k, Z), chosen=k == chosen) for k, (item, Z) in levels]
    if refusal is not None:
        J, K = map(sieve.dimension, sieve.sizes(refusal.segments))
        segments = refusal.segments, sieve.W_segments(refusal.segments)
        why = f"no candidate: {refusal.reason}"
        rows.append(Candidate(*segments, J, K, refusal.strength, math.nan, False, why))
    return tuple(rows)
