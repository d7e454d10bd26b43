"""Draws the band of bounds, and the averages' intervals against the gap between slopes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pynpiv._results.bounds.fit import AVERAGES, BoundsFit
from pynpiv._results.plots import plot
from pynpiv._results.plots.frame import keep_readable
from pynpiv._results.tables.text import percent
from pynpiv._sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_bands(
    sample: Sample, bands: Mapping[str, tuple[BoundsFit, pd.DataFrame]], ax: Axes | None
) -> Axes:
    """Each band by its label, and the line of the first one's 2SLS."""
    ax = plot.axes(ax)
    regressor = sample.regressors[0]
    for label, (fit, table) in bands.items():
        table = table.dropna().sort_values(regressor.name)
        x, lower, upper = table.to_numpy().T
        is_discrete = bool(regressor.values) or len(x) == 1
        colour = plot.style(plot.bands_on(ax))["color"]
        label = label + " (rejected)" * fit.rejected
        plot.draw_band(ax, x, (lower, upper), label, colour, is_discrete)
        if not any(line.get_label() == plot.LINE for line in ax.lines):
            slope = fit.diagnostics.linear.tsls.estimate
            plot.draw_line(ax, x, slope * (x - fit.mean_of_regressor), len(x) == 1)
    plot.zero_line(ax)
    plot.label_along(ax, regressor)
    keep_readable(ax, sample.y_scale)
    is_stated = any(fit.shape.is_stated for fit, _ in bands.values())
    caption = "" if is_stated else 'No shape is stated. State one, or see type="sensitivity".'
    plot.annotate(ax, f"Effect on {sample.outcome}, less its mean", caption)
    return ax


def plot_sensitivity(sample: Sample, fit: BoundsFit, table: pd.DataFrame, ax: Axes | None) -> Axes:
    ax = plot.axes(ax)
    level = percent(1 - fit.alpha)
    for k, (name, breakdown) in enumerate(zip(AVERAGES, fit.effects[:, 2], strict=True)):
        gaps, *edges = table.loc[table.effect == name, ["slope_gap", "lower", "upper"]].to_numpy().T
        look = plot.style(k)
        label = f"{name}, {level} interval"
        if 0 < breakdown < math.inf:
            ax.plot(breakdown, 0, "o", color=look["color"], zorder=5)
            label += f"; it reaches zero at {breakdown:.3g}"
        plot.draw_band(ax, gaps, edges, label, look["color"], discrete=False)
        ax.plot(gaps, np.transpose(edges), linewidth=1.1, **look)
    ends = table.slope_gap.agg(["min", "max"]).to_numpy()
    plot.draw_line(ax, ends, np.full(2, fit.diagnostics.linear.tsls.estimate))
    if (least := min(fit.kept.least_gap, ends[1])) > 0:
        hatched: Any = {"facecolor": "none", "edgecolor": "0.75", "hatch": "//", "linewidth": 0}
        ax.axvspan(0, least, label="Gaps that the data reject", zorder=0, **hatched)
    plot.zero_line(ax)
    ax.margins(x=0)
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.03 * (high - low), high + 0.3 * (high - low))  # room for the legend
    ax.set_xlabel("Most by which two slopes may differ (slope_gap)")
    adjectives = " and ".join(fit.shape.adjectives)
    label = f"Slope of {sample.outcome} in {sample.regressors[0].name}"
    plot.annotate(ax, label, adjectives and f"If h is {adjectives}")
    return ax
