"""Draws the first stage, the reduced form, and the weights of the lines."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pynpiv._errors import NPIVError, stored_early
from pynpiv._inference.estimate import critical_value
from pynpiv._instruments.diagnostics import Diagnostics
from pynpiv._instruments.records import Bins, LinearFits
from pynpiv._instruments.shapes import shown_regressor
from pynpiv._results.plots import plot
from pynpiv._results.tables.text import percent
from pynpiv._sample import Sample
from pynpiv._typing import Derivative

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_first_stage(
    sample: Sample,
    diagnostics: Diagnostics,
    derivative: Derivative | None,
    ax: Axes | None,
    along: int | str | None,
) -> Axes:
    of_regressor = _bins_of(sample, diagnostics, derivative, along)
    name = sample.regressors[of_regressor[0].regressor].name
    F = diagnostics.first_stage.F[name]
    index_F = diagnostics.first_stage.index_F[name]
    strength = f"F = {F:,.1f}" if np.isfinite(F) else f"Index F = {index_F:,.1f}"
    label = of_regressor[0].label if len(of_regressor) == 1 else f"Share of each {name}"
    return _plot_bins(sample, of_regressor, label, strength, ax)


def plot_reduced_form(
    sample: Sample,
    diagnostics: Diagnostics,
    derivative: Derivative | None,
    ax: Axes | None,
    along: int | str | None,
) -> Axes:
    if (bins := _bins_of(sample, diagnostics, derivative, along)[0].of_outcome) is None:
        raise stored_early("the reduced form's plot")
    return _plot_bins(sample, [bins], bins.label, "", ax)


def _bins_of(
    sample: Sample, diagnostics: Diagnostics, derivative: Derivative | None, along: int | str | None
) -> list[Bins]:
    """Those of one endogenous regressor: one set, or one for each of its dummies."""
    if not diagnostics.bins:
        raise stored_early("the first stage's plot")
    named = shown_regressor(sample, derivative)
    column = named if along is None else sample.position("along", along)
    if not (of_regressor := [bins for bins in diagnostics.bins if bins.regressor == column]):
        name = sample.regressors[column].name
        raise NPIVError(f"{name!r} is among the instruments, so it has no first stage.")
    return of_regressor


def _plot_bins(sample: Sample, sets: list[Bins], label: str, caption: str, ax: Axes | None) -> Axes:
    ax = plot.axes(ax)
    position = sets[0].at_values_of
    instrument = None if position is None else sample.instruments[position]
    has_groups = instrument is not None and instrument.is_category
    for bins in sets:
        colour = plot.style(plot.curves_on(ax))["color"]
        w, means = bins.means.T
        name = "Binned means" if instrument is None else "Means"
        plot.draw_estimate(ax, w, means, [], (bins.label if sets[1:] else name, ""), discrete=True)
        if not has_groups:
            line = bins.intercept + bins.slope * w
            ax.plot(w, line, color=colour, linewidth=1.1, label="Linear fit")
    ax.set_xlabel(plot.plain(sets[0].instrument))
    if instrument is not None and has_groups:
        plot.label_along(ax, instrument)
    present = {"controls": sample.control_names or sample.exogenous, "effects": sample.effect_names}
    if held := [name for name, columns in present.items() if columns]:
        caption = f"Net of the {' and '.join(held)}. {caption}".strip()
    plot.annotate(ax, label, caption)
    if has_groups and not sets[1:] and (legend := ax.get_legend()):
        legend.remove()  # its dot would pass for a third group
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
    at = np.ones(1) if item.is_category else table["at"].to_numpy()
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
