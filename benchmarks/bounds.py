"""Bounds under a stated shape: coverage, false rejections, width beside 2SLS, and speed."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from cases import CASES, CURVES, DESIGNS, HARD_CURVES, SMALL, Case, true_best_line
from common import covers, header, replicate, row, run, seconds, slope_of
from errors import on_a_map
from matplotlib.figure import Figure

from pynpiv import WeakInstrumentWarning, bounds, npiv

APPLIED = ("eight-instruments", "200-judges", "uneven-noise", "curved-first-stage", "skewed-three")
APPLIED += ("mostly-zero", "small", "clusters", "20-clusters", "absorbed", "slopes-by-group")
LAYOUTS = "two-periods", "dockets", "series-0.7", "populations", "spline-control"
KINDS = HARD_CURVES | {name: CASES[name] for name in APPLIED}
KINDS |= {name: DESIGNS[name] for name in LAYOUTS} | {"40-rows": SMALL["40-rows"]}
KINDS |= {"weak": Case(n=400, r2=0.01, curve="line"), "map": None}


def drawn(rng, name):
    """A formula, a frame, the options and the true h."""
    if name == "map":
        return "y ~ x | w", *on_a_map(rng, 600, 40), CURVES["line"]
    return *KINDS[name].draw(rng), CURVES[KINDS[name].curve]


def strongest_true_shape(h, x):
    """As much as is true of h over the range of x. For a line that is slope_gap=0."""
    grid = np.linspace(x.min(), x.max(), 20_001)
    slopes = np.append(slope_of(h, grid[:1]), np.diff(h(grid)) / np.diff(grid))
    return {
        "monotone": "increasing" if slopes.min() >= 0 else None,
        "convexity": "concave" if np.diff(slopes).max() < 1e-6 else None,
        "slope_gap": np.ptp(slopes) * (np.ptp(slopes) > 1e-6),
    }


def one_sample(rng, name):
    formula, data, options, h = drawn(rng, name)
    x = data.x.to_numpy()
    shape = {"monotone": "increasing"} if name == "step" else strongest_true_shape(h, x)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = bounds(formula, data, seed=rng, **shape, **options)
    weights = data[options["weights"]] if "weights" in options else None
    band = fit.to_frame()
    of_curve = h(band.x.to_numpy()) - np.average(h(x), weights=weights)
    slope = np.average(slope_of(h, x + 1e-6), weights=weights)
    truth = pd.Series([slope, true_best_line(h, data, options)], fit.effects.index)
    effects = fit.effects.iloc[1:] if name == "step" else fit.effects  # a step has no slope
    is_covered = covers(band.lower - 1e-7, of_curve, band.upper + 1e-7)
    is_covered &= covers(effects.lower, truth[effects.index], effects.upper)
    line = fit.sensitivity(0).iloc[0]
    tsls = fit.linear.tsls
    return (
        is_covered,
        fit.rejected,
        (line.upper - line.lower) / (tsls.upper - tsls.lower),
        any(item.category is WeakInstrumentWarning for item in caught),
    )


def coverage(args):
    """The stated shape is the strongest that is true, which leaves the least slack."""
    header("design", "all cover", "rejected", "median width at a gap of 0, over 2SLS's", "warned")
    for name in args.only.split(",") if args.only else KINDS:
        results = replicate(one_sample, (name,), args, 200)
        covered, rejected, _, warned = results.mean(axis=0)
        row(name, f"{covered:.3f}", f"{rejected:.3f}", f"{np.median(results[:, 2]):.2f}", warned)


def whole_job(estimator, formula, data, options, **shown):
    fit = estimator(formula, data, progress=False, **options)
    fit.summary().as_text()
    fit.plot(ax=Figure().subplots(), **shown)


def speed(args):
    """A call with its summary and its plot."""
    shape = {"monotone": "increasing", "convexity": "concave"}
    header("rows", "bounds, seconds", "with the sensitivity plot", "npiv, seconds", "ratio")
    for n in (10_000, 1_000_000):
        formula, data, options = Case(n=n, curve="log", marginal="skewed", controls=2).draw(0)
        ours = seconds(partial(whole_job, bounds, formula, data, options | shape))
        other = seconds(partial(whole_job, bounds, formula, data, options, type="sensitivity"))
        peer = seconds(partial(whole_job, npiv, formula, data, options))
        row(f"{n:,}", f"{ours:.2f}", f"{other:.2f}", f"{peer:.2f}", f"{ours / peer:.2f}")


if __name__ == "__main__":
    run(__doc__, {"coverage": coverage, "speed": speed}, only="designs, separated by commas")
