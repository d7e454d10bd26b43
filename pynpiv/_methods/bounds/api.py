"""The entry point `bounds`."""

from collections.abc import Sequence
from typing import Any, Literal

from pynpiv._methods.bounds.fit import ShapeBounds
from pynpiv._pipeline.preamble import with_sample
from pynpiv._results.bounds.result import BoundsResult
from pynpiv._typing import Frame, Seed


def bounds(
    formula: str,
    data: Frame,
    newdata: Frame | None = None,
    *,
    monotone: Literal["increasing", "decreasing"] | None = None,
    convexity: Literal["concave", "convex"] | None = None,
    slope_gap: float | None = None,
    controls: str | list[str] | None = None,
    weights: Any = None,
    frequency: Any = None,
    cluster: Any = None,
    subset: Any = None,
    na_action: Literal["drop", "raise"] = "drop",
    absorb: str | list[str] | None = None,
    hac: Any = None,
    hac_lags: int | None = None,
    spatial: Sequence[str] | None = None,
    spatial_km: float | None = None,
    small_sample: Literal["auto", "jackknife", "stata", "none"] = "auto",
    alpha: float = 0.05,
    seed: Seed = 0,
    progress: bool | None = None,
) -> BoundsResult:
    """Bound a curve and its averages under a stated shape, and say what would overturn 2SLS.

    In Y = h(X) + u with E[u | W] = 0, most instruments cannot determine h. This keeps every h of
    the stated shape for which a few moments E[b(W) (Y - h(X))] are not significantly different from
    zero, and reports the least and the greatest value of each answer among those. It needs no
    tuning, and takes any instruments, a binary one included.

    With no shape stated, the intervals are infinite as a rule. But the result still says by how
    much the slope of h must vary for the sign of 2SLS to be in doubt.

    Parameters
    ----------
    formula : str
        `"outcome ~ regressor | instruments"`, with one regressor that has three values or more.
    newdata : DataFrame, dict or array, optional
        The points at which to report the band.
    monotone : {"increasing", "decreasing"}, optional
        Assume that h never falls, or never rises.
    convexity : {"concave", "convex"}, optional
        Assume that the slope of h never rises, or never falls. An effect that diminishes is
        increasing and concave, or decreasing and convex.
    slope_gap : float, optional
        Assume that no two slopes of h differ by more than this, in the outcome's units per unit of
        the regressor. Zero makes h a line.
    data, controls, weights, frequency, cluster, subset, na_action
        As in `npiv`. The data may be Dask's.
    absorb, hac, hac_lags, spatial, spatial_km, small_sample, progress
        As in `npiv`.
    alpha : float
        All the intervals and the band cover together with a probability of about `1 - alpha`.
    seed : int or numpy.random.Generator
        That of the folds, if the instruments are so many that they enter through their index.

    Returns
    -------
    BoundsResult

    References
    ----------
    Freyberger, J. and Horowitz, J. (2015). Identification and shape restrictions in nonparametric
    instrumental variables estimation. Journal of Econometrics. The bounds are linear programmes,
    as there. The inference is not theirs.

    Anderson, T. and Rubin, H. (1949). Estimation of the parameters of a single equation in a
    complete system of stochastic equations. Annals of Mathematical Statistics. The intervals invert
    a test of the moments, as there.

    Examples
    --------
    >>> from pynpiv import load_engel95
    >>> fit = bounds("food ~ logexp | logwages", load_engel95(), monotone="decreasing")
    >>> fit.rejected
    False
    >>> bool(fit.effects.upper["Best line"] < 0)
    True
    """
    return with_sample(ShapeBounds.result, ShapeBounds, locals())
