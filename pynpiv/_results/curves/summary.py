"""What goes into the summary of a fitted curve."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pynpiv._errors import NPIVError
from pynpiv._inference.estimate import wald
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.choice import ASKED
from pynpiv._instruments.diagnostics import Diagnostics
from pynpiv._instruments.records import FirstStage, LinearFits
from pynpiv._instruments.shapes import shapes_seen, shown_regressor
from pynpiv._results.curves.control import facts_of_a_control, proviso
from pynpiv._results.curves.effects_table import SLOPE
from pynpiv._results.curves.evaluation import Bands, Evaluation
from pynpiv._results.curves.fit import Fit
from pynpiv._results.curves.links import on_its_scale, on_the_link
from pynpiv._results.curves.polynomial import powers_to_print
from pynpiv._results.curves.questions import shape_test
from pynpiv._results.curves.remarks import departs_from_curve, half_width, remarks
from pynpiv._results.powers import term_of_power
from pynpiv._results.tables.coefficients import Coefficients, without_dummies
from pynpiv._results.tables.text import (
    Summary,
    Table,
    estimates_table,
    intervals,
    percent,
    verdict,
)
from pynpiv._sample import Sample, Variable, categorical
from pynpiv._typing import Array, Derivative

#: The most effects, and the most controls, that get rows. The summary is to fit one screen.
MOST_ROWS = 5
#: Below this F the interval of 2SLS is unreliable, and the Anderson-Rubin set is shown.
STRONG_F = 100
SEEN = ("not even a line", "a line only", "one bend", "two bends")
TESTS = {"exogenous": "Exogeneity", "valid_instruments": "Valid instruments"}


def summarise(sample: Sample, fit: Fit, bands: Bands, where: str, X: Array) -> Summary:
    """`where` names the evaluation points, and X are those at which the band is checked."""
    diagnostics = fit.diagnostics
    line = test_of_a_line(sample, fit, X)
    has_errors = fit.controls.covariance is not None
    errors = _errors(sample, fit) if has_errors else "none"
    facts = [("Formula", sample.formula), *sample_facts(sample, errors)]
    tables = _effects_table(sample, fit, fit.lines)
    if powers := powers_to_print(sample, fit):
        rows = [(term_of_power(sample.regressors[0].name, k), item) for k, item in powers.items()]
        tables.append(estimates_table(on_its_scale("Polynomial", fit), rows))
    tests = [("Test of a line", verdict(line) + proviso(fit))] if line else []
    for label, link in on_the_link(fit):
        if of_link := test_of_a_line(sample, link, X):
            tests.append((label, verdict(of_link) + proviso(fit)))
    if (width := half_width(sample, bands[0], X)) is not None:
        spread = f"{width:.2f} standard deviations of {sample.outcome}"
        tests.insert(0, ("Band's half-width", f"{spread}, at the median point"))
    if diagnostics is not None:
        shown = first_stage_facts(sample, diagnostics, fit.derivative, fit.lines is not None)
        tests = shown + tests
        diagnostic_tests = diagnostics.tests.items()
        tests += [
            (TESTS[k], verdict(test)) for k, test in diagnostic_tests if not isinstance(test, str)
        ]
    tests += facts_of_a_control(sample, fit)
    if tests:
        tables.append(Table(tests))
    controls = Coefficients.of_controls(sample, fit).by_name(fit.alpha)
    listed = dict(list(without_dummies(controls).items())[:MOST_ROWS])
    if len(listed) < len(controls):
        facts.append(("Controls", f"{len(controls):,} columns; all are in params and std_errors"))
    title = "Instrumental variables" if sample.endogenous else "Regression on categories"
    if fit.derivative is not None:  # with only categories there is nothing to smooth
        title = fit.report.title
        facts += [*fit.report.details, *_band_facts(*bands, where)]
    tables.append(Table(facts))
    if listed:
        tables.append(estimates_table(on_its_scale("Controls", fit), listed.items()))
    notes = [*fit.report.notes, *remarks(sample, fit, line, bands, X)]
    if (count := len(fit.answers.of_terms.get())) > MOST_ROWS:
        notes.append(f"All {count} average effects are in effects.")
    return Summary(title, tables, notes)


def _effects_table(sample: Sample, fit: Fit, linear: LinearFits | None) -> list[Table]:
    """The regressor that was asked about and the endogenous ones lead, each beside its lines."""
    answers = fit.answers
    asked = answers.asked
    leading = asked.term if asked else None
    endogenous = labels_of(sample.endogenous)
    terms = [item.term for item in answers.of_terms.get()]
    terms = sorted(terms, key=lambda term: (term != leading, term not in endogenous))[:MOST_ROWS]
    beside_lines = terms
    if len(terms) > 3:
        beside_lines = [terms[0], terms[1]] if terms[1] in endogenous else [terms[0]]
    how = "blended" if asked and asked.average.weight else fit.report.average
    rows = []
    for term in dict.fromkeys(filter(None, [leading, *terms])):
        for answer in (item for item in answers.reported if item.term == term):
            is_asked_slope = answer is asked and answer.kind == SLOPE
            rows.append((f"{term} ({how})" if is_asked_slope else answer.name, answer.estimate))
            for label, link in on_the_link(fit):
                if answer is answers.headline and link.answers.headline:
                    rows.append((label, link.answers.headline.estimate))
            if linear is not None and answer.is_like_a_coefficient and term in beside_lines:
                ols, tsls = linear._rows[term]
                rows += [("  linear 2SLS", tsls), ("  linear OLS", ols)]
    if answers.step and asked and asked.kind == SLOPE and fit.report.average_first:
        rows.append((f"{leading} (derivative, {how})", asked.estimate))
    if (headline := answers.headline) and departs_from_curve(headline):
        assert headline.average.of_curve is not None
        rows.insert(
            1, ("  plotted curve", wald(headline.average.of_curve, None, fit.alpha, np.inf))
        )
    are_derivatives = not (categorical(sample.regressors) or answers.step)
    heading = "Average derivative" if are_derivatives else "Average effect"
    return [estimates_table(heading, rows)] if rows else []


def test_of_a_line(sample: Sample, fit: Fit, X: Array) -> ShapeTest | None:
    """The test, unless the fit has no bend to test or the points are too few."""
    if fit.derivative is not None:
        with suppress(NPIVError):
            test = shape_test(sample, fit, X, "linear")
            return test if test.critical_value else None
    return None


def _set(sample: Sample, linear: LinearFits) -> str:
    names = labels_of(sample.endogenous)
    if linear._set is None:
        return f"not computed with so many {'regressors' if len(names) > 1 else 'instruments'}"
    if not linear._set:
        return "empty: the instruments agree on no straight line"
    return f"{intervals(linear._set)} for {names[0]}, if h is linear"


def is_weak(diagnostics: Diagnostics) -> bool:
    return not all(F >= STRONG_F for F, *_ in diagnostics.first_stage._figures)


def labels_of(variables: Sequence[Variable]) -> list[str]:
    return [item.label(level) for item in variables for level in range(1, item.ncolumns + 1)]


def sample_facts(sample: Sample, errors: str) -> list[tuple[str, str]]:
    levels = f"{sample.nempty_levels:,} level{'s' * (sample.nempty_levels != 1)}"
    where = (
        f"in {levels} whose outcome is always zero" if sample.nempty_levels else "for separation"
    )
    causes = {
        "dropped for missing values": sample.nmissing,
        "dropped for zero weight": sample.nweightless,
        "dropped as singletons": sample.nsingletons,
        f"dropped {where}": sample.nempty,
    }
    dropped = "; ".join(f"{count:,} {why}" for why, count in causes.items() if count)
    facts = [("Observations", f"{sample.nobs:,}" + (f" ({dropped})" if dropped else ""))]
    if sample.weights_name is not None:
        facts.append(("Weights", sample.weights_name))
    if sample.frequency_name is not None:
        facts.append(("Frequency", sample.frequency_name))
    if sample.offset_name is not None:
        facts.append(("Offset", sample.offset_name))
    if sample.effect_names:
        effects = zip(sample.effect_names, sample.effect_sizes, strict=True)
        facts.append(("Absorbed", ", ".join(f"{name} ({size:,} levels)" for name, size in effects)))
    return [*facts, ("Standard errors", errors)]


def _errors(sample: Sample, fit: Fit) -> str:
    leading = fit.answers.reported[:1]
    dof = next((item.average.dof for item in leading), None) or fit.evaluator.dof
    return sample.errors.label(dof, fit.evaluator.dof)


def first_stage_facts(
    sample: Sample, diagnostics: Diagnostics, derivative: Derivative | None, has_lines: bool
) -> list[tuple[str, str]]:
    first = diagnostics.first_stage
    facts: list[tuple[str, str]] = []
    for name, (F, index_F, share) in zip(first._names, first._figures, strict=True):
        linear = "undefined" if np.isnan(F) else f"{F:,.1f}"
        figures = f"F {linear}, index F {index_F:,.1f}, partial R2 {share:.3f}"
        facts.append(("" if facts else "First stage", f"{name}: {figures}"))
    if first.effective_F is not None and sample.nexcluded > 1:
        facts.append(("Effective F", f"{first.effective_F:,.1f}, by Montiel Olea and Pflueger"))
    facts.append(("Instruments used", _instruments_used(sample, first)))
    regressor = sample.regressors[shown_regressor(sample, derivative)]
    if (count := shapes_seen(first)) is not None and not regressor.is_category:
        where = f" in {regressor.name}" if len(sample.regressors) > 1 else ""
        line, *bends = (f"{F:,.0f}" if F >= 99.5 else f"{F:.1f}" for F in first.shape_F)
        strengths = f"shape F: line {line}, bends {' and '.join(bends)}"
        facts.append(("Instruments see", f"{SEEN[count]}{where} ({strengths})"))
    if is_weak(diagnostics) and has_lines:
        facts.append(("Anderson-Rubin set", _set(sample, diagnostics.linear)))
    return facts


def _instruments_used(sample: Sample, first: FirstStage) -> str:
    names = [item.name for item in sample.excluded]
    listed = ", ".join(names) if len(names) <= 3 else f"all {len(names)}"
    if first.method != "index":
        return f"functions of {listed}"
    reason = "as asked" if first._reason == ASKED else "which leans less toward OLS"
    return f"their cross-fitted index, {reason}"


def _band_facts(level: Evaluation, slope: Evaluation | None, where: str) -> list[tuple[str, str]]:
    items = (level, "h"), (slope, "its derivative")
    values = [f"{item.cv:.3f} for {name}" for item, name in items if item and item.cv is not None]
    if not values:
        return []
    draws = level.fit.evaluator.band and level.fit.evaluator.band.processes[0].errors.shape[1]
    alpha = level.fit.alpha
    kind = level.fit.evaluator.band_kind
    coverage = f"{percent(1 - alpha)} {kind.label}, over {where}, from {draws:,} draws"
    return [("Uniform bands", coverage), ("Critical values", ", ".join(values))]
