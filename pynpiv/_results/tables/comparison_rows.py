"""The rows of a table of several fits."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pynpiv._dependence.base import TABLE_ROWS
from pynpiv._inference.estimate import Estimate
from pynpiv._results.facts import is_weak
from pynpiv._results.tables.coefficients import term_of, without_dummies
from pynpiv._results.tables.comparison_column import NOTES, Column
from pynpiv._results.tables.text import Table, aligned, intervals, number, percent, pvalue

LEVELS = 0.1, 0.05, 0.01
#: With more excluded instruments than this, a fit's coefficients on them get no rows.
MOST_INSTRUMENTS = 5


@dataclass(frozen=True)
class Style:
    labels: Mapping[str, str] = field(default_factory=dict)
    digits: int | None = None
    stars: bool = False
    controls: bool = True

    def text(self, name: str) -> str:
        """A term's label. A level such as `region[T.north]` takes its variable's if it has none."""
        variable, bracket, rest = name.partition("[")
        return self.labels.get(name, self.labels.get(variable, variable) + bracket + rest)

    def number(self, value: float) -> str:
        if self.digits is None:
            return number(value)
        return f"{round(value, self.digits) + 0:.{self.digits}f}"

    def rows(self, name: str, estimates: Sequence[Estimate | None]) -> list[list[str]]:
        """Estimates, and their errors beneath. Bounds have an interval in place of both."""
        if not any(estimates):
            return []
        bounds = [self._bounds(item) for item in estimates]
        estimates = [None if text else item for text, item in zip(bounds, estimates, strict=True)]
        values = [getattr(item, part, None) for part in ("estimate", "se") for item in estimates]
        cells = aligned(values)
        if self.digits is not None:
            cells = ["" if value is None else self.number(value) for value in values]
        marks = [self._stars(item) for item in estimates]
        errors = [cell and f"({cell})" for cell in cells[len(estimates) :]]
        starred = [name, *map("".join, zip(cells, marks, bounds, strict=False))]
        return [starred, ["", *errors]] if any(errors) else [starred]

    def _bounds(self, item: Estimate | None) -> str:
        if item is None or item.se is not None or item.lower is None or item.upper is None:
            return ""
        return intervals([(item.lower, item.upper)], self.digits)

    def _stars(self, item: Estimate | None) -> str:
        if not self.stars or item is None or item.pvalue is None:
            return ""
        return "*" * sum(item.pvalue < level for level in LEVELS)


def side_by_side(columns: Mapping[str, Column], style: Style) -> tuple[list[Table], list[str]]:
    """The table, and its notes."""
    fits = list(columns.values())
    rows, is_shared = _effects(fits, style)
    controls = [without_dummies(item.controls) for item in fits if style.controls]
    rows += _controls(controls, style)
    rules = []
    if block := _instruments(fits, style):
        rules.append(len(rows))
        rows += block
    for kind in (_tests, _facts):
        facts = [kind(item, style) for item in fits]
        names = dict.fromkeys(name for by_name in facts for name in by_name)
        block = [[name, *(by_name.get(name, "") for by_name in facts)] for name in names]
        if block := [row for row in block if any(row[1:]) and row[1:] != list(columns)]:
            rules.append(len(rows))
            rows += block
    of_effects = {effect.note for item in fits for effect in item.effects.values()}
    notes = ["Standard errors are in parentheses.", *(note for note in NOTES if note in of_effects)]
    if levels := dict.fromkeys(percent(1 - item.bounds.alpha) for item in fits if item.bounds):
        notes.append(f"Bounds are {' and '.join(levels)} intervals under the stated shape.")
    if is_shared:
        notes.append("Lines marked (all) are the same for every column.")
    if style.stars:
        notes.append("Stars: * p < 0.1, ** p < 0.05, *** p < 0.01.")
    if any(item.family and not item.is_on_link for item in fits) and any(controls):
        notes.append("Under a link, the controls' coefficients are on the link's scale.")
    return [Table(rows, ["", *columns], rules)], [" ".join(notes)]


def _effects(fits: Sequence[Column], style: Style) -> tuple[list[list[str]], bool]:
    """The effects with their lines beneath, and whether any line is given once for all the fits."""
    rows = []
    is_shared = False
    titles = {name: effect.title for item in fits for name, effect in item.effects.items()}
    for name, title in titles.items():
        effects = [item.effects.get(name) for item in fits]
        rows += style.rows(title(style.text), [item.estimate if item else None for item in effects])
        for k, label in ((1, "  linear 2SLS"), (0, "  linear OLS")):
            cells = [item.lines[k] if item and item.lines else None for item in effects]
            if len(cells) > 1 and all(_is_same(item, cells[0]) for item in cells):
                cells[1:] = [None] * (len(cells) - 1)
                is_shared = True
                label += " (all)"
            rows += style.rows(label, cells)
    return rows, is_shared


def _controls(controls: Sequence[Mapping[str, Estimate]], style: Style) -> list[list[str]]:
    """An interaction has one row, in whichever order each fit names its factors."""

    def factors(name: str) -> tuple[str, ...]:
        return tuple(sorted(re.findall(r"(?:\[[^]]*\]|[^:])+", name)))

    names = {factors(name): name for by_name in reversed(controls) for name in by_name}
    by_factors = [{factors(name): item for name, item in fit.items()} for fit in controls]
    rows = []
    for key in dict.fromkeys(key for fit in by_factors for key in fit):
        rows += style.rows(style.text(names[key]), [fit.get(key) for fit in by_factors])
    return rows


def _instruments(fits: Sequence[Column], style: Style) -> list[list[str]]:
    """The coefficients of the first stage and the reduced form, where the instruments are few."""
    rows = []
    for heading, member in (("First stage", "first_stage"), ("Reduced form", "reduced_form")):
        tables = [_coefficients(item, member) for item in fits]
        for name in dict.fromkeys(name for table in tables for name in table):
            rows += style.rows(f"{heading}: {style.text(name)}", [t.get(name) for t in tables])
    return rows


def _coefficients(column: Column, member: str) -> dict[str, Estimate]:
    if column.diagnostics is None or column.sample.nexcluded > MOST_INSTRUMENTS:
        return {}
    return column.diagnostics.linear._coefficients(member)


def _is_same(one: Estimate | None, other: Estimate | None) -> bool:
    if one is None or other is None:
        return False
    pairs = (one.estimate, other.estimate), (one.se or 0.0, other.se or 0.0)
    return all(math.isclose(a, b, rel_tol=1e-7) for a, b in pairs)


def _tests(column: Column, style: Style) -> dict[str, str]:
    facts: dict[str, str] = {}
    if (diagnostics := column.diagnostics) is not None:
        F = diagnostics.first_stage.F
        accepted_set = diagnostics.linear._set
        for name, value in F.items():
            label = "First-stage F" + (f", {style.text(name)}" if len(F) > 1 else "")
            facts[label] = "" if math.isnan(value) else f"{value:,.1f}"
        effective_F = diagnostics.first_stage.effective_F
        facts["Effective F"] = "" if effective_F is None else f"{effective_F:,.1f}"
        is_shown = accepted_set is not None and is_weak(diagnostics) and not column.is_on_link
        shown = intervals(accepted_set or [], style.digits)
        facts["Anderson-Rubin set"] = shown if is_shown else ""
    for name, test in column.tests.items():
        facts[f"{name}, p"] = pvalue(getattr(test, "pvalue", None))
    return facts


def _facts(column: Column, style: Style) -> dict[str, str]:
    sample = column.sample
    estimates = column.controls
    bounds = column.bounds
    instruments = ", ".join(style.text(item.name) for item in sample.excluded) or "none"
    if len(instruments) > 20:
        instruments = str(sample.nexcluded)
    listed = without_dummies(estimates)
    dummies = dict.fromkeys(style.text(term_of(name)) for name in estimates if name not in listed)
    is_indexed = column.diagnostics is not None and column.diagnostics.first_stage.method == "index"
    has_errors = bounds is not None or any(effect.estimate.se for effect in column.effects.values())
    # A fit that has no coefficients for its controls can only say that it has some.
    is_listed = style.controls and len(estimates) == len(sample.control_names)
    return {
        "Outcome": style.text(sample.outcome),
        "Treatment": style.text(column.treatment),
        "Mean of the outcome": "" if column.is_on_link else style.number(sample.y_mean),
        "Method": column.method,
        "Stated shape": bounds.shape.label if bounds else "",
        "  rejected by the data": ("yes" if bounds.rejected else "no") if bounds else "",
        "Family": column.family,
        "Offset": style.text(sample.offset_name or ""),
        "Instruments": instruments,
        "  through their index": "yes" if is_indexed else "",
        "Controls": "" if is_listed else "yes" if sample.control_names else "no",
        "Dummies": ", ".join(dummies) if style.controls else "",
        "Weights": style.text(sample.weights_name or ""),
        "Frequency": style.text(sample.frequency_name or ""),
        "Absorbed": ", ".join(map(style.text, sample.effect_names)),
        "Standard errors": sample.errors.kind if has_errors else "",
        **dict.fromkeys(TABLE_ROWS, "") | sample.errors.table_rows,
        "Observations": f"{sample.nobs:,}",
    }
