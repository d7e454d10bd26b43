"""Draws a fitted curve. Matplotlib loads on first use."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pynpiv import _options
from pynpiv._bases.curves import Curve
from pynpiv._errors import NPIVError
from pynpiv._inference.estimate import critical_value
from pynpiv._results.slices import Drawing, Slice
from pynpiv._results.tables import percent
from pynpiv._sample import Sample, Variable, shown
from pynpiv._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
#: So that curves stay distinct in black and white.
DASHES = ("-", (0, (6, 1.5)), (0, (6, 1.5, 1, 1.5)), (0, (2.5, 1)))
MOST_DOTS = 5000
#: The share of the height that the histogram takes.
STRIP = 0.1
LINE = "Linear 2SLS"


def plot_curve(
    sample: Sample,
    plan: Drawing,
    showdata: bool,
    pointwise: bool,
    line: Curve | None,
    ax: Axes | None,
) -> Axes:
    if _options.flag("pointwise", pointwise) and plan.evaluation.fit.with_errors is None:
        raise NPIVError("pointwise needs standard errors for the curve, and this fit has none.")
    if _options.flag("showdata", showdata):
        _ = sample.rows
    ax = axes(ax)
    first = curves_on(ax)
    for k, piece in enumerate(plan.slices, first):
        if showdata:
            _draw_data(ax, sample, plan, piece, style(k)["color"] if piece.label else "0.45")
        draw_slice(ax, sample, plan, piece, k, piece.label or "Estimate", pointwise=pointwise)
        if line is not None:
            _draw_line(ax, sample, plan, piece, line)
    finish(ax, sample, plan, density=not (showdata or first))
    return ax


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.0, 4.0), layout="constrained")[1]


def curves_on(ax: Axes) -> int:
    return sum(line.get_gid() == "estimate" for line in ax.lines)


def style(k: int) -> dict[str, Any]:
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": DASHES[k % len(DASHES)]}


def draw_slice(
    ax: Axes,
    sample: Sample,
    plan: Drawing,
    piece: Slice,
    k: int,
    label: str,
    *,
    band: bool = True,
    pointwise: bool = False,
) -> None:
    evaluation, rows, colour = plan.evaluation, piece.rows, style(k)["color"]
    along, fit = sample.regressors[plan.axis], evaluation.fit
    x, level = evaluation.locations.X[rows, plan.axis], percent(1 - fit.alpha)
    discrete, x = along.is_category or len(x) == 1, x + 0.06 * k * along.is_category
    edges = [evaluation.bound(sign * plan.cv)[rows] for sign in (-1, 1)] if band and plan.cv else []
    name = band_label(fit.alpha, fit.request.band_kind.label)
    draw_estimate(ax, x, evaluation.estimate[rows], edges, k, (label, name), discrete)
    if pointwise:
        z = critical_value(evaluation.fit.alpha, evaluation.fit.dof)
        look: Any = {"linestyle": "none", "marker": "_"} if discrete else {"linestyle": ":"}
        for multiple in (-z, z):
            edge = evaluation.bound(multiple)[rows]
            ax.plot(x, edge, color=colour, linewidth=1.1, label=f"{level} pointwise", **look)


def band_label(alpha: float, name: str) -> str:
    return f"{percent(1 - alpha)} uniform band ({name})"


def draw_estimate(
    ax: Axes,
    x: Array,
    estimate: Array,
    edges: Sequence[Array],
    k: int,
    labels: tuple[str, str],
    discrete: bool,
) -> None:
    """The k-th curve, or its points, with the band between any edges."""
    colour = style(k)["color"]
    dots: dict[str, Any] = {"linestyle": "none", "marker": "o"}
    look = style(k) | dots if discrete else style(k)
    ax.plot(x, estimate, linewidth=1.8, label=plain(labels[0]), gid="estimate", zorder=3, **look)
    if len(edges) and discrete:
        ax.vlines(x, edges[0], edges[1], color=colour, alpha=0.3, linewidth=6, label=labels[1])
    elif len(edges):
        ax.fill_between(
            x, edges[0], edges[1], color=colour, alpha=0.18, linewidth=0, label=labels[1]
        )


def label_along(ax: Axes, along: Variable) -> None:
    ax.set_xlabel(plain(along.name))
    if along.levels is not None:
        ax.set_xticks(range(len(along.levels)), [plain(shown(level)) for level in along.levels])
        ax.set_xlim(-0.5, len(along.levels) - 0.5)
        ax.margins(y=0.35)  # for the legend, which does not see the bars
    else:
        ax.margins(x=0)


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color="0.35", linewidth=0.7, zorder=1)


def finish(ax: Axes, sample: Sample, plan: Drawing, density: bool = True) -> None:
    """Labels, where the data lie, and the zero line of a derivative."""
    along, derivative = sample.regressors[plan.axis], plan.evaluation.derivative
    label_along(ax, along)
    label = sample.outcome
    if derivative is not None:
        order = {1: "", 2: "\u00b2", 3: "\u00b3"}.get(derivative.order, f"^{derivative.order}")
        name = sample.regressors[derivative.column].name
        label = f"\u2202{order} {label} / \u2202 {name}{order}"
        zero_line(ax)
    if density and plan.trim is not None and not along.is_category:
        _draw_density(ax, sample, plan)
    caption = [f"At {plan.held}"] * bool(plan.held)
    if plan.trim and not along.is_category:
        caption.append(f"Central {percent(1 - 2 * plan.trim)} of the data")
    annotate(ax, label, ". ".join(caption))


def annotate(ax: Axes, label: str, caption: str) -> None:
    """The vertical axis's label, a caption, and a legend without repeats."""
    from matplotlib.patches import Patch

    ax.set_ylabel(plain(label))
    if caption:
        ax.set_title(plain(caption), loc="right", fontsize="small", wrap=True)
    ax.spines[["top", "right"]].set_visible(False)
    # Matplotlib's own list would drop a label that starts with an underscore.
    curves = {line.get_label(): line for line in ax.lines if line.get_gid() == "estimate"}
    entries: dict[Any, Any] = dict(curves)
    for handle, text in zip(*ax.get_legend_handles_labels(), strict=True):
        entries.setdefault(text, handle)
    labels = ["\u200b" + text if text.startswith("_") else text for text in entries]
    strip = STRIP * any(patch.get_gid() == "density" for patch in ax.patches)
    look: Any = {"frameon": False, "fontsize": "small", "bbox_to_anchor": (0, strip, 1, 1 - strip)}
    legend = ax.legend(list(entries.values()), labels, loc="best", **look)
    # The entry of a band that several curves have stands for every colour.
    shared = Counter(item.get_label() for item in (*ax.collections, *ax.lines))
    swatches: list[Any] = legend.legend_handles
    for text, swatch in zip(entries, swatches, strict=True):
        if len(curves) > 1 and text not in curves and shared[text] > 1 and text != LINE:
            swatch.set(color="0.3", alpha=0.3 if isinstance(swatch, Patch) else 1.0)


def plain(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def _draw_data(ax: Axes, sample: Sample, plan: Drawing, piece: Slice, colour: str) -> None:
    rows = sample.rows[piece.members]
    x = rows.X[:, plan.axis]
    drawn = plan.evaluation.locations.X[:, plan.axis]
    rows = rows[(x >= drawn.min()) & (x <= drawn.max())]
    rows = rows.thinned(len(rows) // MOST_DOTS + 1)
    look: dict[str, Any] = {"color": colour, "alpha": 0.3, "rasterized": True, "zorder": 0}
    x = rows.X[:, plan.axis]
    if plan.evaluation.derivative is None:
        ax.scatter(x, rows.y, s=7, linewidths=0, **look)
    else:
        ax.plot(x, np.full(len(x), 0.015), "|", transform=ax.get_xaxis_transform(), **look)


def _draw_line(ax: Axes, sample: Sample, plan: Drawing, piece: Slice, line: Curve) -> None:
    X = plan.evaluation.locations.X[piece.rows]
    discrete = sample.regressors[plan.axis].is_category or len(X) == 1
    look: Any = {"linestyle": "none", "marker": "x"} if discrete else {"linestyle": (0, (4, 2))}
    values = line.values(X, plan.evaluation.derivative)
    ax.plot(X[:, plan.axis], values, color="0.15", linewidth=1.1, label=LINE, zorder=4, **look)


def _draw_density(ax: Axes, sample: Sample, plan: Drawing) -> None:
    """A low histogram along the axis, in a strip of its own below the curves."""
    drawn, rows = plan.evaluation.locations.X[:, plan.axis], sample.preview
    x, count = rows.X[:, plan.axis], int(np.clip(np.sqrt(len(rows)), 8, 50))
    heights, edges = np.histogram(x, count, (drawn.min(), drawn.max()), weights=rows.weights)
    low, high = ax.get_ylim()
    look: Any = {
        "color": "0.75",
        "linewidth": 0,
        "transform": ax.get_xaxis_transform(),
        "zorder": 0,
    }
    ax.stairs(STRIP * heights / (heights.max() or 1), edges, fill=True, gid="density", **look)
    ax.set_ylim(low - STRIP * (high - low), high, auto=None)
