"""Exact quantiles of one variable, whether its rows are in memory or in partitions."""

from functools import partial

import numpy as np
import pandas as pd

from pynpiv._sample.rows import Rows
from pynpiv._sample.validated import Sample
from pynpiv._typing import Array


def quantiles(sample: Sample, side: str, column: int, probabilities: Array) -> Array:
    """`numpy.quantile` of a column of `side`, which is "X" or "W"."""
    values = getattr(sample.preview, side)[:, column]
    if sample.in_memory:
        return np.quantile(np.sort(values), probabilities)
    # One pass counts the rows between the preview's values. A second fetches only the few
    # bins that hold the wanted ranks.
    edges = np.unique(values)
    counts = sample.total(partial(_count, side, column, edges), "Quantiles")
    position = probabilities * (sample.nobs - 1)
    ranks = np.array([np.floor(position), np.ceil(position)])
    wanted = np.zeros(len(counts), bool)
    bins = np.searchsorted(np.cumsum(counts), ranks, side="right")
    wanted[bins] = True
    fetched = sample.total(partial(_fetch, side, column, edges, wanted), "Quantiles")
    tally = pd.concat(fetched).groupby(level=0).sum()
    skipped = np.cumsum(counts * ~wanted)[bins]
    positions = np.searchsorted(tally.cumsum().to_numpy(), ranks - skipped, side="right")
    below, above = tally.index.to_numpy()[positions]
    return below + (position - ranks[0]) * (above - below)


def _count(side: str, column: int, edges: Array, rows: Rows) -> Array:
    bins = np.searchsorted(edges, getattr(rows, side)[:, column])
    return np.bincount(bins, minlength=len(edges) + 1)


def _fetch(side: str, column: int, edges: Array, wanted: Array, rows: Rows) -> list[pd.Series]:
    values = getattr(rows, side)[:, column]
    return [pd.Series(values[wanted[np.searchsorted(edges, values)]]).value_counts()]
