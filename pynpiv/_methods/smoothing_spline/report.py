"""The account of a smoothing spline, for the summary."""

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
    return Report("Smoothing-spline IV", tuple(details), is_published=is_published)
