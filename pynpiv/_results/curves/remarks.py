"""What a summary has to say of a fit, in plain words."""

from typing import Any

import numpy as np

from pynpiv._instruments.identification import to_control_function
from pynpiv._instruments.shapes import shapes_seen, shown_regressor
from pynpiv._results.curves.control import note_of_assumed_bends
from pynpiv._results.curves.effects_table import EffectRow
from pynpiv._results.curves.evaluation import Bands, Evaluation
from pynpiv._results.curves.fit import Fit
from pynpiv._results.curves.humps import note_of_two_humps
from pynpiv._results.curves.links import edge, notes_of_a_link
from pynpiv._results.curves.outcome_range import note_of_range
from pynpiv._results.curves.verdict import Evidence, is_far_from
from pynpiv._results.verdict import TOO_WIDE, has_a_threshold, note_on_stata
from pynpiv._sample import Sample
from pynpiv._typing import Array


def cautions(evidence: Evidence) -> list[str]:
    """The remarks that change what the user should do, and so are in the short summary too."""
    sample = evidence.sample
    fit = evidence.fit
    notes = [*filter(None, [_departure(fit.answers.headline)]), *note_on_stata(fit.lines)]
    if _defies_the_data(evidence.level, fit.answers.asked):
        notes.append(
            "The constrained fit lies outside the unconstrained fit's band or interval, so the "
            "data speak against the constraint. Check its direction."
        )
    if unknown := [item.term for item in fit.answers.effects if np.isnan(item.estimate.estimate)]:
        notes.append(
            f"{unknown[0]} has no average effect, since some combination of the categories never "
            "occurs. Use contrast() on those that do."
        )
    if fit.evaluator.with_errors is not None:
        errors = fit.evaluator.with_errors.values_and_errors(sample.preview.X[:1000])[1]
        if np.median(errors) < 1e-9 * (1.0 if fit.is_on_link else sample.y_scale):
            notes.append("The fit is exact, so its standard errors are only rounding error.")
    return notes


def remarks(evidence: Evidence, bands: Bands) -> list[str]:
    """Those that only the detailed summary prints."""
    sample = evidence.sample
    fit = evidence.fit
    notes = [_beside_2sls(evidence), note_of_two_humps(sample, fit)]
    notes.append(note_of_range(sample, fit, evidence.X))
    if (widths := half_widths(evidence)) is not None and widths.max() > TOO_WIDE:
        where = "" if np.median(widths) > TOO_WIDE else " in places"
        notes.append(
            f"The band is wider than the outcome's own spread{where}, so it says little about the "
            "curve's shape. A contrast may be more precise."
        )
    if any(_is_contradicted(item, evidence.X) for item in bands if item):
        notes.append("A finer fit contradicts this band, so it is likely to miss the true curve.")
    return [*filter(None, [*notes, _caveat(fit)]), *_notes(sample, fit)]


def half_widths(evidence: Evidence) -> Array | None:
    """Those of the band at the central points, in standard deviations of the outcome."""
    fit = evidence.fit
    cv = evidence.level.cv
    curve = fit.evaluator.with_errors
    if curve is None or fit.derivative is None or fit.is_on_link or not (len(evidence.X) and cv):
        return None
    centre, se = curve.values_and_errors(evidence.X)
    lower, upper = (edge(fit, None, centre, sign * cv * se) for sign in (-1, 1))
    return (upper - lower) / 2 / evidence.sample.y_scale


def departs_from_curve(answer: EffectRow) -> bool:
    """Whether the reported average is over a standard error from the plotted curve's."""
    estimate = answer.estimate
    if not estimate.se or answer.average.of_curve is None:
        return False
    return abs(estimate.estimate - answer.average.of_curve) > estimate.se


def _departure(answer: EffectRow | None) -> str | None:
    if answer is None or not departs_from_curve(answer):
        return None
    if not answer.average.weight:
        return "The average is not the plotted curve's, since this estimator corrects for its bias."
    return (
        "The plotted curve does not follow h closely enough for its average, so that is moved "
        f"{answer.average.weight:.0%} of the way to a finer fit's."
    )


def _beside_2sls(evidence: Evidence) -> str | None:
    """What to make of the curve's bends, and of any gap between its average slope and 2SLS."""
    sample = evidence.sample
    fit = evidence.fit
    line = evidence.line
    headline = fit.answers.headline
    derivative = fit.derivative
    diagnostics = fit.diagnostics
    if not (headline and derivative and diagnostics and line):
        return None
    if shown_regressor(sample, derivative) != derivative.column:
        return None
    is_comparable = headline.is_like_a_coefficient and fit.lines is not None
    is_far = is_comparable and is_far_from(headline.estimate, diagnostics.linear.tsls)
    weights = ' See plot(type="weights").' if len(sample.endogenous) == 1 else ""
    seen = shapes_seen(diagnostics.first_stage)
    if is_far and evidence.gap_needs_no_bend():
        return (
            "The slope of 2SLS is beyond every slope of the curve, so bends do not explain their "
            "gap. This fit also uses curved functions of the instruments, and those disagree."
        )
    if fit.control is not None and (fit.control.is_rejected or seen in (0, 1)):
        return note_of_assumed_bends(fit.control, is_far, weights)
    if seen in (0, 1):
        note = "The instruments can hardly see a bend, so any in the plot may be noise"
        note += f", as may the average's gap from 2SLS.{weights}" if is_far else "."
        if line.reject:
            note += " A line may also be rejected because they are invalid."
        return note + (to_control_function(sample) if seen == 1 else "")
    if not is_far:
        return None
    if line.reject:
        return (
            "The average slope differs from that of 2SLS, and h is not a line. 2SLS weighs its "
            "slope by where the instruments move the regressor, and the average by the rows."
            + weights
        )
    return (
        "The average slope is far from that of 2SLS, but a line is not rejected. So the gap "
        f"rests on bends that the data do not confirm.{weights}"
    )


def _caveat(fit: Fit) -> str | None:
    """What a band leaves out, and what to type for one that does not."""
    request = fit.request
    if fit.evaluator.band is not None:
        is_shown = fit.derivative is not None and (request.ucb_h or request.ucb_deriv)
        return fit.evaluator.band_kind.caveat if is_shown else None
    if fit.evaluator.band_kind.from_reference:
        return (
            "With so many regressors for the rows, no band could allow for all that a network can "
            "fit, so h has no standard errors or bands."
        )
    has_errors = fit.controls.covariance is not None
    return 'With band="plain" a network has no standard errors or bands.' if has_errors else None


def _defies_the_data(level: Evaluation, asked: EffectRow | None) -> bool:
    if not level.fit.is_constrained:
        return False
    average: Any = asked and asked.estimate
    if average is not None and not average.lower <= average.estimate <= average.upper:
        return True
    if level.lower is None or level.upper is None:
        return False
    return bool(((level.estimate < level.lower) | (level.estimate > level.upper)).any())


def _is_contradicted(band: Evaluation, X: Array) -> bool:
    """Whether the reference contradicts a band that leaves out bias."""
    evaluator = band.evaluator
    curve = evaluator.with_errors
    if not (evaluator.band_kind.caveat and evaluator.reference and curve and len(X) and band.cv):
        return False
    return evaluator.reference.contradicts(curve, band.cv, X, band.derivative, evaluator.alpha)


def _notes(sample: Sample, fit: Fit) -> list[str]:
    notes = notes_of_a_link(sample, fit)
    present = {"controls": sample.control_names, "effects": sample.effect_names}
    held = [name for name, columns in present.items() if columns]
    if fit.derivative and held and not notes:
        notes.append(f"h is the curve at the sample means of the {' and '.join(held)}.")
    # A discontinuity moves people only at its threshold, and so shows no other resistance.
    pointer = (
        "" if has_a_threshold(fit.diagnostics, fit.report.notes) else sample.to_treatment_effect
    )
    if fit.derivative is None:
        note = "All the regressors are categories, so there is no curve and no derivative."
        notes.append(note + pointer)
    elif pointer:
        notes.append(pointer.strip())
    for option, name in (("ucb_h", "h"), ("ucb_deriv", "the derivative")):
        if not getattr(fit.request, option):
            notes.append(f"There is no band for {name}, because {option}=False.")
    if fit.is_constrained:
        notes.append("Standard errors, intervals and bands are those of the unconstrained fit.")
    return notes
