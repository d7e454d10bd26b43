"""What goes into the summary of bounds."""

import math

import numpy as np

from pynpiv._results.bounds.fit import AVERAGES, BoundsFit
from pynpiv._results.facts import brief_first_stage_facts, brief_sample_facts, first_stage_facts
from pynpiv._results.tables.text import Summary, Table, number, percent
from pynpiv._results.verdict import (
    Verdict,
    Warned,
    note_on_stata,
    of_disagreeing_instruments,
    of_the_design,
)
from pynpiv._sample import Sample

ASSUMPTION = "the instruments are valid"


def summarise(sample: Sample, fit: BoundsFit, details: bool) -> Summary:
    name = sample.regressors[0].name
    facts = brief_sample_facts(sample, sample.errors.label(fit.dof))
    found = _verdict(fit)
    notes = list(fit.notes) if details else found.other_notes(fit.notes)
    if details:
        facts += first_stage_facts(sample, fit.diagnostics, None, has_lines=True)
    else:
        facts += brief_first_stage_facts(sample, fit.diagnostics, fit.notes)
    facts.append(("Assumes", f"{ASSUMPTION}, and {fit.shape.in_words(name)}"))
    if fit.shape.is_stated or fit.rejected:
        outcome = "rejected" if fit.rejected else "not rejected"
        facts.append(("Test of the shape", f"{outcome} at {percent(fit.alpha)}"))
    notes += [*note_on_stata(fit.diagnostics.linear), *_infinite_ends(fit)]
    return Summary(fit.title, [_intervals(name, fit), Table(facts)], notes, found.text)


def _verdict(fit: BoundsFit) -> Verdict:
    if found := of_the_design(fit.diagnostics, fit.notes, fit.diagnostics.linear):
        return found
    if found := of_disagreeing_instruments(fit.diagnostics):
        return found
    breakdowns = breakdowns_in_words(fit)
    if fit.rejected:
        text = "That the data reject these assumptions, and not the intervals."
        remedy = "State a weaker shape." if fit.shape.is_stated else "Try each instrument alone."
        return Verdict(" ".join([text, *breakdowns, remedy]), (Warned.REJECTED_SHAPE,))
    text = "The breakdown values."
    if np.isfinite(fit.effects[:, :2]).any():
        text = "The intervals, with their assumptions."
    return Verdict(" ".join([text, *breakdowns]))


def _intervals(regressor: str, fit: BoundsFit) -> Table:
    level = percent(1 - fit.alpha)
    linear = fit.diagnostics.linear
    rows = [(name, "", *map(number, row)) for name, row in zip(AVERAGES, fit.effects, strict=True)]
    for name, line in (("  linear 2SLS", linear.tsls), ("  linear OLS", linear.ols)):
        rows.append((name, *map(number, (line.estimate, line.lower, line.upper)), ""))
    header = f"Slope in {regressor}", "Estimate", f"{level} lower", f"{level} upper", "Breakdown"
    return Table(rows, header)


def _infinite_ends(fit: BoundsFit) -> list[str]:
    """A sentence on the assumption that would bound them, if there are any."""
    if np.isfinite(fit.effects[:, :2]).all():
        return []
    remedy = (
        "slope_gap" if len(fit.shape.adjectives) == 2 else "monotone and convexity, or slope_gap"
    )
    return [f"An infinite end means that this shape allows any value. To bound it, state {remedy}."]


def breakdowns_in_words(fit: BoundsFit) -> list[str]:
    gaps = fit.effects[:, 2]
    least = fit.kept.least_gap
    if math.isinf(least):  # no gap makes the rest of the shape fit
        return []
    if not gaps.any():
        return ["Even if h is a line, its slope may be zero, so both breakdown values are 0."]
    # Where a line excludes zero, the moment of 2SLS has the sign of its slope.
    slope = fit.moments.of_outcome[0] / fit.moments.of_slopes[0].sum()
    sign = "positive" if slope > 0 else "negative"
    tsls = abs(fit.diagnostics.linear.tsls.estimate)
    if fit.shape.monotone and np.isinf(gaps).all():
        return [
            f"The data reject a flat line, so the stated shape makes both averages {sign}, however "
            "much the slope varies."
        ]
    sentences = [f"The data show that the slope varies by at least {number(least)}."] * (least > 0)
    given = f"If h is {' and '.join(fit.shape.adjectives)}, the" if fit.shape.adjectives else "The"
    for name, gap in zip(AVERAGES, gaps, strict=True):
        claim = f"is {sign} however much the slope varies"
        if gap <= least:
            claim = "may then be zero"
        elif math.isfinite(gap):
            multiple = float(f"{gap / tsls:.2g}")
            claim = f"is {sign} unless the slope varies by more than {number(gap)}"
            claim += f", or {multiple:,g} times 2SLS"
        sentences.append(f"{given} {name.lower()} {claim}.")
        given = "The"
    return sentences
