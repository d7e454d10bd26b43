"""Finds a value that lies far from all the others, as a code for a missing one does."""

import numpy as np

from pynpiv._call import warn
from pynpiv._sample.validated import Sample
from pynpiv._typing import Array

#: A value is far if its gap from the bulk of the rows is so many times the bulk's range.
FAR = 5.0
#: The bulk holds at least the rows inside this share of each tail.
TAIL = 0.15


def far_value(sample: Sample, column: int, letter: str = "X") -> tuple[float, float, float] | None:
    """The farthest such value of a regressor or an instrument, and the ends of the bulk."""
    item = sample.variables(letter)[column]
    if item.is_category or item.is_slope:
        return None
    return _far_value(sample.subsample_of(letter)[:, column])


def warn_of_far_values(sample: Sample) -> None:
    for letter in "XW":
        for column, item in enumerate(sample.variables(letter)):
            if not (far := far_value(sample, column, letter)):
                continue
            warn(
                f"{item.name!r} has the extreme value {far[0]:,g}, while most of its rows lie "
                f"between {far[1]:,.3g} and {far[2]:,.3g}. Such an outlier can decide the "
                "whole fit. If it is a code for a missing value, replace it with NaN. Otherwise "
                "leave it out with subset=, or transform the variable."
            )


def _far_value(values: Array) -> tuple[float, float, float] | None:
    distinct = np.unique(values)
    # The bulk spreads out from the central rows, until it meets a gap that is too wide for it.
    central = np.quantile(values, [TAIL, 1 - TAIL], method="nearest")
    first, last = np.searchsorted(distinct, central)
    if first == last:  # one value has no range to judge by
        return None
    gaps = np.diff(distinct)
    above = last + np.flatnonzero(gaps[last:] > FAR * (distinct[last:-1] - distinct[first]))
    last = above.min(initial=len(gaps))
    below = np.flatnonzero(gaps[:first] > FAR * (distinct[last] - distinct[1 : first + 1]))
    first = below.max(initial=-1) + 1
    if first == 0 and last == len(gaps):
        return None
    farthest = distinct[-1] if last < len(gaps) else distinct[0]
    return float(farthest), float(distinct[first]), float(distinct[last])
