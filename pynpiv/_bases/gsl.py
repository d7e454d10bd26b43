"""The one-variable B-spline basis that R's npiv exports as `gsl.bs`."""

from typing import Any

import numpy as np

from pynpiv import _options
from pynpiv._bases.spline import Spline
from pynpiv._call import warn
from pynpiv._errors import DataError, ExtrapolationWarning, NPIVError
from pynpiv._frames.columns import floats
from pynpiv._typing import Array, Derivative


def gsl_bs(
    x: Any,
    degree: int = 3,
    nbreak: int = 2,
    deriv: int = 0,
    x_min: float | None = None,
    x_max: float | None = None,
    intercept: bool = False,
    knots: Any = None,
) -> Array:
    """Evaluate the clamped B-splines in one variable, as R's `gsl.bs` does.

    Parameters
    ----------
    x : array_like
        The points. Beyond the outer break points the last polynomial piece continues.
    degree : int
        The degree of the pieces.
    nbreak : int
        The number of break points, both ends included.
    deriv : int
        The order of the derivative to return; 0 gives the splines themselves.
    x_min, x_max : float, optional
        The ends of the equally spaced break points. By default, those of `x`.
    intercept : bool
        Whether to keep the first column, with which the columns sum to one.
    knots : array_like, optional
        The break points, both ends included. They replace `nbreak`, `x_min` and `x_max`.

    Returns
    -------
    numpy.ndarray
        A row for each point, and `nbreak + degree - 1` columns, or one fewer.

    Examples
    --------
    >>> gsl_bs([0.0, 0.5, 1.0], degree=2, intercept=True)
    array([[1.  , 0.  , 0.  ],
           [0.25, 0.5 , 0.25],
           [0.  , 0.  , 1.  ]])
    """
    degree = _options.integer("degree", degree, 0, _options.MAX_DEGREE)
    deriv = _options.integer("deriv", deriv, 0, _options.MAX_DEGREE)
    points = _vector("x", x)
    if knots is None:
        low = points.min() if x_min is None else _vector("x_min", x_min)[0]
        high = points.max() if x_max is None else _vector("x_max", x_max)[0]
        breaks = np.linspace(low, high, _options.integer("nbreak", nbreak, 2, _options.MAX_COLUMNS))
    else:
        breaks = _vector("knots", knots)
    if len(breaks) < 2 or breaks[0] >= breaks[-1] or (np.diff(breaks) < 0).any():
        raise NPIVError(
            "The break points must rise from first to last. Give x more than one value, x_min "
            "below x_max, or knots in order."
        )
    if points.min() < breaks[0] or points.max() > breaks[-1]:
        warn("Some of x lie beyond the break points, and are extrapolated.", ExtrapolationWarning)
    # Knots repeated at an end leave splines with no support, which stay as zero columns.
    first, last = ((breaks == end).sum() - 1 if degree else 0 for end in breaks[[0, -1]])
    spline = Spline.on(0, degree, breaks[first : len(breaks) - last])
    matrix = spline.matrix(points[:, None], Derivative(0, deriv)).toarray()
    matrix = np.pad(matrix, ((0, 0), (first, last)))
    return matrix if _options.flag("intercept", intercept) else matrix[:, 1:]


def _vector(name: str, values: Any) -> Array:
    try:
        vector = np.atleast_1d(np.squeeze(floats(values)))
    except (TypeError, ValueError):
        raise DataError(f"{name} must be numeric.") from None
    if vector.ndim != 1 or not len(vector) or not np.isfinite(vector).all():
        raise DataError(f"{name} must be a non-empty vector without missing or infinite values.")
    return vector
