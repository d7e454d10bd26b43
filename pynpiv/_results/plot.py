"""Draws a fitted curve. Matplotlib loads on first use."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pynpiv import _options
from pynpiv._errors import NPIVError
from pynpiv._inference.estimate import critical_value
from pynpiv._results.evaluation import Evaluation
from pynpiv._results.slices import Drawing, Slice, drawing
from pynpiv._results.tables import percent
from pynpiv._sample import Sample, shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
#: So that curves stay distinct in black and white.
DASHES = ("-", (0, (6, 1.5)), (0, (6, 1.5, 1, 1.5)), (0, (2.5, 1)))
MOST_DOTS = 5000


def plot_curve(
    sample: Sample,
    source: Evaluation,
    showdata: bool,
    pointwise: bool,
    ax: Axes | None,
    along: int | str | None,
) -> Axes:
    if _options.flag("pointwise", pointwise) and source.fit.free is None:
        raise NPIVError("pointwise needs standard errors for the curve, and this fit has none.")
    if _options.flag("showdata", showdata):
        _ = sample.rows
    plan = drawing(sample, source, along)
    ax = axes(ax)
    first = curves_on(ax)
    for k, piece in enumerate(plan.slices, first):
        if showdata:
            _draw_data(ax, sample, plan, piece, style(k)["color"] if piece.label else "0.45")
        draw_slice(ax, sample, plan, piece, k, piece.label or "Estimate", pointwise=pointwise)
    finish(ax, sample, plan)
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
    x, estimate = evaluation.locations.X[rows, plan.axis], evaluation.estimate[rows]
    discrete = sample.regressors[plan.axis].is_category or len(x) == 1
    level = percent(1 - evaluation.fit.alpha)
    if sample.regressors[plan.axis].is_category:
        x = x + 0.06 * k
    look = {"color": colour, "linestyle": "none", "marker": "o"} if discrete else style(k)
    ax.plot(x, estimate, linewidth=1.8, label=plain(label), gid="estimate", zorder=3, **look)
    if band and plan.cv is not None:
        lower, upper = evaluation.bound(-plan.cv)[rows], evaluation.bound(plan.cv)[rows]
        name = f"{level} uniform band ({evaluation.fit.band_name})"
        if discrete:
            ax.vlines(x, lower, upper, color=colour, alpha=0.3, linewidth=6, label=name)
        else:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0, label=name)
    if pointwise:
        z = critical_value(evaluation.fit.alpha, evaluation.fit.dof)
        look = {"linestyle": "none", "marker": "_"} if discrete else {"linestyle": ":"}
        for multiple in (-z, z):
            edge = evaluation.bound(multiple)[rows]
            ax.plot(x, edge, color=colour, linewidth=1.1, label=f"{level} pointwise", **look)


def finish(ax: Axes, sample: Sample, plan: Drawing) -> None:
    """Labels, the zero line of a derivative, and a legend without repeats."""
    from matplotlib.patches import Patch

    along, derivative = sample.regressors[plan.axis], plan.evaluation.derivative
    ax.set_xlabel(plain(along.name))
    if along.levels is not None:
        ax.set_xticks(range(len(along.levels)), [plain(shown(level)) for level in along.levels])
        ax.set_xlim(-0.5, len(along.levels) - 0.5)
    else:
        ax.margins(x=0)
    label = sample.outcome
    if derivative is not None:
        order = {1: "", 2: "\u00b2", 3: "\u00b3"}.get(derivative.order, f"^{derivative.order}")
        name = sample.regressors[derivative.column].name
        label = f"\u2202{order} {label} / \u2202 {name}{order}"
        ax.axhline(0, color="0.35", linewidth=0.7, zorder=1)
    ax.set_ylabel(plain(label))
    if plan.held:
        ax.set_title(plain(f"At {plan.held}"), loc="right", fontsize="small", wrap=True)
    ax.spines[["top", "right"]].set_visible(False)
    # Matplotlib's own list would drop a label that starts with an underscore.
    curves = {line.get_label(): line for line in ax.lines if line.get_gid() == "estimate"}
    entries: dict[Any, Any] = dict(curves)
    for handle, text in zip(*ax.get_legend_handles_labels(), strict=True):
        entries.setdefault(text, handle)
    labels = ["\u200b" + text if text.startswith("_") else text for text in entries]
    legend = ax.legend(list(entries.values()), labels, frameon=False, fontsize="small")
    if len(curves) > 1:  # the bands' entries stand for every colour
        swatches: list[Any] = legend.legend_handles[len(curves) :]
        for swatch in swatches:
            swatch.set(color="0.3", alpha=0.3 if isinstance(swatch, Patch) else 1.0)


def plain(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def _draw_data(ax: Axes, sample: Sample, plan: Drawing, piece: Slice, colour: str) -> None:
    rows = sample.rows[piece.members]
    x = rows.X[:, plan.axis]
    drawn = plan.evaluation.locations.X[:, plan.axis]
    rows = rows[(x >= drawn.min()) & (x <= drawn.max())]
    rows = rows[:: len(rows) // MOST_DOTS + 1]
    look: dict[str, Any] = {"color": colour, "alpha": 0.3, "rasterized": True, "zorder": 0}
    x = rows.X[:, plan.axis]
    if plan.evaluation.derivative is None:
        ax.scatter(x, rows.y, s=7, linewidths=0, **look)
    else:
        ax.plot(x, np.full(len(x), 0.015), "|", transform=ax.get_xaxis_transform(), **look)
