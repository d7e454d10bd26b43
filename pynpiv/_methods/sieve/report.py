"""The account of a sieve fit, for the summary and the methods paragraph."""

from pynpiv import _references as works
from pynpiv._methods.sieve.conventions import Conventions
from pynpiv._methods.sieve.spec import Sieve
from pynpiv._methods.sieve.tuning import SieveTuning
from pynpiv._results.curves.fit import Report, Segments
from pynpiv._sample import continuous
from pynpiv._sieves.monotone import ordered_coefficients


def report_of(
    sieve: Sieve, tuning: SieveTuning, sizes: Segments, rules: Conventions, robust: bool, sign: int
) -> Report:
    def described(letter: str, size: int, degree: int | None, count: int | None) -> str:
        variables = sieve.sample.regressors if letter == "J" else sieve.sample.instruments
        splines = f"degree {degree}, {count} segment{'s' * (count != 1)}"
        return f"{letter} = {size} ({splines if continuous(variables) else 'indicators'})"

    details = [("Basis", f"{sieve.spec.basis} B-splines, knots {sieve.spec.knots}")]
    details.append(("Regressor basis", described("J", tuning.J, *sizes[:2])))
    if sieve.W is not None:
        details.append(("Instrument basis", described("K", tuning.K, *sizes[2:])))
    notes = []
    if tuning.choice is None:
        how = "given"
    else:
        count = len(tuning.choice.J_x_segments_set)
        tried = ", ".join(str(row.J) for row in tuning._candidates[:count])
        how = f"data-driven, among J = {tried}"
        if count == 1 and len(tuning._candidates) > 1 and not robust:
            why = tuning._candidates[1].reason.removeprefix("no candidate: ")
            notes.append(
                f"h is a single polynomial piece. A finer basis was ruled out ({why}), so nothing "
                "was compared with it."
            )
        if robust:
            how = f"finer than the data-driven J = {tuning.choice.J_tilde}"
    details.append(("Choice of J", how))
    if not continuous(sieve.sample.regressors):
        details = details[1:-1]  # there are no splines, and so no choice
    if sign:
        details.append(("Constraint", "increasing" if sign > 0 else "decreasing"))
    if rules.label:
        details.append(("Bootstrap", rules.label))
    method = "Sieve regression" if sieve.W is None else "Sieve NPIV"
    steps = _steps(sieve, tuning, sizes, rules, robust) + [ordered_coefficients(sign)] * bool(sign)
    return Report(method, tuple(details), asides=tuple(notes), segments=sizes, steps=tuple(steps))


def _steps(
    sieve: Sieve, tuning: SieveTuning, sizes: Segments, rules: Conventions, robust: bool
) -> list[str]:
    sample = sieve.sample
    if not continuous(sample.regressors):
        method = "least squares" if sieve.W is None else "two-stage least squares"
        return [f"The estimator is {method} on indicators of the regressors' categories."]
    spec = sieve.spec
    basis = f" ({spec.basis} basis)" * (len(sample.regressors) > 1)
    knots = "evenly spaced knots" if spec.knots == "uniform" else "knots at quantiles"
    splines = f"J = {tuning.J} B-splines of degree {sizes.J_x_degree}{basis}, with {knots}"
    steps = [f"The estimator is least squares on {splines}."]
    if sieve.W is not None:
        steps = [
            f"The estimator is sieve two-stage least squares, as in {works.NEWEY_POWELL}, on "
            f"{splines}, and K = {tuning.K} functions of the instruments."
        ]
    if tuning.choice is None:
        steps.append("We gave that dimension, and used no data-driven rule.")
    elif robust:
        steps.append(
            f"The data-driven rule of {works.CHEN_CHRISTENSEN_KANKANALA} gave J = "
            f"{tuning.choice.J_tilde}. The reported fit is finer and has a light penalty, which is "
            "this package's own step."
        )
    else:
        steps.append(f"J follows the data-driven rule of {works.CHEN_CHRISTENSEN_KANKANALA}.")
    if tuning.choice is not None and sample.indexed:
        steps.append(
            "The test of rank that limits the candidates on an index is this package's own."
        )
    if rules.label:
        steps.append("The conventions and random draws are those of R's package npiv.")
    return steps
