"""What goes into the summary of a fitted curve."""

from contextlib import suppress

import numpy as np

from pynpiv._errors import NPIVError
from pynpiv._inference.estimate import Estimate, wald
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.records import LinearFits
from pynpiv._results.curves.control import facts_of_a_control, proviso
from pynpiv._results.curves.effects_table import SLOPE
from pynpiv._results.curves.evaluation import Bands, Evaluation
from pynpiv._results.curves.fit import Fit
from pynpiv._results.curves.links import on_its_scale, on_the_link
from pynpiv._results.curves.polynomial import powers_to_print
from pynpiv._results.curves.questions import shape_test
from pynpiv._results.curves.remarks import cautions, departs_from_curve, half_widths, remarks
from pynpiv._results.curves.verdict import Evidence
from pynpiv._results.facts import (
    brief_first_stage_facts,
    brief_sample_facts,
    first_stage_facts,
    labels_of,
    sample_facts,
)
from pynpiv._results.powers import term_of_power
from pynpiv._results.tables.coefficients import Coefficients, without_dummies
from pynpiv._results.tables.text import (
    Summary,
    Table,
    estimates_table,
    percent,
    verdict,
)
from pynpiv._results.verdict import of_disagreeing_instruments
from pynpiv._sample import Sample, categorical
from pynpiv._typing import Array

#: The most effects, and the most controls, that get rows. The summary is to fit one screen.
MOST_ROWS = 5
#: Those of a method's details that are in the short summary.
IN_BRIEF = "Family", "Constraint", "Regressor basis", "Instrument basis"
TESTS = {"exogenous": "Exogeneity", "valid_instruments": "Valid instruments"}


def short_summary(evidence: Evidence) -> Summary:
    sample = evidence.sample
    fit = evidence.fit
    facts = brief_sample_facts(sample, _errors(sample, fit))
    facts += [fact for fact in fit.report.details if fact[0] in IN_BRIEF and fit.derivative]
    if fit.diagnostics is not None:
        facts += brief_first_stage_facts(
            sample, fit.diagnostics, fit.report.notes, fit.lines is not None
        )
        if of_disagreeing_instruments(fit.diagnostics):
            facts.append(("Valid instruments", verdict(fit.diagnostics.tests["valid_instruments"])))
    facts += _tests_of_a_line(evidence)
    facts += facts_of_a_control(sample, fit)[: 1 + bool(fit.control and fit.control.is_rejected)]
    found = evidence.verdict()
    notes = [*found.other_notes(fit.report.notes), *cautions(evidence), *_more_effects(fit)]
    tables = [*_estimates(sample, fit, in_words=len(sample.regressors) == 1), Table(facts)]
    return Summary(_title(sample, fit), tables, notes, found.text)


def detailed_summary(evidence: Evidence, bands: Bands, where: str) -> Summary:
    """`where` names the evaluation points."""
    sample = evidence.sample
    fit = evidence.fit
    diagnostics = fit.diagnostics
    facts = [("Formula", sample.formula), *sample_facts(sample, _errors(sample, fit))]
    tables = _estimates(sample, fit, in_words=False)
    tests = _tests_of_a_line(evidence)
    if (widths := half_widths(evidence)) is not None:
        spread = f"{np.median(widths):.2f} standard deviations of {sample.outcome}"
        widest = f"and {widths.max():.3g} at the widest"
        tests.insert(0, ("Band's half-width", f"{spread}, at the median point, {widest}"))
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
    if fit.derivative is not None:
        facts += [*fit.report.details, *_band_facts(*bands, where)]
    tables.append(Table(facts))
    if listed:
        tables.append(estimates_table(on_its_scale("Controls", fit), listed.items()))
    notes = [*fit.report.notes, *fit.report.asides, *cautions(evidence), *remarks(evidence, bands)]
    notes += _more_effects(fit)
    return Summary(_title(sample, fit), tables, notes, evidence.verdict().text)


def _title(sample: Sample, fit: Fit) -> str:
    if fit.derivative is not None:  # with only categories there is nothing to smooth
        return fit.report.title
    return "Instrumental variables" if sample.endogenous else "Regression on categories"


def _more_effects(fit: Fit) -> list[str]:
    count = len(fit.answers.of_terms.get())
    return [f"All {count} average effects are in effects."] * (count > MOST_ROWS)


def _tests_of_a_line(evidence: Evidence) -> list[tuple[str, str]]:
    """On the outcome's scale, and on any link's."""
    fit = evidence.fit
    tests = [("Test of a line", evidence.line)]
    for label, link in on_the_link(fit):
        tests.append((label, test_of_a_line(evidence.sample, link, evidence.X)))
    return [(label, verdict(test) + proviso(fit)) for label, test in tests if test]


def _estimates(sample: Sample, fit: Fit, in_words: bool) -> list[Table]:
    """The averages and any polynomial. Rows `in_words` leave the regressor to the heading."""
    tables = _effects_table(sample, fit, fit.lines, in_words)
    if powers := powers_to_print(sample, fit):
        rows = [(term_of_power(sample.regressors[0].name, k), item) for k, item in powers.items()]
        tables.append(estimates_table(on_its_scale("Polynomial", fit), rows))
    return tables


def _effects_table(
    sample: Sample, fit: Fit, linear: LinearFits | None, in_words: bool
) -> list[Table]:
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
    in_words = in_words and asked is not None and asked.kind == SLOPE
    rows = []
    for term in dict.fromkeys(filter(None, [leading, *terms])):
        for answer in (item for item in answers.reported if item.term == term):
            is_asked_slope = answer is asked and answer.kind == SLOPE
            name = f"{term} ({how})" if is_asked_slope else answer.name
            if in_words:
                name = "Average step" if answer is answers.step else "Average slope"
                name += f" ({fit.report.average})" * (is_asked_slope and fit.report.average_first)
            rows.append((name, answer.estimate))
            for label, link in on_the_link(fit):
                if answer is answers.headline and link.answers.headline:
                    rows.append((label, link.answers.headline.estimate))
            if answer.is_like_a_coefficient and term == leading:
                rows += _best_lines(fit, "Best line" if in_words else f"{term} (best line)")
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
    return [estimates_table(f"Slope in {leading}" if in_words else heading, rows)] if rows else []


def _best_lines(fit: Fit, name: str) -> list[tuple[str, Estimate]]:
    """On the outcome's scale, and on any link's."""
    scales = [(name, fit), *on_the_link(fit)]
    return [(label, best.estimate) for label, item in scales if (best := item.answers.best_line)]


def test_of_a_line(sample: Sample, fit: Fit, X: Array) -> ShapeTest | None:
    """The test, unless the fit has no bend to test or the points are too few."""
    if fit.derivative is not None:
        with suppress(NPIVError):
            test = shape_test(sample, fit, X, "linear")
            return test if test.critical_value else None
    return None


def _errors(sample: Sample, fit: Fit) -> str:
    if fit.controls.covariance is None:
        return "none"
    leading = fit.answers.reported[:1]
    dof = next((item.average.dof for item in leading), None) or fit.evaluator.dof
    return sample.errors.label(dof, fit.evaluator.dof)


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
