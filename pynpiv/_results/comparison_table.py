"""The rows of a table of several fits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pynpiv._dependence.base import TABLE_ROWS
from pynpiv._inference.estimate import Estimate
from pynpiv._results.answers import LEVEL, STEP
from pynpiv._results.labelled import term_of, without_dummies
from pynpiv._results.result import NPIVResult
from pynpiv._results.summary import TESTS, is_weak, labels_of, test_of_a_line
from pynpiv._results.tables import Table, aligned, intervals, pvalue

LEVELS = 0.1, 0.05, 0.01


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

    def rows(self, name: str, estimates: Sequence[Estimate | None]) -> list[list[str]]:
        """Estimates, and their errors beneath."""
        if not any(estimates):
            return []
        values = [getattr(item, part, None) for part in ("estimate", "se") for item in estimates]
        cells = aligned(values)
        if self.digits is not None:
            digits = self.digits
            cells = ["" if v is None else f"{round(v, digits) + 0:.{digits}f}" for v in values]
        marks = [self._stars(item) for item in estimates]
        errors = [cell and f"({cell})" for cell in cells[len(estimates) :]]
        starred = [name, *map(str.__add__, cells, marks)]
        return [starred, ["", *errors]] if any(errors) else [starred]

    def _stars(self, item: Estimate | None) -> str:
        if not self.stars or item is None or item.pvalue is None:
            return ""
        return "*" * sum(item.pvalue < level for level in LEVELS)


def side_by_side(fits: Mapping[str, NPIVResult], style: Style) -> tuple[list[Table], list[str]]:
    """The table, and its notes."""
    results = list(fits.values())
    rows = []
    effects = [leading_effects(result, style) for result in results]
    lines = [_lines(result, style) for result in results]
    is_shared = False
    for name in dict.fromkeys(name for by_name in effects for name in by_name):
        rows += style.rows(name, [by_name.get(name) for by_name in effects])
        for k, label in ((1, "  linear 2SLS"), (0, "  linear OLS")):
            cells = [by_name[name][k] if name in by_name else None for by_name in lines]
            if len(cells) > 1 and all(_is_same(item, cells[0]) for item in cells):
                cells[1:] = [None] * (len(cells) - 1)
                is_shared = True
                label += " (all)"
            rows += style.rows(label, cells)
    controls = [without_dummies(result._estimates()) for result in results if style.controls]
    for name in dict.fromkeys(name for by_name in controls for name in by_name):
        rows += style.rows(style.text(name), [by_name.get(name) for by_name in controls])
    rules: list[int] = []
    for kind in (_tests, _facts):
        facts = [kind(result, style) for result in results]
        names = dict.fromkeys(name for by_name in facts for name in by_name)
        block = [[name, *(by_name.get(name, "") for by_name in facts)] for name in names]
        if block := [row for row in block if any(row[1:]) and row[1:] != list(fits)]:
            rules = [*rules, len(rows)]
            rows = rows + block
    kinds = {item.kind for result in results for item in result._fit.answers.reported}
    sentences = {
        "Standard errors are in parentheses.": True,
        "Slopes are average derivatives.": bool(kinds - {STEP, LEVEL}),
        "A step is from a row's value to the next, per unit.": STEP in kinds,
        "A level's effect is its average difference from the first.": LEVEL in kinds,
        "Lines marked (all) are the same for every column.": is_shared,
        "Stars: * p < 0.1, ** p < 0.05, *** p < 0.01.": style.stars,
    }
    if any(result._fit.link for result in results) and any(controls):
        sentences["Under a link, the controls' coefficients are on the link's scale."] = True
    return [Table(rows, ["", *fits], rules)], [" ".join(filter(sentences.get, sentences))]


def leading_effects(result: NPIVResult, style: Style | None = None) -> dict[str, Estimate]:
    """The reported averages, by their titles."""
    spell = (style or Style()).text
    return {item.title(spell): item.estimate for item in result._fit.answers.reported}


def _lines(result: NPIVResult, style: Style) -> dict[str, tuple[Estimate, Estimate]]:
    """OLS and 2SLS, for the endogenous regressors."""
    if (lines := result._fit.lines) is None:
        return {}
    endogenous = labels_of(result._sample.endogenous)
    return {
        item.title(style.text): lines._rows[item.term]
        for item in result._fit.answers.reported
        if item.is_like_a_coefficient and item.term in endogenous
    }


def _is_same(one: Estimate | None, other: Estimate | None) -> bool:
    if one is None or other is None:
        return False
    pairs = (one.estimate, other.estimate), (one.se or 0.0, other.se or 0.0)
    return all(math.isclose(a, b, rel_tol=1e-7) for a, b in pairs)


def _tests(result: NPIVResult, style: Style) -> dict[str, str]:
    fit = result._fit
    line = test_of_a_line(result._sample, fit, result._test_points)
    facts: dict[str, str] = {}
    tests: dict[str, Any] = {"Test of a line": line}
    if (diagnostics := fit.diagnostics) is not None:
        F = diagnostics.first_stage.F
        accepted_set = diagnostics.linear._set
        facts["First stage"] = diagnostics.first_stage.method
        for name, value in F.items():
            label = "First-stage F" + (f", {style.text(name)}" if len(F) > 1 else "")
            facts[label] = "" if math.isnan(value) else f"{value:,.1f}"
        is_shown = accepted_set is not None and is_weak(diagnostics) and not fit.is_on_link
        facts["Anderson-Rubin set"] = (
            intervals(accepted_set or [], style.digits) if is_shown else ""
        )
        tests |= {label: diagnostics.tests.get(null) for null, label in TESTS.items()}
    tests["Valid control"] = fit.control and fit.control.test
    return facts | {f"{k}, p": pvalue(getattr(test, "pvalue", None)) for k, test in tests.items()}


def _facts(result: NPIVResult, style: Style) -> dict[str, str]:
    sample = result._sample
    estimates = result._estimates()
    instruments = ", ".join(style.text(item.name) for item in sample.excluded) or "none"
    if len(instruments) > 20:
        instruments = str(sum(item.ncolumns for item in sample.excluded))
    listed = without_dummies(estimates)
    dummies = dict.fromkeys(style.text(term_of(name)) for name in estimates if name not in listed)
    return {
        "Outcome": style.text(sample.outcome),
        "Method": result._fit.report.label,
        "Family": result._fit.family.name if result._fit.family else "",
        "Offset": style.text(sample.offset_name or ""),
        "Instruments": instruments,
        "Controls": "" if style.controls else "yes" if estimates else "no",
        "Dummies": ", ".join(dummies) if style.controls else "",
        "Weights": style.text(sample.weights_name or ""),
        "Absorbed": ", ".join(map(style.text, sample.effect_names)),
        **dict.fromkeys(TABLE_ROWS, "") | sample.errors.table_rows,
        "Observations": f"{sample.nobs:,}",
    }
