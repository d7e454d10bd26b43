"""Draws a fitted curve. Matplotlib loads on first use."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pynpiv import _options
from pynpiv._bases.curves import Curve
from pynpiv._errors import NPIVError
from pynpiv._inference.estimate import critical_value
from pynpiv._results.curves.links import edge
from pynpiv._results.plots.frame import FAR, keep_readable
from pynpiv._results.plots.slices import Drawing, Slice
from pynpiv._results.tables.text import for_latex, percent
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
SYMBOLS_IN_LATEX = {0x2202: r"$\partial$", 0xB2: "$^2$", 0xB3: "$^3$"}
#: Those of a curve and of its band.
Labels = tuple[str, str]


def plot_curve(
    sample: Sample,
    plan: Drawing,
    showdata: bool,
    pointwise: bool,
    line: Curve | None,
    ax: Axes | None,
) -> Axes:
    if _options.flag("pointwise", pointwise) and plan.fit.evaluator.with_errors is None:
        raise NPIVError("pointwise needs standard errors for the curve, and this fit has none.")
    if _options.flag("showdata", showdata):
        _ = sample.rows
    ax = axes(ax)
    first = curves_on(ax)
    for k, piece in enumerate(plan.slices, first):
        if showdata:
            _draw_data(ax, sample, plan, piece, style(k)["color"] if piece.label else "0.45")
        draw_slice(ax, plan, piece, piece.label or "Estimate", band=True, outlined=False)
        if pointwise:
            _draw_pointwise(ax, plan, piece, k)
        if line is not None:
            _draw_line(ax, plan, piece, line)
    finish(ax, sample, plan, density=not (showdata or first))
    return ax


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.0, 4.0), layout="constrained")[1]


def ink() -> Any:
    """The colour of the style's text, which shows on its background."""
    import matplotlib

    return matplotlib.rcParams["text.color"]


def curves_on(ax: Axes) -> int:
    return sum(line.get_gid() == "estimate" for line in ax.lines)


def bands_on(ax: Axes) -> int:
    return sum(item.get_gid() == "band" for item in ax.collections)


def style(k: int) -> dict[str, Any]:
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": DASHES[k % len(DASHES)]}


def draw_slice(
    ax: Axes, plan: Drawing, piece: Slice, label: str, band: bool, outlined: bool
) -> None:
    along = plan.axis.variable
    k = curves_on(ax)
    x = plan.positions[piece.rows]
    estimate, _, lower, upper = plan.columns[:, piece.rows]
    if plan.is_discrete:  # so that the bars of several curves stand side by side
        x = x + 0.12 * k * (1 if along.is_category else np.diff(along.values).min())
    edges = [lower, upper] if band and not np.isnan(lower).any() else []
    labels = label, band_label(plan.fit.alpha, plan.band_kind.label)
    draw_estimate(ax, x, estimate, edges, labels, plan.is_discrete or len(x) == 1, outlined)


def _draw_pointwise(ax: Axes, plan: Drawing, piece: Slice, k: int) -> None:
    """Around the k-th curve, where that was drawn."""
    x = np.asarray([line for line in ax.lines if line.get_gid() == "estimate"][k].get_xdata())
    fit = plan.fit
    estimate, se, lower, upper = plan.columns[:, piece.rows]
    z = critical_value(fit.alpha, fit.evaluator.dof)
    label = plain(f"{percent(1 - fit.alpha)} pointwise")
    discrete = plan.is_discrete or len(x) == 1
    look: Any = {"linestyle": "none", "marker": "_"} if discrete else {"linestyle": ":"}
    centre = (lower + upper) / 2 if np.isfinite(lower).all() else estimate
    if fit.link is not None and plan.derivative is None:  # its band is not symmetric
        centre = fit.evaluator.free.values(plan.X[piece.rows])
    for margin in (-z * se, z * se):
        y = edge(fit, plan.derivative, centre, margin)
        ax.plot(x, y, color=style(k)["color"], linewidth=1.1, label=label, **look)


def band_label(alpha: float, name: str) -> str:
    return f"{percent(1 - alpha)} uniform band ({name})"


def draw_estimate(
    ax: Axes,
    x: Array,
    y: Array,
    edges: Sequence[Array],
    labels: Labels,
    discrete: bool,
    outlined: bool = False,
) -> None:
    """The next curve, or its points, with a band that is `outlined` if it would mix with others."""
    look = style(curves_on(ax))
    dots = {"linestyle": "none", "marker": "o", "markersize": 5}
    look |= dots if discrete else {}
    ax.plot(x, y, linewidth=1.8, label=plain(labels[0]), gid="estimate", zorder=3, **look)
    if len(edges):
        draw_band(ax, x, edges, labels[1], look["color"], discrete, outlined)


def draw_band(
    ax: Axes,
    x: Array,
    edges: Sequence[Array],
    label: str,
    colour: str,
    discrete: bool,
    outlined: bool = False,
) -> None:
    lower, upper = np.clip(edges, -FAR, FAR)
    look: dict[str, Any] = {"label": plain(label), "gid": "band"}
    if discrete:
        ax.vlines(x, lower, upper, color=colour, alpha=0.35, linewidth=4, **look)
        # The legend keeps clear of a line's points, but does not see the bars.
        along_bars = np.linspace(lower, upper, 12).T.ravel()
        ax.plot(np.repeat(x, 12), along_bars, linestyle="none", color=colour, visible=False)
    elif outlined:
        ax.fill_between(x, lower, upper, facecolor="none", edgecolor=colour, linewidth=0.7, **look)
    else:
        ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0, **look)


def label_along(ax: Axes, along: Variable) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.set_xlabel(plain(along.name))
    if along.levels is not None:
        ax.set_xticks(range(len(along.levels)), [plain(shown(level)) for level in along.levels])
        ax.set_xlim(-0.5, len(along.levels) - 0.5)
        ax.margins(y=0.35)  # for the legend
    elif along.values:
        ax.margins(x=0.04, y=0.15)
        if isinstance(locator := ax.xaxis.get_major_locator(), MaxNLocator):  # or the user set one
            locator.set_params(integer=all(value % 1 == 0 for value in along.values))
    else:
        ax.margins(x=0)


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color="0.5", linewidth=0.7, gid="line", zorder=1)


def finish(ax: Axes, sample: Sample, plan: Drawing, density: bool = True) -> None:
    """Labels, where the data lie, and the zero line of a derivative."""
    along = plan.axis.variable
    derivative = plan.derivative
    label_along(ax, along)
    label = sample.outcome
    if derivative is not None:
        order = {1: "", 2: "\u00b2", 3: "\u00b3"}.get(derivative.order, f"^{derivative.order}")
        name = sample.regressors[derivative.column].name
        label = f"\u2202{order} {label} / \u2202 {name}{order}"
        label = f"Step in {sample.outcome} per unit of {name}" if plan.has_steps else label
        zero_line(ax)
    is_in_units = derivative is None and not plan.fit.is_on_link
    keep_readable(ax, sample.y_scale if is_in_units else np.inf)
    if density and plan.trim is not None and not along.is_category:
        _draw_density(ax, sample, plan)
    annotate(ax, label, f"At {plan.held}" if plan.held else "")
    if plan.trim and not along.is_category:
        footnote(ax, f"Central {percent(1 - 2 * plan.trim)} of the data")


def footnote(ax: Axes, text: str) -> None:
    """A remark below the horizontal axis's label, where no title can meet it."""
    for earlier in [item for item in ax.texts if item.get_gid() == "footnote"]:
        earlier.remove()
    place: Any = {"xycoords": ("axes fraction", ax.xaxis.label), "textcoords": "offset points"}
    look: Any = {"ha": "right", "va": "top", "fontsize": "x-small", "color": "0.5"}
    ax.annotate(
        plain(text), (1, 0), (0, -1), gid="footnote", annotation_clip=False, **place, **look
    )


def annotate(ax: Axes, label: str, caption: str) -> None:
    """The vertical axis's label, a caption, and a legend without repeats."""
    from matplotlib.legend_handler import HandlerTuple

    ax.set_ylabel(plain(label))
    if caption:
        ax.set_title(plain(caption), loc="right", fontsize="small", wrap=True)
    ax.spines[["top", "right"]].set_visible(False)
    # Matplotlib's own list would drop a label that starts with an underscore.
    curves = {line.get_label(): line for line in ax.lines if line.get_gid() == "estimate"}
    swatches: dict[Any, dict[str, Any]] = {}
    for handle, text in zip(*ax.get_legend_handles_labels(), strict=True):
        colour = getattr(handle, "get_edgecolor", None) or getattr(handle, "get_color", str)
        fill = getattr(handle, "get_facecolor", str)
        swatches.setdefault(text, {})[f"{colour()} {fill()}"] = handle
    # A band that several curves have shows each one's colour.
    entries = curves | {
        k: tuple(swatch.values()) for k, swatch in swatches.items() if k not in curves
    }
    labels = ["\u200b" + text if text.startswith("_") else text for text in map(str, entries)]
    strip = STRIP * any(patch.get_gid() == "density" for patch in ax.patches)
    look: Any = {"frameon": False, "fontsize": "small", "bbox_to_anchor": (0, strip, 1, 1 - strip)}
    side_by_side: Any = {tuple: HandlerTuple(ndivide=None, pad=0.3)}
    ax.legend(list(entries.values()), labels, loc="best", handler_map=side_by_side, **look)


def plain(text: str) -> str:
    """Text that neither Matplotlib nor, if the style uses it, LaTeX will read as markup."""
    import matplotlib

    if matplotlib.rcParams["text.usetex"]:
        return for_latex(text).translate(SYMBOLS_IN_LATEX)
    return text.replace("$", r"\$")


def _draw_data(ax: Axes, sample: Sample, plan: Drawing, piece: Slice, colour: str) -> None:
    rows = sample.rows[piece.members]
    x = rows.X[:, plan.axis.column]
    drawn = plan.X[:, plan.axis.column]
    rows = rows[(x >= drawn.min()) & (x <= drawn.max())]
    rows = rows.thinned(len(rows) // MOST_DOTS + 1)
    look: dict[str, Any] = {"color": colour, "alpha": 0.3, "rasterized": True, "zorder": 0}
    x = plan.axis.place(rows.X[:, plan.axis.column])
    if plan.derivative is None:
        ax.scatter(x, rows.y, s=7, linewidths=0, gid="data", **look)
    else:
        ax.plot(x, np.full(len(x), 0.015), "|", transform=ax.get_xaxis_transform(), **look)


def _draw_line(ax: Axes, plan: Drawing, piece: Slice, line: Curve) -> None:
    X = plan.X[piece.rows]
    discrete = plan.axis.variable.is_category or len(X) == 1
    draw_line(ax, plan.positions[piece.rows], line.values(X, plan.derivative), discrete)


def draw_line(ax: Axes, x: Array, y: Array, discrete: bool = False) -> None:
    """That of 2SLS."""
    look: Any = {"linestyle": "none", "marker": "x"} if discrete else {"linestyle": (0, (4, 2))}
    ax.plot(x, y, color=ink(), linewidth=1.1, label=LINE, gid="line", zorder=4, **look)


def _draw_density(ax: Axes, sample: Sample, plan: Drawing) -> None:
    """A low histogram along the axis, in a strip of its own below the curves."""
    drawn = plan.positions
    rows = sample.subsample
    along = plan.axis.variable
    x = plan.axis.place(rows.X[:, plan.axis.column])
    count = int(np.clip(np.sqrt(len(rows)), 8, 50))
    edges = np.linspace(drawn.min(), drawn.max(), count + 1)
    if len(distinct := np.unique(x)) > 1 and (along.distinct or not (x % 1).any()):
        # Each bin holds as many of the values that could occur, and so has no false gap or spike.
        gap = np.median(np.diff(distinct))
        width = gap * np.ceil((edges[1] - edges[0]) / gap)
        first = distinct[np.searchsorted(distinct[:-1], edges[0] - gap * 0.51)]
        last = max(edges[-1], first) + width + gap * 0.01 * plan.has_steps
        edges = np.arange(first - gap / 2, last, width)
    heights, edges = np.histogram(x, edges, weights=rows.weights)
    limits = ax.get_xlim()
    low, high = ax.get_ylim()
    look: Any = {"color": "0.75", "lw": 0, "zorder": 0, "transform": ax.get_xaxis_transform()}
    ax.stairs(STRIP * heights / (heights.max() or 1), edges, fill=True, gid="density", **look)
    if not plan.is_discrete:
        ax.set_xlim(limits, auto=None)
    ax.set_ylim(low - STRIP * (high - low), high, auto=None)
