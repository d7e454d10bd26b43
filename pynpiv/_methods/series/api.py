"""The entry point `series_iv`."""

from typing import Any, Literal

from pynpiv import _options
from pynpiv._methods.series.fit import Series
from pynpiv._pipeline.run import run
from pynpiv._results.curves.result import NPIVResult
from pynpiv._typing import Frame, Seed


def series_iv(
    formula: str,
    data: Frame,
    newdata: Frame | None = None,
    *,
    controls: str | list[str] | None = None,
    weights: Any = None,
    frequency: Any = None,
    cluster: Any = None,
    subset: Any = None,
    na_action: Literal["drop", "raise"] = "drop",
    first_stage: Literal["auto", "basis", "index"] = "auto",
    terms: int | None = None,
    deriv_index: int | str = _options.FIRST,
    seed: Seed = 0,
    progress: bool | None = None,
) -> NPIVResult:
    """Estimate a curve in one regressor by a truncated series of Legendre polynomials.

    This is a reconstruction of the adaptive estimator of Horowitz (2014), to compare others with.

    Parameters
    ----------
    formula : str
        `"y ~ x | w"`, with one continuous regressor.
    data, newdata, controls, weights, frequency, cluster, subset, na_action, first_stage
        As in `npiv`, for data in memory.
    terms : int, optional
        The number of polynomials, the constant included; at most 30. By default the data choose.
    deriv_index, seed, progress
        As in `npiv`.

    Returns
    -------
    NPIVResult
        With None for every standard error, interval and band.

    References
    ----------
    Horowitz, J. (2014). Adaptive nonparametric instrumental variables estimation: empirical choice
    of the regularization parameter. Journal of Econometrics.

    Examples
    --------
    >>> from pynpiv import load_engel95
    >>> fit = series_iv("food ~ logexp | logwages", load_engel95())
    >>> fit.avg_deriv.estimate < 0, fit.avg_deriv.se, fit.h_lower
    (True, None, None)
    """
    return run(Series, locals())
