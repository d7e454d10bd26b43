"""Draws a marginal treatment effect above the histogram of the propensities."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pynpiv._results.plots import plot
from pynpiv._results.plots.frame import keep_readable
from pynpiv._results.treatments.fit import MarginReached, TreatmentFit
from pynpiv._sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_effect(
    sample: Sample, fit: TreatmentFit, curve: pd.DataFrame, linear: bool, ax: Axes | None
) -> Axes:
    ax = plot.axes(ax)
    is_first = not plot.curves_on(ax)
    draw_effect(ax, fit, curve, "Estimate")
    if linear:
        ends = [curve.u.min(), curve.u.max()]
        plot.draw_line(ax, np.array(ends), np.full(2, fit.diagnostics.linear.tsls.estimate))
    finish(ax, [sample], fit.reach if is_first else None)
    return ax


def draw_effect(
    ax: Axes,
    fit: TreatmentFit,
    curve: pd.DataFrame,
    label: str,
    band: bool = True,
    outlined: bool = False,
) -> None:
    u, estimate, _, *edges = curve.sort_values("u").to_numpy().T
    labels = label, plot.band_label(fit.evaluator.alpha, fit.evaluator.band_kind.label)
    plot.draw_estimate(ax, u, estimate, edges if band else [], labels, len(u) == 1, outlined)


def finish(ax: Axes, samples: list[Sample], reach: MarginReached | None = None) -> None:
    """The axes and the legend, and the histogram of any `reach`."""
    plot.zero_line(ax)
    keep_readable(ax, max(item.y_scale for item in samples))
    if reach is not None:
        _draw_histogram(ax, reach)
    effects = (f"{item.regressors[0].label(1)} on {item.outcome}" for item in samples)
    ax.set_xlim(0, 1)
    ax.set_xlabel("Resistance to treatment, u")
    has_controls = any(item.control_names for item in samples)
    caption = "At the means of the controls" if has_controls else ""
    plot.annotate(ax, f"Effect of {', '.join(dict.fromkeys(effects))}", caption)


def _draw_histogram(ax: Axes, reach: MarginReached) -> None:
    """In a strip of its own below the curve. A row's propensity is the resistance at its margin."""
    # Each arm has its own scale, or rows that cannot be treated would dwarf all the others.
    untreated, treated = plot.STRIP * reach.histogram / reach.histogram.max(axis=1, keepdims=True)
    edges = np.linspace(0, 1, len(treated) + 1)
    low, high = ax.get_ylim()
    place: Any = {"transform": ax.get_xaxis_transform(), "gid": "density", "zorder": 0}
    ax.stairs(treated, edges, fill=True, color="0.7", label="Propensities, treated", **place)
    ax.stairs(untreated, edges, color=plot.ink(), lw=0.8, label="Propensities, untreated", **place)
    ax.set_ylim(low - plot.STRIP * (high - low), high, auto=None)
