"""Draws a contrast, a curve's departure from a line, and a fitted control."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pynpiv._errors import NPIVError
from pynpiv._results.curves.contrast import Contrast
from pynpiv._results.curves.fit import Fit, FittedControl
from pynpiv._results.curves.questions import departure_from_a_line
from pynpiv._results.plots import plot
from pynpiv._results.plots.axis import axis_of
from pynpiv._results.plots.frame import keep_readable
from pynpiv._results.plots.slices import MOST_CURVES
from pynpiv._results.tables.text import percent, verdict
from pynpiv._sample import Sample, Variable, shown
from pynpiv._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_contrast(
    sample: Sample,
    fit: Fit,
    contrast: Contrast,
    ax: Axes | None,
    along: int | str | None,
    ratio: bool,
) -> Axes:
    if ratio and fit.link is not None:
        raise NPIVError(
            "ratio=True takes the exponential of a contrast, which is a ratio only on the link's "
            "scale. Draw it from fit.link."
        )
    present = contrast.table.estimate.notna().to_numpy()
    if not present.any():
        raise NPIVError("Every point has a missing value, so there is nothing to draw.")
    new = contrast.new[present]
    base = contrast.base[present]
    table = contrast.table[present]
    axis = axis_of(sample, along, int(np.argmax(np.ptp(new, axis=0) > 0)))
    order = np.argsort(new[:, axis.column], kind="stable")
    variable = sample.regressors[axis.column]
    x = new[order, axis.column]
    columns = table.to_numpy()[order].T
    estimate, _, *edges = np.exp(columns) if ratio else columns
    ax = plot.axes(ax)
    band = plot.band_label(fit.alpha, contrast.band_kind.label)
    labels = _described(sample.regressors, new, base), band
    has_values = variable.is_category or bool(np.isin(x, variable.values).all())
    discrete = has_values or len(x) == 1 or not np.diff(x).all()
    edges = edges if fit.evaluator.band else []
    plot.draw_estimate(ax, axis.place(x), estimate, edges, labels, discrete)
    plot.label_along(ax, axis.variable)
    if ratio:
        _ratio_axis(ax)
        label = fit.family.ratio if fit.family else f"Ratio of exp({sample.outcome})"
    else:
        plot.zero_line(ax)
        label = f"Difference in {sample.outcome}"
    keep_readable(ax, np.inf if fit.is_on_link or ratio else sample.y_scale)
    plot.annotate(ax, label, "")
    return ax


def _ratio_axis(ax: Axes) -> None:
    """A logarithmic axis with plain numbers on it, and a line at one."""
    from matplotlib import ticker

    ax.axhline(1, color="0.5", linewidth=0.7, gid="line", zorder=1)
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    locator: ticker.Locator = ticker.LogLocator(subs=(1.0,) if high / low > 1000 else (1, 2, 5))
    if high / low < 8:
        locator = ticker.MaxNLocator(8, steps=[1, 2, 2.5, 5, 10])
    ax.yaxis.set_major_locator(locator)
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_locator(ticker.NullLocator())


def _described(variables: Sequence[Variable], new: Array, base: Array) -> str:
    """By the regressors that differ, where those are the same in every row."""

    def at(X: Array) -> str:
        fixed = (new != base).any(axis=0) & (np.ptp(X, axis=0) == 0)
        values = [(v, v.decode(X[:1, j])[0]) for j, v in enumerate(variables) if fixed[j]]
        texts = ((v.name, shown(x) if v.is_category else format(x, ".4g")) for v, x in values)
        return ", ".join(map(" = ".join, texts))

    if not at(base):
        return "Estimate"
    return f"{at(new)} less {at(base)}" if at(new) else f"Relative to {at(base)}"


def plot_departure(
    sample: Sample, fit: Fit, X: Array, ax: Axes | None, along: int | str | None
) -> Axes:
    """At the very points X of the test, so that the band leaves zero just if that rejects."""
    if fit.derivative is None:
        raise NPIVError("All the regressors are categories, so there is no curve to leave a line.")
    X, estimate, se, test = departure_from_a_line(sample, fit, X)
    axis = axis_of(sample, along, fit.derivative.column)
    margin = test.critical_value * se
    others = [j for j in range(X.shape[1]) if j != axis.column]
    curves = _curves_among(sample.regressors, X, others)
    is_discrete = axis.variable.is_category or bool(axis.variable.values)
    if len(curves) > MOST_CURVES:  # the points differ in another number, and lie on no common line
        leaves = np.abs(estimate) > margin
        curves = {"Within chance of a line": ~leaves, "Away from a line": leaves}
        is_discrete = True
    band = f"{percent(1 - fit.alpha)} uniform band of the test"
    ax = plot.axes(ax)
    for label, is_member in curves.items():
        members = np.flatnonzero(is_member)
        members = members[np.argsort(X[members, axis.column])]
        if len(members):
            x = axis.place(X[members, axis.column])
            edges = [(estimate + sign * margin)[members] for sign in (-1, 1)]
            plot.draw_estimate(ax, x, estimate[members], edges, (label, band), is_discrete)
    plot.zero_line(ax)
    plot.label_along(ax, axis.variable)
    caption = (
        f"A line in {' and '.join(item.name for item in sample.regressors)} is {verdict(test)}"
    )
    keep_readable(ax)
    plot.annotate(ax, f"Departure of {sample.outcome} from a line", caption)
    return ax


def _curves_among(variables: Sequence[Variable], X: Array, others: list[int]) -> dict[str, Array]:
    """For each combination of the other regressors' values, its label and which points have it."""
    if not others:
        return {"Curve less its closest line": np.ones(len(X), bool)}
    curves = {}
    for values in np.unique(X[:, others], axis=0):
        names = (variables[j].spelled(value) for j, value in zip(others, values, strict=True))
        curves[", ".join(names)] = (X[:, others] == values).all(axis=1)
    return curves


def plot_control(
    sample: Sample, outcome: str, control: FittedControl, alpha: float, ax: Axes | None
) -> Axes:
    ax = plot.axes(ax)
    v, estimate, *edges = control.curve
    labels = "Fitted control", f"{percent(1 - alpha)} pointwise"
    plot.draw_estimate(ax, v, estimate, edges, labels, discrete=False)
    plot.zero_line(ax)
    name = sample.endogenous[0].name
    ax.set_xlabel(plot.plain(f"First-stage residual of {name} (standard deviations)"))
    ax.margins(x=0)
    keep_readable(ax)
    plot.annotate(ax, f"Confounding in {outcome}", f"Flat if {name} is exogenous")
    return ax
