"""The accounts of the two control functions, for the summary."""

from pynpiv._families import OutcomeFamily
from pynpiv._methods.control_function.mass_points import mass_points
from pynpiv._methods.control_function.tuning import ControlTuning
from pynpiv._results.curves.fit import Report
from pynpiv._sample import Sample

METHOD = "Control function"
Details = list[tuple[str, str]]


def default_report(
    sample: Sample,
    tuning: ControlTuning,
    family: OutcomeFamily | None,
    is_penalty_given: bool,
    monotone: int,
) -> Report:
    how = "given" if is_penalty_given else "by restricted likelihood"
    item = sample.endogenous[0]
    scales = ", on its own scale and a transformed one" if tuning.transformed else ""
    heaps = _mass_points(sample, "with {its} own terms in the control")
    details = [
        ("Curve", f"cubic spline with {tuning.edf:.1f} effective degrees of freedom"),
        ("Penalty", f"{tuning.penalty:.3g} ({how})"),
        ("Control", f"{item.name} less the instruments' shift{scales}"),
        *heaps,
    ]
    notes = []
    if heaps and not item.values:
        notes.append(
            "A jump in h at a mass point cannot be told from a difference in who is there. So "
            "h is taken to be smooth, and its band does not allow for such a jump."
        )
    return Report(METHOD, _framed(details, family, monotone), notes=tuple(notes))


def published_report(
    sample: Sample, tuning: ControlTuning, family: OutcomeFamily | None, monotone: int
) -> Report:
    heaps = _mass_points(sample, "for which this estimator makes no allowance")
    details = [
        ("Curve", f"polynomial of degree {tuning.degree}"),
        (
            "Control",
            f"polynomial of degree {tuning.control_degree} in a linear first stage's residual",
        ),
        *heaps,
    ]
    notes = []
    if heaps:
        notes.append(
            "At a mass point the first stage's residual does not show the confounding, so this "
            "estimator can find a bend where there is none. Leave out compat to allow for it."
        )
    return Report(METHOD, _framed(details, family, monotone), notes=tuple(notes), is_published=True)


def _mass_points(sample: Sample, treatment: str) -> Details:
    """The summary's line on any mass points, which ends by saying how they are treated."""
    item = sample.endogenous[0]
    heaps = mass_points(sample.subsample, sample.regressors.index(item))
    values = ", ".join(f"{value:g}" for value in heaps)
    label, its = ("Mass point", "its") if len(heaps) == 1 else ("Mass points", "their")
    return [(label, f"{item.name} = {values}, {treatment.format(its=its)}")] if len(heaps) else []


def _framed(
    details: Details, family: OutcomeFamily | None, monotone: int
) -> tuple[tuple[str, str], ...]:
    """The details, after any family and before any constraint."""
    first = [("Family", f"{family.name}, with the {family.link_name} link")] if family else []
    last = [("Constraint", "increasing" if monotone > 0 else "decreasing")] if monotone else []
    return (*first, *details, *last)
