"""Several fits in one table and one plot."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import pandas as pd

from pynpiv import _options
from pynpiv._errors import NPIVError
from pynpiv._inference.estimate import COLUMNS
from pynpiv._results.bounds.plot import plot_bands
from pynpiv._results.bounds.result import BoundsResult
from pynpiv._results.curves.questions import TRIM
from pynpiv._results.curves.result import NPIVResult
from pynpiv._results.plots import plot
from pynpiv._results.plots.slices import drawing
from pynpiv._results.tables.comparison_column import Compared, column_of
from pynpiv._results.tables.comparison_rows import Style, side_by_side
from pynpiv._results.tables.text import Summary, paper_table
from pynpiv._results.treatments import plot as treatment_plot
from pynpiv._results.treatments.result import TreatmentResult
from pynpiv._storage.records import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@stored("Comparison")
class Comparison(Summary):
    """What `compare` returns: a table with `as_text`, `as_latex` and `as_html`, and a plot."""

    def __init__(self, fits: Mapping[str, Compared], style: Style | None = None) -> None:
        self._fits = dict(fits)
        columns = {label: column_of(fit) for label, fit in self._fits.items()}
        super().__init__("Comparison of fits", *side_by_side(columns, style or Style()))

    def as_latex(self) -> str:
        """The table, to go inside a paper's own `table`. It needs booktabs and T1 fonts."""
        return paper_table(self._tables[0], self._notes)

    def to_frame(self) -> pd.DataFrame:
        """The fits' effects and controls, one to a row, with errors, intervals and p-values."""
        rows = []
        for label, fit in self._fits.items():
            column = column_of(fit)
            effects = {name: effect.estimate for name, effect in column.effects.items()}
            for name, item in (effects | column.controls).items():
                rows.append((label, name, *(getattr(item, field) for field in COLUMNS)))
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
        curves = {k: fit for k, fit in self._fits.items() if isinstance(fit, NPIVResult)}
        treatments = {k: fit for k, fit in self._fits.items() if isinstance(fit, TreatmentResult)}
        if len(curves) == len(self._fits):
            return _plot_curves(curves, type, bands, ax, along, trim)
        if any(isinstance(fit, BoundsResult) for fit in self._fits.values()):
            return _plot_bounds(self._fits, type, ax)
        if curves or type != "func" or along is not None:
            raise NPIVError(
                "A marginal treatment effect is a curve in the resistance to treatment. It can be "
                "drawn only beside others of its kind, and without type or along."
            )
        ax = plot.axes(ax)
        for label, fit in treatments.items():
            outlined = len(treatments) > 1
            treatment_plot.draw_effect(ax, fit._fit, fit.to_frame(), label, bands, outlined)
        treatment_plot.finish(ax, [fit._sample for fit in treatments.values()])
        return ax


def _plot_bounds(fits: Mapping[str, Compared], type: str, ax: Axes | None) -> Axes:
    bounds = {label: fit for label, fit in fits.items() if isinstance(fit, BoundsResult)}
    regressors = {fit._sample.regressors[0].name for fit in bounds.values()}
    if len(bounds) < len(fits) or len(regressors) > 1 or type != "func":
        raise NPIVError(
            "Bounds are for h less its mean. They can be drawn only beside other bounds in the "
            "same regressor, and without type."
        )
    bands = {label: (fit._fit, fit.to_frame()) for label, fit in bounds.items()}
    return plot_bands(next(iter(bounds.values()))._sample, bands, ax)


def _plot_curves(
    fits: Mapping[str, NPIVResult],
    type: str,
    bands: bool,
    ax: Axes | None,
    along: str | None,
    trim: float,
) -> Axes:
    plans = []
    for label, fit in fits.items():
        names = [item.name for item in fit._sample.regressors]
        columns = [name for item, _ in fit._sample.transforms for name in item.columns]
        if along is not None and along not in names + columns:
            raise NPIVError(f"The fit {label!r} has no regressor {along!r} to be drawn along.")
        plans.append(drawing(fit._sample, fit._shown(type), along, fit._trim(trim)))
        along = plans[-1].axis.variable.name
    pairs = zip((fit._sample.regressors for fit in fits.values()), plans, strict=True)
    derivatives = {(X[d.column].name, d.order) for X, plan in pairs if (d := plan.derivative)}
    if len(derivatives) > 1:
        raise NPIVError(f"The fits have different derivatives: {sorted(derivatives)}.")
    ax = plot.axes(ax)
    for label, plan in zip(fits, plans, strict=True):
        for piece in plan.slices:
            name = ", ".join(filter(None, [label, piece.label]))
            plot.draw_slice(ax, plan, piece, name, bands, outlined=len(plans) > 1)
    samples = [fit._sample for fit in fits.values()]
    outcome = ", ".join(dict.fromkeys(sample.outcome for sample in samples))
    held = "; ".join(dict.fromkeys(plan.held for plan in plans if plan.held))
    plot.finish(ax, replace(samples[0], outcome=outcome), replace(plans[0], held=held))
    return ax


def compare(
    fits: Sequence[Compared] | Mapping[str, Compared],
    *,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: bool = False,
    controls: bool = True,
) -> Comparison:
    """Put several fits side by side, as a paper would.

    Parameters
    ----------
    fits : sequence or dict of NPIVResult, TreatmentResult or BoundsResult
        The keys of a dict label the columns and curves. Otherwise the methods do.
    labels : dict, optional
        The text to show for variables and terms, by their names. It is never read as markup.
    digits : int, optional
        The decimals of estimates and errors. By default, the largest in a row has four digits.
    stars : bool
        Whether to mark p-values below 0.1, 0.05 and 0.01.
    controls : bool
        Whether to list the controls' coefficients, or only to say whether there are any.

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
    if not items or not all(isinstance(item, Compared) for item in items):
        raise NPIVError(
            "compare() takes a list or a dict of NPIVResult, TreatmentResult or BoundsResult "
            "objects."
        )
    if labels is not None and not isinstance(labels, Mapping):
        raise NPIVError(
            'labels maps names to text, as in {"educ": "Schooling"}. To name the columns, give the '
            "fits as a dict."
        )
    style = Style(
        {str(name): str(text) for name, text in (labels or {}).items()},
        None if digits is None else _options.integer("digits", digits, 0, 15),
        _options.flag("stars", stars),
        _options.flag("controls", controls),
    )
    names = [
        item._fit.report.label if isinstance(item, NPIVResult) else column_of(item).method
        for item in items
    ]
    if isinstance(fits, Mapping):
        names = list(map(str, fits))
    elif len(set(names)) < len(names):
        names = [f"({k}) {name}" for k, name in enumerate(names, 1)]
    return Comparison(dict(zip(names, items, strict=True)), style)
