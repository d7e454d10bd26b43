"""Warns where a quantile curve runs into a value at which many outcomes are tied."""

import numpy as np

from pynpiv._call import warn
from pynpiv._frames.rounding import factorized
from pynpiv._sample import Sample
from pynpiv._typing import Array

#: A value is a tie if it holds this share of the weight, and so many rows. Ties are warned of if
#: they hold the same share of the weight near the curve.
TIED_SHARE, TIED_ROWS = 0.05, 10
#: A row is near the curve if its residual is among this share of the smallest.
NEAR = 0.2


def warn_of_ties(sample: Sample, residuals: Array, quantile: float) -> None:
    """The moment P(Y <= h(X) | W) = quantile has no solution where Y's distribution jumps."""
    rows = sample.rows
    values, position = factorized(rows.y)
    shares = np.bincount(position, rows.weights) / rows.weights.sum()
    is_tie = (shares >= TIED_SHARE) & (np.bincount(position) >= TIED_ROWS)
    is_near = np.abs(residuals) <= np.quantile(np.abs(residuals), NEAR)
    near = np.bincount(position, rows.weights * is_near) * is_tie
    if near.sum() < TIED_SHARE * rows.weights[is_near].sum():
        return
    worst = near.argmax()
    value = values[worst] + 0.0  # a zero without its sign
    warn(
        f"{sample.outcome!r} has ties: {shares[worst]:.0%} of the rows have the same value, "
        f"{value:g}, and the curve runs into it. The method takes the outcome to be continuous at "
        f"its {quantile:g} quantile, so the curve and its average are biased, and their intervals "
        "can miss. Choose a quantile that stays clear of that value, or fit the mean."
    )
