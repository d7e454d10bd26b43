"""Finds the levels of categories in which some values always lie at one of two limits."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pynpiv._sample.rows import Rows
from pynpiv._sample.validated import Sample
from pynpiv._sample.variables import Variable
from pynpiv._typing import Array

#: On some rows: the values, and a column of codes for each variable.
Reading = Callable[[Rows], tuple[Array, Array]]


def constant_levels(
    sample: Sample, variables: Sequence[Variable], read: Reading, limits: tuple[float, float]
) -> dict[str, float]:
    """Each such level, spelled as in `site = Alder`, with its share of the weight."""
    if not variables:
        return {}
    sizes = [len(item.levels or ()) for item in variables]
    sums = sample.total(partial(_weights, sizes, read, limits), "Reading", len(sizes))
    return {
        item.spelled(code): float(total[code]) / sample.nobs
        for item, (total, *off_limits) in zip(variables, sums, strict=True)
        for code in np.flatnonzero((np.min(off_limits, axis=0) == 0) & (total > 0)).tolist()
    }


def _weights(
    sizes: list[int], read: Reading, limits: tuple[float, float], rows: Rows
) -> tuple[Array, ...]:
    """For each variable, its levels' weights: of all rows, and of those off each limit."""
    values, codes = read(rows)
    weights = [rows.weights, *(rows.weights * (values != limit) for limit in limits)]
    return tuple(
        np.array([np.bincount(column, item, size) for item in weights])
        for column, size in zip(codes.astype(np.intp).T, sizes, strict=True)
    )
