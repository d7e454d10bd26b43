"""The delta method."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pynpiv._errors import NPIVError
from pynpiv._linalg import correlation_axes
from pynpiv._typing import Array

#: Differences step this many standard errors, a scale that suits any units.
STEP = 1e-3


def delta_error(function: Callable[[Array], Any], centre: Array, covariance: Array) -> float:
    """The standard error of a smooth function of estimates, by central differences."""
    scale, values, vectors = correlation_axes(covariance, 1e-14)
    steps = STEP * scale * (vectors * np.sqrt(values)).T
    changes = [scalar(function(centre + step)) - scalar(function(centre - step)) for step in steps]
    return float(np.linalg.norm(changes) / (2 * STEP))


def scalar(value: Any) -> float:
    try:
        number = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise NPIVError(f"The function must return a number, not {type(value).__name__}.") from None
    if number.size != 1:
        raise NPIVError(
            f"The function must return one number, but returned {number.size}. Call it once for "
            "each quantity; of scipy.integrate.quad, return only the first item."
        )
    if not np.isfinite(number).all():
        raise NPIVError(f"The function returned {number.item()} at or very near the estimate.")
    return float(number.item())
