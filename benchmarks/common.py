"""What the benchmarks share: arguments, replications, timing, memory and tables."""

import argparse
import resource
import sys
import time
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from joblib import Parallel, delayed


def arguments(description, parts, **extra):
    """Parse the command line: which parts to run, and how many samples if not the usual."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--samples", type=int, help="samples in each cell")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    for name, text in extra.items():
        parser.add_argument(f"--{name}", help=text)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown parts: {sorted(unknown)}")
    args.parts = args.parts or list(parts)
    return args


def run(description, parts, **extra):
    args = arguments(description, parts, **extra)
    warnings.simplefilter("ignore")
    for name in args.parts:
        print(f"\n## {name}\n", flush=True)
        parts[name](args)


def replicate(function, cell, args, samples, **given):
    """`function(rng, *cell)` for each sample, stacked. Each cell has its own stream."""
    key = zlib.crc32(repr(cell).encode())
    tasks = (
        delayed(_quietly)(function, np.random.default_rng([args.seed, key, k]), *cell, **given)
        for k in range(args.samples or samples)
    )
    return np.array(Parallel(args.jobs)(tasks), dtype=float)


def _quietly(function, *args, **given):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*args, **given)


def seconds(function, repeats=3):
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def in_fresh_process(function, *args):
    """So that its peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(_quietly, function, *args).result()


def covers(lower, truth, upper):
    return bool(np.all((lower <= truth) & (truth <= upper)))


def slope_of(curve, x):
    return (curve(x + 1e-6) - curve(x - 1e-6)) / 2e-6


def band_coverage(fit, curve, x):
    """Whether the bands cover h and its derivative, and their mean widths."""
    return [
        covers(fit.h_lower, curve(x), fit.h_upper),
        covers(fit.h_lower_deriv, slope_of(curve, x), fit.h_upper_deriv),
        np.mean(fit.h_upper - fit.h_lower),
        np.mean(fit.h_upper_deriv - fit.h_lower_deriv),
    ]


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def tables(corner, columns, measures, figures):
    """A table for each measure, so that a cell holds one number.

    `measures` maps each title to its format. `figures[row][column]` has a value for each measure,
    or is a word that stands for them all.
    """
    for k, (title, form) in enumerate(measures.items()):
        print(f"{title}:\n")
        header(corner, *columns)
        for name, by_column in figures.items():
            row(name, *(_cell(by_column.get(column, ""), k, form) for column in columns))
        print()


def _cell(values, k, form):
    if isinstance(values, str):
        return values
    return "" if np.isnan(values[k]) else format(values[k], form)
