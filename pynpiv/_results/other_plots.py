"""Draws a contrast, the first stage, the weights of the lines, and a fitted control."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pynpiv._errors import NPIVError
from pynpiv._inference.estimate import critical_value
from pynpiv._instruments.diagnostics import Diagnostics
from pynpiv._instruments.records import LinearFits
from pynpiv._instruments.shapes import shown_regressor
from pynpiv._results import plot
from pynpiv._results.contrast import Contrast
from pynpiv._results.earlier import stored_early
from pynpiv._results.fit import Fit, FittedControl
from pynpiv._results.tables import percent
from pynpiv._sample import Sample, Variable, shown
from pynpiv._typing import Array, Derivative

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
    axis = int(np.argmax(np.ptp(new, axis=0) > 0))
    axis = axis if along is None else sample.position("along", along)
    order = np.argsort(new[:, axis], kind="stable")
    variable = sample.regressors[axis]
    x = new[order, axis]
    columns = table.to_numpy()[order].T
    estimate, _, *edges = np.exp(columns) if ratio else columns
    ax = plot.axes(ax)
    band = plot.band_label(fit.alpha, contrast.band_kind.label)
    labels = _described(sample.regressors, new, base), band
    has_values = variable.is_category or bool(np.isin(x, variable.values).all())
    discrete = has_values or len(x) == 1 or not np.diff(x).all()
    plot.draw_estimate(ax, x, estimate, edges if fit.evaluator.band else [], labels, discrete)
    plot.label_along(ax, variable)
    if ratio:
        _ratio_axis(ax)
        label = fit.family.ratio if fit.family else f"Ratio of exp({sample.outcome})"
    else:
        plot.zero_line(ax)
        label = f"Difference in {sample.outcome}"
    plot.annotate(ax, label, "")
    return ax


def _ratio_axis(ax: Axes) -> None:
    """A logarithmic axis with plain numbers on it, and a line at one."""
    from matplotlib import ticker

    ax.axhline(1, color="0.35", linewidth=0.7, zorder=1)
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


def plot_first_stage(
    sample: Sample,
    diagnostics: Diagnostics,
    derivative: Derivative | None,
    ax: Axes | None,
    along: int | str | None,
) -> Axes:
    if not (everything := diagnostics.bins):
        raise stored_early("the first stage's plot")
    owners = [bins.regressor for bins in everything]
    named = shown_regressor(sample, derivative)
    column = named if along is None else sample.position("along", along)
    name = sample.regressors[column].name
    if column not in owners:
        raise NPIVError(f"{name!r} is among the instruments, so it has no first stage.")
    ax = plot.axes(ax)
    of_regressor = [bins for bins in everything if bins.regressor == column]
    for bins in of_regressor:
        k = plot.curves_on(ax)
        w, x = bins.means.T
        label = "Binned means" if len(of_regressor) == 1 else bins.label
        plot.draw_estimate(ax, w, x, [], (label, ""), discrete=True)
        line = bins.intercept + bins.slope * w
        ax.plot(w, line, color=plot.style(k)["color"], linewidth=1.1, label="Linear fit")
    ax.set_xlabel(plot.plain(of_regressor[0].instrument))
    F = diagnostics.first_stage.F[name]
    index_F = diagnostics.first_stage.index_F[name]
    caption = f"F = {F:,.1f}" if np.isfinite(F) else f"Index F = {index_F:,.1f}"
    present = {"controls": sample.control_names or sample.exogenous, "effects": sample.effect_names}
    if held := [name for name, columns in present.items() if columns]:
        caption = f"Net of the {' and '.join(held)}. {caption}"
    plot.annotate(
        ax, of_regressor[0].label if len(of_regressor) == 1 else f"Share of each {name}", caption
    )
    return ax


def plot_weights(
    sample: Sample, linear: LinearFits, alpha: float, dof: float, ax: Axes | None
) -> Axes:
    if linear._weights is None:
        raise stored_early("the weights' plot")
    if (table := linear.weights) is None:
        raise NPIVError("The weights of a line are known only for one endogenous number.")
    ax = plot.axes(ax)
    item = sample.endogenous[0]
    at = table["at"].to_numpy()
    tsls = table.tsls.to_numpy()
    margin = critical_value(alpha, dof) * table.tsls_se.to_numpy()
    discrete = bool(item.values) or item.is_category
    labels = "2SLS", f"{percent(1 - alpha)} pointwise"
    plot.draw_estimate(ax, at, tsls, [tsls - margin, tsls + margin], labels, discrete)
    beside = at + 0.15 * np.diff(item.values).min() if item.values else at
    plot.draw_estimate(ax, beside, table.ols.to_numpy(), [], ("OLS", ""), discrete)
    if item.values:
        shares = np.array(item.shares[:-1]) / sum(item.shares[:-1])
        ax.plot(at, shares, "_", color="0.3", markersize=11, label="The average step")
    plot.zero_line(ax)
    plot.label_along(ax, item)
    plot.annotate(ax, f"Weight of the {'step up to this value' if discrete else 'slope'}", "")
    if (tsls + margin < -1e-9).any():
        remark = "Some weights are negative, so 2SLS may lie outside the range of the slopes"
        plot.footnote(ax, remark)
    return ax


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
    plot.annotate(ax, f"Confounding in {outcome}", f"Flat if {name} is exogenous")
    return ax
