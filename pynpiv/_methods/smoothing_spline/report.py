"""The account of a smoothing spline, for the summary and the methods paragraph."""

from pynpiv import _references as works
from pynpiv._methods.smoothing_spline.problem import SmoothingProblem
from pynpiv._methods.smoothing_spline.tuning import SmoothingTuning
from pynpiv._results.curves.fit import Report


def report_of(
    problem: SmoothingProblem, tuning: SmoothingTuning, monotone: int, is_published: bool
) -> Report:
    how = "by cross-validation on one split" if is_published else "by repeated cross-validation"
    details = [
        ("Curve", f"natural cubic spline, {tuning.solver} solver"),
        ("Kernel", tuning.kernel + ", with the controls inside" * bool(problem.ninside)),
        ("Penalty", f"{tuning.penalty:.3g} ({'given' if tuning._path is None else how})"),
    ]
    if monotone:
        effect = f"reweighting {tuning.reweighting:.2g}" if tuning.reweighting else "not binding"
        details.append(("Constraint", f"{'in' if monotone > 0 else 'de'}creasing, {effect}"))
    steps = tuple(_steps(problem, tuning, monotone, is_published))
    return Report("Smoothing-spline IV", tuple(details), is_published=is_published, steps=steps)


def _steps(
    problem: SmoothingProblem, tuning: SmoothingTuning, monotone: int, is_published: bool
) -> list[str]:
    sample = problem.sample
    how = "chosen by repeated cross-validation, which is this package's own rule"
    if is_published:
        how = "chosen as there, on one random split into two folds, over this package's own grid"
    steps = [
        f"The estimator is the one-step smoothing spline of {works.BEYHUM_LAPENTA_LAVERGNE}, with "
        f"the {tuning.kernel.capitalize()} kernel.",
        f"Its penalty of {tuning.penalty:.3g} was {'given' if tuning._path is None else how}.",
    ]
    if problem.ninside:
        steps.append("The controls enter linearly, and are among the instruments in the kernel.")
    partialled = ["controls"] * (bool(sample.control_names) and not problem.ninside)
    if partialled := partialled + ["fixed effects"] * bool(sample.effect_names):
        steps.append(
            f"The {' and '.join(partialled)} are partialled out of the criterion, which is this "
            "package's own step."
        )
    if tuning.solver == "low-rank":
        steps.append("It is computed by a low-rank approximation, which is this package's own.")
    if monotone:
        direction = "increasing" if monotone > 0 else "decreasing"
        steps.append(f"The curve is made {direction} by their reweighting of the outcomes.")
    return [
        *steps,
        "That paper has no standard errors or bands, so adding them is this package's own step.",
    ]
