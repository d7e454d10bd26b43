"""Puts a sieve fit together: the level, its band, any constraint, and the account of them."""

from dataclasses import dataclass, replace
from functools import partial

from pynpiv._bases.curves import LinearCurve
from pynpiv._call import warn, warnings_so_far
from pynpiv._inference.plug_in import plug_in
from pynpiv._instruments.strength import strength_facts
from pynpiv._methods.sieve.conventions import Conventions
from pynpiv._methods.sieve.identification import check_instruments
from pynpiv._methods.sieve.monotone import monotone_coefficients
from pynpiv._methods.sieve.robust import robust_process, robust_selection
from pynpiv._methods.sieve.scores import directional_scores
from pynpiv._methods.sieve.selection import Selection
from pynpiv._methods.sieve.spec import Sieve
from pynpiv._methods.sieve.sums import row_width
from pynpiv._methods.sieve.tuning import SieveTuning
from pynpiv._results.fit import Controls, Deferred, Fit, Report, Segments
from pynpiv._sample import continuous
from pynpiv._typing import Derivative


@dataclass(frozen=True)
class Request:
    """What the caller wants reported about the fit."""

    derivative: Derivative | None
    alpha: float
    ucb_h: bool
    ucb_deriv: bool
    robust: bool
    monotone: int
    full_rank: bool


def assemble(sieve: Sieve, selection: Selection, conventions: Conventions, request: Request) -> Fit:
    sample, derivative = sieve.sample, request.derivative
    check_instruments(sample, selection.solution, request.full_rank)
    finer = Deferred(partial(robust_process, sieve, selection, conventions))
    if request.robust:
        if robust := robust_selection(sieve, selection, conventions):
            selection, finer = robust, Deferred.of(None)
        else:
            warn('There is no finer sieve to fit, so band="robust" gives the default band.')
            request = replace(request, robust=False)

    solution, level = selection.solution, selection.solution.level
    curve = free = selection.curve
    coefficients = solution.coefficients
    if request.monotone and derivative is not None:
        coefficients = monotone_coefficients(solution, derivative.column, request.monotone)
        curve = LinearCurve(free.basis, solution.spline_part(coefficients), free.covariance)

    scores = partial(directional_scores, solution)
    width = row_width(level, len(sample.control_names))
    average = Deferred(
        partial(plug_in, sample, curve, free, derivative, scores, request.alpha, width)
    )
    if not sample.in_memory:  # the result will not hold on to the partitions
        average.get()
        finer.get()

    J, spec = level.Psi.size, sieve.spec
    K_w_degree = spec.J_x_degree if level.B is None else spec.K_w_degree
    segments = Segments(spec.J_x_degree, level.X_segments, K_w_degree, level.W_segments)
    sizes = sieve.dimension(J), sieve.dimension(level.instruments.size)
    tuning = SieveTuning(*sizes, solution.strength, selection.choice, selection.table)
    return Fit(
        curve=curve,
        free=free,
        band=selection.band,
        derivative=derivative,
        alpha=request.alpha,
        average=average,
        tuning=tuning,
        report=_report(sieve, tuning, segments, conventions, request),
        controls=Controls(
            coefficients[J:], selection.covariance[J:, J:], solution.coefficients[J:]
        ),
        segments=segments,
        ucb_h=request.ucb_h,
        ucb_deriv=request.ucb_deriv,
        rivals=selection.rivals,
        finer=finer,
    )


def _report(
    sieve: Sieve,
    tuning: SieveTuning,
    segments: Segments,
    conventions: Conventions,
    request: Request,
) -> Report:
    def described(letter: str, size: int, degree: int | None, count: int | None) -> str:
        variables = sieve.sample.regressors if letter == "J" else sieve.sample.instruments
        splines = f"degree {degree}, {count} segment{'s' * (count != 1)}"
        return f"{letter} = {size} ({splines if continuous(variables) else 'indicators'})"

    details = [
        ("Basis", f"{sieve.spec.basis} B-splines, knots {sieve.spec.knots}"),
        ("Regressor basis", described("J", tuning.J, *segments[:2])),
    ]
    if sieve.W is not None:
        details.append(("Instrument basis", described("K", tuning.K, *segments[2:])))
    if tuning.choice is None:
        how, band = "given", "fixed J, valid if the fit is undersmoothed"
    else:
        count = len(tuning.choice.J_x_segments_set)
        tried = ", ".join(str(row.J) for row in tuning._candidates[:count])
        how, band = f"data-driven, among J = {tried}", "Chen, Christensen and Kankanala"
        if request.robust:
            how, band = f"finer than the data-driven J = {tuning.choice.J_tilde}", "robust"
    details.append(("Choice of J", how))
    details += strength_facts(None if sieve.W is None else tuning.strength)
    if request.monotone:
        details.append(("Constraint", "increasing" if request.monotone > 0 else "decreasing"))
    details += [("Band", band), ("Bootstrap", f"{conventions.boot_num} draws, {conventions.label}")]
    method = "Sieve regression" if sieve.W is None else "Sieve NPIV"
    return Report(method, tuple(details), notes=warnings_so_far())
