"""Several fits in one table and one plot."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import pandas as pd

from pynpiv._errors import NPIVError
from pynpiv._inference.estimate import COLUMNS, Estimate
from pynpiv._results import plot
from pynpiv._results.labelled import term_of, without_dummies
from pynpiv._results.questions import TRIM
from pynpiv._results.result import NPIVResult
from pynpiv._results.slices import drawing
from pynpiv._results.summary import TESTS, is_weak, labels_of
from pynpiv._results.tables import Summary, Table, aligned, intervals, paper_table, pvalue
from pynpiv._storage.records import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@stored("Comparison")
class Comparison(Summary):
    """What `compare` returns: a table with `as_text`, `as_latex` and `as_html`, and a plot."""

    def __init__(self, fits: Mapping[str, NPIVResult]) -> None:
        self._fits = dict(fits)
        results, rows = list(fits.values()), []
        rules: list[int] = []
        effects = [_effects(result) for result in results]
        lines = [_lines(result) for result in results]
        for name in dict.fromkeys(name for own in effects for name in own):
            rows += _estimate_rows(name, [own.get(name) for own in effects])
            for k, label in ((1, "  linear 2SLS"), (0, "  linear OLS")):
                rows += _estimate_rows(
                    label, [own[name][k] if name in own else None for own in lines]
                )
        controls = [without_dummies(result._estimates()) for result in results]
        for name in dict.fromkeys(name for own in controls for name in own):
            rows += _estimate_rows(name, [own.get(name) for own in controls])
        for kind in (_first_stage, _facts):
            facts = [kind(result) for result in results]
            names = dict.fromkeys(name for own in facts for name in own)
            block = [[name, *(own.get(name, "") for own in facts)] for name in names]
            if block := [row for row in block if any(row[1:]) and row[1:] != list(fits)]:
                rules, rows = [*rules, len(rows)], rows + block
        note = (
            "Standard errors are in parentheses. Slopes are average derivatives, and a level's "
            "effect is its average difference from the first."
        )
        super().__init__("Comparison of fits", [Table(rows, ["", *fits], rules)], [note])

    def as_latex(self) -> str:
        """The table, to go inside a paper's own `table`. It needs booktabs and T1 fonts."""
        return paper_table(self._tables[0], self._notes)

    def to_frame(self) -> pd.DataFrame:
        """The fits' effects and controls, one to a row, with errors, intervals and p-values."""
        rows = [
            (label, name, *(getattr(item, field) for field in COLUMNS))
            for label, fit in self._fits.items()
            for name, item in (_effects(fit) | fit._estimates()).items()
        ]
        return pd.DataFrame(rows, columns=["fit", "term", *COLUMNS])

    def plot(
        self,
        type: Literal["func", "deriv"] = "func",
        bands: bool = True,
        ax: Axes | None = None,
        along: str | None = None,
        trim: float = TRIM,
    ) -> Axes:
        """Draw the curves together.

        Parameters
        ----------
        type : {"func", "deriv"}
            Whether to draw h or its derivative.
        bands : bool
            Whether to outline the uniform bands of the fits that have them.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        along : str, optional
            The regressor on the horizontal axis. By default, the first fit's `deriv_index`.
        trim : float
            As in `NPIVResult.plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        plans = []
        for label, fit in self._fits.items():
            names = [item.name for item in fit._sample.regressors]
            if along is not None and along not in names:
                raise NPIVError(f"The fit {label!r} has no regressor {along!r} to be drawn along.")
            plans.append(drawing(fit._sample, fit._shown(type), along, fit._trim(trim)))
            along = names[plans[-1].axis]
        derivatives = {
            (fit._sample.regressors[d.column].name, d.order)
            for fit, plan in zip(self._fits.values(), plans, strict=True)
            if (d := plan.derivative)
        }
        if len(derivatives) > 1:
            raise NPIVError(f"The fits have different derivatives: {sorted(derivatives)}.")
        ax = plot.axes(ax)
        for (label, fit), plan in zip(self._fits.items(), plans, strict=True):
            for piece in plan.slices:
                name = ", ".join(filter(None, [label, piece.label]))
                plot.draw_slice(
                    ax,
                    fit._sample,
                    plan,
                    piece,
                    plot.curves_on(ax),
                    name,
                    band=bands,
                    outlined=len(plans) > 1,
                )
        samples = [fit._sample for fit in self._fits.values()]
        outcome = ", ".join(dict.fromkeys(sample.outcome for sample in samples))
        held = "; ".join(dict.fromkeys(plan.held for plan in plans if plan.held))
        plot.finish(ax, replace(samples[0], outcome=outcome), replace(plans[0], held=held))
        return ax


def compare(fits: Sequence[NPIVResult] | Mapping[str, NPIVResult]) -> Comparison:
    """Put several fits side by side, as a paper would.

    Parameters
    ----------
    fits : sequence or dict of NPIVResult
        The keys of a dict label the columns and curves. Otherwise the methods do.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> from pynpiv import load_engel95, npiv
    >>> df = load_engel95()
    >>> iv, ols = npiv("food ~ logexp | logwages", df), npiv("food ~ logexp | logexp", df)
    >>> compare({"IV": iv, "Regression": ols}).to_frame()["fit"].tolist()
    ['IV', 'Regression']
    """
    given = fits.values() if isinstance(fits, Mapping) else fits
    items = list(given) if isinstance(given, Iterable) else []
    if not items or not all(isinstance(item, NPIVResult) for item in items):
        raise NPIVError("compare() takes a list or a dict of NPIVResult objects.")
    labels = [item._fit.report.label for item in items]
    if isinstance(fits, Mapping):
        labels = list(map(str, fits))
    elif len(set(labels)) < len(labels):
        labels = [f"({k}) {label}" for k, label in enumerate(labels, 1)]
    return Comparison(dict(zip(labels, items, strict=True)))


def _title(result: NPIVResult, name: str) -> str:
    """That of a regressor's leading effect."""
    fit, regressors = result._fit, result._sample.regressors
    if fit.step and fit.derivative and name == regressors[fit.derivative.column].name:
        return f"Average step in {name}"
    slopes = [item.name for item in regressors if not item.is_category]
    return f"Slope in {name}" if name in slopes else f"Effect of {name}"


def _effects(result: NPIVResult) -> dict[str, Estimate]:
    """The average step leads if there is one, and else the average derivative."""
    fit, average = result._fit, result.avg_deriv
    effects = {_title(result, name): item for name, item in fit.effects.get().items()}
    if fit.derivative is None or average is None or fit.headline.estimate is None:
        return effects
    name = result._sample.regressors[fit.derivative.column].name
    leading, plain = _title(result, name), effects.pop(_title(result, name), average)
    kind = f", order {fit.derivative.order}" if fit.derivative.order > 1 else ", weighted"
    asked = {} if average == plain else {f"Slope in {name}{kind}": average}
    if fit.step is None:
        return asked | {leading: plain} | effects
    return {leading: fit.headline.estimate} | asked | effects


def _lines(result: NPIVResult) -> dict[str, tuple[Estimate, Estimate]]:
    """OLS and 2SLS, for the endogenous regressors."""
    if (diagnostics := result._fit.diagnostics) is None:
        return {}
    rows = diagnostics.linear.get()._rows
    return {_title(result, name): rows[name] for name in labels_of(result._sample.endogenous)}


def _estimate_rows(name: str, found: Sequence[Estimate | None]) -> list[list[str]]:
    if not any(found):
        return []
    cells = aligned([getattr(item, part, None) for part in ("estimate", "se") for item in found])
    errors = [cell and f"({cell})" for cell in cells[len(found) :]]
    return [[name, *cells[: len(found)]], *[["", *errors]] * any(errors)]


def _first_stage(result: NPIVResult) -> dict[str, str]:
    fit = result._fit
    if fit.diagnostics is None:
        return {}
    F, found = fit.diagnostics.first_stage.F, fit.diagnostics.linear.get()._set
    facts = {
        "First-stage F" + f", {name}" * (len(F) > 1): "" if math.isnan(value) else f"{value:,.1f}"
        for name, value in F.items()
    }
    facts["Anderson-Rubin set"] = (
        intervals(found) if found is not None and is_weak(fit.diagnostics) else ""
    )
    tests = fit.diagnostics.tests.get()
    named = {label: tests.get(null) for null, label in TESTS.items()}
    named["Valid control"] = fit.control.test if fit.control else None
    return facts | {f"{k}, p": pvalue(getattr(test, "pvalue", None)) for k, test in named.items()}


def _facts(result: NPIVResult) -> dict[str, str]:
    sample, estimates = result._sample, result._estimates()
    instruments = ", ".join(item.name for item in sample.excluded) or "none"
    if len(instruments) > 20:
        instruments = str(sum(item.ncolumns for item in sample.excluded))
    listed = without_dummies(estimates)
    dummies = dict.fromkeys(term_of(name) for name in estimates if name not in listed)
    return {
        "Outcome": sample.outcome,
        "Method": result._fit.report.label,
        "Instruments": instruments,
        "Dummies": ", ".join(dummies),
        "Weights": sample.weights_name or "",
        "Absorbed": ", ".join(sample.effect_names),
        "Clusters": ", ".join(f"{count:,}" for count in sample.units) if sample.nclusters else "",
        "HAC lags": "" if sample.errors.lags is None else str(sample.errors.lags),
        "Observations": f"{sample.nobs:,}",
    }
