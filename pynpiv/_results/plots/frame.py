"""Keeps a plot's vertical axis readable, however wide its bands are."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pynpiv._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The axis goes beyond the curves by their own range or, if that is more, by so many of the band's
#: median half-widths. But those count for at most so many of the outcome's standard deviations.
HALF_WIDTHS = 3.0
DEVIATIONS = 2.0
BEYOND = "The band goes beyond the axis"
#: What stands for an infinite end, which Matplotlib would leave out.
FAR = 1e100


def keep_readable(ax: Axes, deviation: float = math.inf) -> None:
    """Cut the axis short of bands that would dwarf the curves, and mark where they go beyond it.

    `deviation` is the outcome's standard deviation, if the axis is in the outcome's units.
    """
    bands = [item for item in ax.collections if item.get_gid() == "band"]
    paths: list[Any] = [path for band in bands for path in band.get_paths()]
    if not paths:
        return
    # Heights are reckoned as they are drawn, which on a ratio's axis is in logarithms.
    scale = ax.yaxis.get_transform()
    x, *edges = np.hstack([_edges(path.vertices) for path in paths])
    lower, upper = map(scale.transform, edges)
    marks = [line for line in ax.lines if line.get_gid() == "beyond"]
    if ax.get_autoscaley_on() or marks:  # otherwise the limits are the user's
        limits = _limits(scale.transform(_heights_of_curves(ax)), lower, upper, deviation)
        if limits is None and not marks:
            return
        if limits is not None:
            ax.set_ylim(*scale.inverted().transform(limits))
    low, high = scale.transform(np.array(ax.get_ylim()))
    for path in paths:  # a renderer overflows on a shape that reaches too far off the page
        along, heights = path.vertices.T
        nearer = scale.transform(heights).clip(low - 50 * (high - low), high + 50 * (high - low))
        path.vertices = np.column_stack([along, scale.inverted().transform(nearer)])
    for line in marks:
        line.remove()
    _mark(ax, x[upper > high], 0.985, "^")
    _mark(ax, x[lower < low], 0.015, "v")


def _limits(curves: Array, lower: Array, upper: Array, deviation: float) -> Array | None:
    """None if the band is at most somewhat too wide, and so is better seen whole."""
    typical = min(HALF_WIDTHS * np.median(upper - lower) / 2, DEVIATIONS * deviation)
    reach = max(np.ptp(curves), typical)
    beyond = np.array([curves.min() - lower.min(), upper.max() - curves.max()])
    if beyond.max() <= 2 * reach:
        return None
    limits = np.array([curves.min(), curves.max()]) + [-1, 1] * beyond.clip(0, reach)
    return limits + np.array([-0.05, 0.05]) * np.ptp(limits)


def _edges(vertices: Array) -> Array:
    """Three rows: each x of a band's outline, and the lower and upper edge there."""
    by_x = pd.Series(vertices[:, 1]).groupby(vertices[:, 0]).agg(["min", "max"])
    return by_x.reset_index().to_numpy().T


def _heights_of_curves(ax: Axes) -> Array:
    """Those of the estimates, of the lines that they are judged by, and of any data."""
    lines = [line.get_ydata() for line in ax.lines if line.get_gid() in ("estimate", "line")]
    dots = [
        np.asarray(item.get_offsets())[:, 1] for item in ax.collections if item.get_gid() == "data"
    ]
    heights = np.concatenate([np.asarray(item, float) for item in (*lines, *dots)])
    return heights[np.isfinite(heights)]


def _mark(ax: Axes, x: Array, height: float, marker: str) -> None:
    """Arrowheads along one edge of the axes, thinned so that they stay apart."""
    if not len(x):
        return
    slots = np.floor(20 * (x - ax.dataLim.x0) / (ax.dataLim.width or 1.0))
    x = x[np.unique(slots, return_index=True)[1]]
    look: Any = {"color": "0.4", "markersize": 4, "clip_on": False, "gid": "beyond", "zorder": 5}
    place = ax.get_xaxis_transform()
    ax.plot(x, np.full(len(x), height), marker, transform=place, label=BEYOND, **look)
