"""Numbers that differ only by rounding error, as 0.3 and 0.1 + 0.2 do, and so are one value."""

from collections.abc import Sequence

import numpy as np

from pynpiv._typing import Array

#: Two numbers may be one if their gap is within this share of their size, or within the second
#: share if both are held in single precision.
OF_SIZE, OF_SINGLE = 1e-12, 4e-7
#: A would-be zero has the rounding error of the numbers that cancelled, so the column's largest
#: counts as its size. But only up to this, or one huge code would make all other values one.
LARGEST_SIZE = 1e3
#: The gap must also be within this share of the column's range, or within the second share of
#: their own size. Otherwise nearby times, counted from a distant origin, could be taken for one.
OF_RANGE, OF_DOUBLE = 1e-4, 1e-14
#: Labels are told apart by so many significant digits.
DIGITS = 13


def are_one(a: Array, b: Array, low: float, high: float) -> Array:
    """Whether numbers from a column with this range are equal but for rounding error.

    Two different whole numbers never are, since they may be identifiers.
    """
    gap = np.abs(a - b)
    size = np.maximum(np.abs(a), np.abs(b))
    with np.errstate(over="ignore"):
        single_a = a.astype(np.float32)
        single_b = b.astype(np.float32)
    is_small = gap <= OF_SIZE * np.maximum(size, min(max(-low, high), LARGEST_SIZE))
    is_small |= (single_a == a) & (single_b == b) & (gap <= OF_SINGLE * size)
    is_small |= (single_a == b) | (single_b == a)  # one has been through single precision
    is_negligible = (gap <= OF_RANGE * (high - low)) | (gap <= OF_DOUBLE * size)
    are_whole = (a == np.rint(a)) & (b == np.rint(b))
    return (gap == 0) | (is_small & is_negligible & ~are_whole)


def value_codes(distinct: Array) -> Array:
    """For sorted, distinct numbers, which value each stands for, counting from zero."""
    is_same = are_one(distinct[1:], distinct[:-1], distinct[0], distinct[-1])
    return np.append(0, np.cumsum(~is_same))


def merged(distinct: Array) -> Array:
    """Sorted, distinct numbers, with each value once, in its shortest spelling."""
    codes = value_codes(distinct)
    if codes[-1] + 1 == len(distinct):
        return distinct
    runs = np.split(distinct, np.flatnonzero(np.diff(codes)) + 1)
    return np.array([min(run.tolist(), key=lambda x: len(repr(x))) for run in runs])


def factorized(numbers: Array) -> tuple[Array, Array]:
    """The values that some numbers take, in order, and each number's position among them."""
    distinct, position = np.unique(numbers, return_inverse=True)
    return merged(distinct), value_codes(distinct)[position]


def nearest(numbers: Array, values: Array) -> Array:
    """For each number, the nearest of some sorted values."""
    return values[np.searchsorted((values[1:] + values[:-1]) / 2, numbers)]


def snapped(numbers: Array, values: Sequence[float] | Array) -> Array:
    """The numbers, with one of the `values` in place of any that equals it but for rounding."""
    known = np.sort(values)
    closest = nearest(numbers, known)
    return np.where(are_one(numbers, closest, known[0], known[-1]), closest, numbers)


def as_labels(numbers: Array) -> Array:
    """Fractions without their last digits, by a rule that needs no other row."""
    with np.errstate(all="ignore"):
        unit = 10.0 ** (DIGITS - np.ceil(np.log10(np.abs(numbers))))
        rounded = np.rint(numbers * unit) / unit
    return np.where((numbers == np.rint(numbers)) | ~np.isfinite(rounded), numbers, rounded)
