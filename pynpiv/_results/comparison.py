"""Several fits in one table and one plot."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import pandas as pd

from pynpiv._errors import NPIVError
from pynpiv._inference.estimate import Estimate
from pynpiv._results import plot
from pynpiv._results.result import NPIVResult
from pynpiv._results.slices import drawing
from pynpiv._results.tables import Summary, Table, number
from pynpiv._storage.records import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@stored("Comparison")
class Comparison(Summary):
    """What `compare` returns: a table with `as_text`, `as_latex` and `as_html`, and a plot."""

    def __init__(self, fits: Mapping[str, NPIVResult]) -> None:
        self._fits = dict(fits)
        estimates = [_estimates(fit) for fit in fits.values()]
        rows = []
        for name in dict.fromkeys(name for own in estimates for name in own):
            found = [own.get(name) for own in estimates]
            rows.append([name, *(number(item.estimate) if item else "" for item in found)])
            errors = [number(item.se if item else None) for item in found]
            rows.append(["", *(error and f"({error})" for error in errors)])
        facts = [_facts(fit) for fit in fits.values()]
        for name in facts[0]:
            if any(own[name] for own in facts):
                rows.append([name, *(own[name] for own in facts)])
        note = "Standard errors are in parentheses. Slopes are average derivatives."
        super().__init__("Comparison of fits", [Table(rows, ["", *fits])], [note])

    def to_frame(self) -> pd.DataFrame:
        """The estimates in the table, one to a row, with their errors, intervals and p-values."""
        fields = ["estimate", "se", "lower", "upper", "pvalue"]
        rows = [
            (label, name, *(getattr(item, field) for field in fields))
            for label, fit in self._fits.items()
            for name, item in _estimates(fit).items()
        ]
        return pd.DataFrame(rows, columns=["fit", "term", *fields])

    def plot(
        self,
        type: Literal["func", "deriv"] = "func",
        bands: bool = True,
        ax: Axes | None = None,
        along: str | None = None,
    ) -> Axes:
        """Draw the curves together.

        Parameters
        ----------
        type : {"func", "deriv"}
            Whether to draw h or its derivative.
        bands : bool
            Whether to shade the uniform bands of the fits that have them.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        along : str, optional
            The regressor on the horizontal axis. By default, the first fit's `deriv_index`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        plans = []
        for label, fit in self._fits.items():
            names = [item.name for item in fit._sample.regressors]
            if along is not None and along not in names:
                raise NPIVError(f"The fit {label!r} has no regressor {along!r} to be drawn along.")
            plans.append(drawing(fit._sample, fit._shown(type), along))
            along = names[plans[-1].axis]
        derivatives = {
            (fit._sample.regressors[d.column].name, d.order)
            for fit, plan in zip(self._fits.values(), plans, strict=True)
            if (d := plan.evaluation.derivative)
        }
        if len(derivatives) > 1:
            raise NPIVError(f"The fits have different derivatives: {sorted(derivatives)}.")
        ax = plot.axes(ax)
        for (label, fit), plan in zip(self._fits.items(), plans, strict=True):
            for piece in plan.slices:
                name = ", ".join(filter(None, [label, piece.label]))
                plot.draw_slice(ax, fit._sample, plan, piece, plot.curves_on(ax), name, band=bands)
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


def _estimates(result: NPIVResult) -> dict[str, Estimate]:
    fit, estimates = result._fit, {}
    if fit.derivative is not None and result.avg_deriv is not None:
        name, order = result._sample.regressors[fit.derivative.column].name, fit.derivative.order
        estimates[f"Slope in {name}" + f", order {order}" * (order > 1)] = result.avg_deriv
    return estimates | result._estimates()


def _facts(result: NPIVResult) -> dict[str, str]:
    sample = result._sample
    return {
        "Outcome": sample.outcome,
        "Method": result._fit.report.label,
        "Instruments": ", ".join(item.name for item in sample.excluded) or "none",
        "Weights": sample.weights_name or "",
        "Absorbed": ", ".join(sample.effect_names),
        "Clusters": ", ".join(f"{count:,}" for count in sample.units) if sample.nclusters else "",
        "HAC lags": "" if sample.errors.lags is None else str(sample.errors.lags),
        "Observations": f"{sample.nobs:,}",
    }
