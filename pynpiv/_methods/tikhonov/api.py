"""The entry point `tikhonov_iv`."""

from typing import Any, Literal

from pynpiv import _options
from pynpiv._methods.tikhonov.fit import Tikhonov
from pynpiv._pipeline.run import run
from pynpiv._results.curves.result import NPIVResult
from pynpiv._typing import Frame, Seed


def tikhonov_iv(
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
    penalty: float | None = None,
    deriv_index: int | str = _options.FIRST,
    seed: Seed = 0,
    progress: bool | None = None,
) -> NPIVResult:
    """Estimate a curve in one regressor by kernel smoothing and Tikhonov regularisation.

    This is a reconstruction of the estimator of Darolles, Fan, Florens and Renault (2011), to
    compare others with. It takes up to 5,000 rows.

    Parameters
    ----------
    formula : str
        `"y ~ x | w"`, with one continuous regressor.
    data, newdata, controls, weights, frequency, cluster, subset, na_action, first_stage
        As in `npiv`, for data in memory.
    penalty : float, optional
        The regularisation; it has no units. By default, by the rule of Feve and Florens (2010).
    deriv_index, seed, progress
        As in `npiv`.

    Returns
    -------
    NPIVResult
        With None for every standard error, interval and band.

    References
    ----------
    Darolles, S., Fan, Y., Florens, J.-P. and Renault, E. (2011). Nonparametric instrumental
    regression. Econometrica.

    Examples
    --------
    >>> from pynpiv import load_engel95
    >>> fit = tikhonov_iv("food ~ logexp | logwages", load_engel95())
    >>> fit.avg_deriv.estimate < 0, fit.avg_deriv.se, fit.h_lower
    (True, None, None)
    """
    return run(Tikhonov, locals())
