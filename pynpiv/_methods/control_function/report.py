"""The accounts of the two control functions, for the summary and the methods paragraph."""

from pynpiv import _references as works
from pynpiv._families import OutcomeFamily
from pynpiv._methods.control_function.mass_points import mass_points
from pynpiv._methods.control_function.tuning import ControlTuning
from pynpiv._results.curves.fit import Report
from pynpiv._sample import Sample
from pynpiv._sieves.monotone import ordered_coefficients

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
    steps = (
        f"The control function is built on those of {works.NEWEY_POWELL_VELLA} and "
        f"{works.KIM_PETRIN}, but it is not their estimator.",
        f"The curve is a cubic spline with a penalty on its curvature, which was "
        f"{'given' if is_penalty_given else 'chosen by restricted likelihood'} and leaves "
        f"{tuning.edf:.1f} effective degrees of freedom.",
        f"The control is a penalised function of {item.name} less the instruments' shift{scales}.",
        *["It has separate terms at each mass point."] * bool(heaps),
        "The first stages, the control's terms and the penalties are this package's own.",
        *_shared_steps(sample, family, monotone),
    )
    return Report(METHOD, _framed(details, family, monotone), asides=tuple(notes), steps=steps)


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
    name = sample.endogenous[0].name
    estimator = (
        f"We use the two-step control function of {works.NEWEY_POWELL_VELLA}, with a power series."
    )
    if family is not None:
        estimator = (
            f"We use two-stage residual inclusion, as in {works.TERZA_BASU_RATHOUZ} and "
            f"{works.WOOLDRIDGE}, with the power series of {works.NEWEY_POWELL_VELLA}."
        )
    steps = (
        estimator,
        f"The first step is a linear regression of {name}.",
        f"The second step has a polynomial of degree {tuning.degree} in {name}, and one of degree "
        f"{tuning.control_degree} in the first step's residual.",
        *_shared_steps(sample, family, monotone),
        "The test of a line is the Wald test on any higher powers.",
    )
    details_in_order = _framed(details, family, monotone)
    return Report(METHOD, details_in_order, notes=tuple(notes), is_published=True, steps=steps)


def _shared_steps(sample: Sample, family: OutcomeFamily | None, monotone: int) -> list[str]:
    steps = []
    if family is not None:
        steps.append(
            f"The outcome has the {family.link_name} link, and is fitted by "
            f"quasi-likelihood. Its mean if everyone had the same {sample.endogenous[0].name} is "
            f"the average structural function of {works.BLUNDELL_POWELL}."
        )
    if monotone:
        steps.append(ordered_coefficients(monotone))
    return [*steps, "The errors are the sandwich of all the steps together."]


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
