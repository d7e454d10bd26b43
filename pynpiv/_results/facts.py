"""The lines on the sample and on the first stage, which every kind of summary shares."""

from collections.abc import Sequence

import numpy as np

from pynpiv._instruments.choice import ASKED, WEAK_F
from pynpiv._instruments.diagnostics import Diagnostics
from pynpiv._instruments.records import FirstStage, LinearFits
from pynpiv._instruments.shapes import shapes_seen, shown_regressor
from pynpiv._results.tables.coefficients import term_of
from pynpiv._results.tables.text import intervals
from pynpiv._results.verdict import are_weak, disagree
from pynpiv._sample import Sample, Variable
from pynpiv._typing import Derivative

#: Below this F the interval of 2SLS is unreliable, and the Anderson-Rubin set is shown.
STRONG_F = 100
SEEN = ("not even a line", "a line only", "one bend", "two bends")
#: The short summary names the controls if they fit in so many characters.
ONE_LINE = 56


def _set(sample: Sample, linear: LinearFits) -> str:
    names = labels_of(sample.endogenous)
    if linear._set is None:
        return f"not computed with so many {'regressors' if len(names) > 1 else 'instruments'}"
    if not linear._set:
        return "empty: the instruments agree on no straight line"
    comment = ". It leaves out 2SLS, so the instruments disagree or are too many" * disagree(linear)
    return f"{intervals(linear._set)} for {names[0]}, if h is linear{comment}"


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
    if has_lines and (is_weak(diagnostics) or disagree(diagnostics.linear)):
        facts.append(("Anderson-Rubin set", _set(sample, diagnostics.linear)))
    return facts


def _instruments_used(sample: Sample, first: FirstStage) -> str:
    names = [item.name for item in sample.excluded]
    listed = ", ".join(names) if len(names) <= 3 else f"all {len(names)}"
    if first.method != "index":
        return f"functions of {listed}"
    reason = "as asked" if first._reason == ASKED else "which leans less toward OLS"
    return f"their cross-fitted index, {reason}"


def brief_sample_facts(sample: Sample, errors: str) -> list[tuple[str, str]]:
    *facts, of_errors = ("Formula", sample.formula), *sample_facts(sample, errors)
    if controls := ", ".join(dict.fromkeys(map(term_of, sample.control_names))):
        counted = f"{len(sample.control_names):,} columns"
        facts.append(("Controls", controls if len(controls) <= ONE_LINE else counted))
    return [*facts, of_errors]


def brief_first_stage_facts(
    sample: Sample, diagnostics: Diagnostics, notes: Sequence[str], has_lines: bool = True
) -> list[tuple[str, str]]:
    """One F, and the Anderson-Rubin set if the verdict may rest on it."""
    first = diagnostics.first_stage
    is_undefined = first.F.isna().any()
    F = first.index_F if is_undefined else first.F
    strength = f"F {F.min():,.1f}" + " for their index" * int(is_undefined)
    if len(F) > 1:
        strength += f" for {F.idxmin()}, the weakest"
    is_too_weak = are_weak(diagnostics, notes)
    if is_too_weak:
        strength += "; the instruments are weak"
    elif F.min() < WEAK_F:
        strength += "; the instruments' index is stronger"
    elif (
        (count := shapes_seen(first)) is not None
        and len(F) == 1
        and sample.endogenous[0].levels is None
    ):
        strength += f"; it can show {SEEN[max(count, 1)]}"
    facts = [("First stage", strength)]
    linear = diagnostics.linear
    is_needed = is_too_weak or F.min() < WEAK_F or disagree(linear)
    if has_lines and linear._set is not None and is_needed:
        facts.append(("Anderson-Rubin set", _set(sample, linear)))
    return facts
