"""The delta method."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pynpiv._errors import NPIVError
from pynpiv._linalg import correlation_axes
from pynpiv._typing import Array

#: Differences step this many standard errors, a scale that suits any units.
STEP = 1e-3
#: A function without a gradient is tried again so many standard errors away.
FAR = 4.0


def delta_error(function: Callable[[Array], Any], centre: Array, covariance: Array) -> float:
    """The standard error of a smooth function of estimates, by central differences."""
    changes, _ = _changes(lambda c: scalar(function(c)), centre, covariance)
    return float(np.linalg.norm(changes))


def delta_gradient(function: Callable[[Array], Array], centre: Array, covariance: Array) -> Array:
    """The gradients of several functions, one to a row, in the directions that have any error."""
    changes, inverse = _changes(function, centre, covariance)
    return changes.T @ inverse


def _changes(function: Callable[[Array], Any], centre: Array, V: Array) -> tuple[Array, Array]:
    """The change for one standard error along each axis of V, and the map to those axes."""
    scale, values, vectors = correlation_axes(V, 1e-14)
    axes = scale * (vectors * np.sqrt(values)).T
    changes = np.array([function(centre + step) - function(centre - step) for step in STEP * axes])
    if (is_flat := ~changes.any(axis=0)).any():
        _refuse_jumps(function, centre, axes, np.asarray(is_flat))
    inverse = (vectors / np.sqrt(values)).T / np.where(scale > 0, scale, np.inf)
    return changes / (2 * STEP), inverse


def _refuse_jumps(
    function: Callable[[Array], Any], centre: Array, axes: Array, is_flat: Array
) -> None:
    """Refuse a function that is flat at the estimate, and yet moves within the estimate's error.

    The delta method would give it an error of zero. One that is truly constant does have that.
    """
    value = np.asarray(function(centre))
    for step in FAR * np.vstack([axes, -axes]):
        try:
            moved = np.asarray(function(centre + step))
        except (ValueError, ArithmeticError):  # it need not be defined so far from the estimate
            continue
        if ((moved != value) & is_flat).any():
            raise NPIVError(
                "The function is flat at the estimate and jumps further off, as the best point of "
                "a grid or a comparison does, so it has no gradient to give it an error. Make it "
                "smooth: for a turning point, solve h.deriv(x) = 0 with scipy.optimize.brentq."
            )


def numbers(value: Any) -> Array:
    """What a user's function returned, as a vector."""
    try:
        vector = np.asarray(list(value.values()) if isinstance(value, dict) else value, dtype=float)
    except (TypeError, ValueError):
        raise NPIVError(
            f"The function must return numbers, not this {type(value).__name__}."
        ) from None
    if value is None or not vector.size or vector.size not in (1, *vector.shape):
        what = "None" if value is None else f"the shape {vector.shape}"
        raise NPIVError(f"The function must return a number or a vector of them, not {what}.")
    is_pair = isinstance(value, tuple) and len(value) == 2 == vector.size
    if is_pair and 0 <= vector.flat[1] < 1e-7 * max(abs(vector.flat[0]), 1):
        raise NPIVError(
            "The function returned a number and its error of rounding, as scipy.integrate.quad "
            "does. Have it return only the first item, or a list if both are wanted."
        )
    if len(bad := vector[~np.isfinite(vector)]):
        raise NPIVError(f"The function returned {bad[0]} at or very near the estimate.")
    return vector.ravel()


def names_in(value: Any) -> Any:
    """The labels of several numbers that a function returned, if it gave them any."""
    labels = value.index if isinstance(value, pd.Series) else None
    return list(value) if isinstance(value, dict) else labels


def scalar(value: Any) -> float:
    if len(returned := numbers(value)) > 1:
        raise NPIVError(f"The function returned one number, and then {len(returned)} very near it.")
    return float(returned[0])
