"""Finds the values at which a regressor's rows pile up, as they do at zero or at a cap."""

import numpy as np

from pynpiv._frames.rounding import factorized
from pynpiv._sample import Rows
from pynpiv._typing import Array

#: A mass point holds at least this share of the weight, and this many rows.
LEAST_SHARE = 0.02
LEAST_ROWS = 10
#: It also holds this many times the weight of the values next to it, so that the common values of
#: a count are not all mass points.
OVER_NEIGHBOURS = 3.0
#: The first stage is fitted to the other values, of which it needs this many.
LEAST_OTHER_VALUES = 3


def mass_points(rows: Rows, column: int) -> Array:
    """The mass points of one regressor, in order."""
    values, position = factorized(rows.X[:, column])
    shares = np.bincount(position, rows.weights) / rows.weights.sum()
    padded = np.pad(shares, 1)
    neighbours = np.maximum(padded[:-2], padded[2:])
    is_heaped = (shares >= LEAST_SHARE) & (shares > OVER_NEIGHBOURS * neighbours)
    positions = [k for k in np.flatnonzero(is_heaped) if _is_shared(rows[position == k])]
    return values[positions if len(values) - len(positions) >= LEAST_OTHER_VALUES else []]


def _is_shared(rows: Rows) -> bool:
    """Whether many rows have come to one value, and not just a heavy row or a large cluster."""
    return len(rows) >= LEAST_ROWS and all(np.ptp(clusters) > 0 for clusters in rows.ways)
