"""Horowitz's choice of the number of terms, and its record."""

import numpy as np

from pynpiv._storage.records import record
from pynpiv._typing import Array

MAX_TERMS = 30


@record("SeriesTuning")
class SeriesTuning:
    """The `tuning` of a `series_iv` fit.

    Attributes
    ----------
    J : int
        The number of polynomials that were fitted.
    terms : int
        The number that were kept.
    """

    J: int
    terms: int


def fitted_terms(A: Array, n: int) -> int:
    """The first J at which J^3.5 / n exceeds the smallest squared singular value of A's corner."""
    sizes = range(2, len(A) + 1)
    return next((J for J in sizes if J**3.5 / n > np.linalg.norm(A[:J, :J], -2) ** 2), len(A))


def kept_terms(c: Array, variances: Array, n: int) -> int:
    """The truncation with the least estimated risk, its variance inflated by (2 / 3) log n."""
    return int(np.argmin(np.cumsum(2 / 3 * np.log(n) * variances - c**2))) + 1
