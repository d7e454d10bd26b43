"""Finds the interval that holds each value."""

import numpy as np

from pynpiv._typing import Array


def cells(edges: Array, values: Array) -> Array:
    """`numpy.searchsorted(edges, values, "right")`, from a table of even slots.

    A binary search guesses wrong at every other branch, and is several times as slow.
    """
    count = min(16 * len(edges) + 256, len(values) // 2)
    if count < 2 * len(edges) + 256 or len(edges) < 2 or not edges[-1] > edges[0]:
        return np.searchsorted(edges, values, "right")

    def slots(x: Array) -> Array:
        place = (x - edges[0]) * ((count - 2) / (edges[-1] - edges[0]))
        return np.clip(place, 0, count - 1, out=place).astype(np.intp)

    held = np.bincount(slots(edges), minlength=count)
    slot = slots(values)
    cell_numbers = (np.cumsum(held) - held).take(slot)
    cell_numbers += values >= np.append(edges, np.nan).take(cell_numbers)
    if held.max() > 1:
        crowded = np.flatnonzero((held > 1).take(slot))
        cell_numbers[crowded] = np.searchsorted(edges, values[crowded], "right")
    return cell_numbers
