"""The entry point `smoothing_spline_iv`."""

from collections.abc import Sequence
from typing import Any, Literal

from pynpiv import _options
from pynpiv._methods.smoothing_spline.fit import SmoothingSpline
from pynpiv._pipeline.run import run
from pynpiv._results.curves.result import NPIVResult
from pynpiv._typing import Frame, Seed


def smoothing_spline_iv(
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
    absorb: str | list[str] | None = None,
    hac: Any = None,
    hac_lags: int | None = None,
    spatial: Sequence[str] | None = None,
    spatial_km: float | None = None,
    small_sample: Literal["auto", "jackknife", "stata", "none"] = "auto",
    first_stage: Literal["auto", "basis", "index"] = "auto",
    penalty: float | None = None,
    kernel: Literal["laplace", "gaussian", "cauchy"] = "laplace",
    solver: Literal["auto", "exact", "low-rank"] = "auto",
    band: Literal["bias-aware", "robust", "plain"] = _options.ROBUST,
    monotone: Literal["increasing", "decreasing"] | None = None,
    deriv_index: int | str = _options.FIRST,
    deriv_order: int = 1,
    alpha: float = 0.05,
    boot_num: int | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
    compat: Literal["paper"] | None = None,
) -> NPIVResult:
    """Estimate a curve in one endogenous regressor by a smoothing spline, with no first stage.

    The criterion is the one-step one of Beyhum, Lapenta and Lavergne.

    Parameters
    ----------
    formula : str
        `"y ~ x | instruments"`, with one continuous regressor.
    data, newdata, controls, weights, frequency, cluster, subset, na_action
        As in `npiv`. The data may be Dask's, except with `monotone` or `solver="exact"`.
    absorb, hac, hac_lags, spatial, spatial_km, small_sample, first_stage
        As in `npiv`.
    penalty : float, optional
        The weight of the roughness penalty; it has no units. By default, cross-validated.
    kernel : {"laplace", "gaussian", "cauchy"}
        The density that weighs pairs of rows by the distance between their instruments.
    solver : {"auto", "exact", "low-rank"}
        The exact spline takes time cubic in the rows, and "auto" uses it up to 500 of them.
    band : {"bias-aware", "plain"}
        The bias-aware band allows for the bias of smoothing, and the plain one only for sampling
        error. The default, "robust", is another name for "bias-aware".
    monotone : {"increasing", "decreasing"}, optional
        Constrain the slope at the sample's points. Errors and bands stay the free fit's.
    deriv_index, deriv_order, alpha, boot_num, seed, progress
        As in `npiv`. The order is 1 or 2.
    compat : {"paper"}, optional
        Run the paper's estimator: a penalty from one random split, the controls inside the kernel,
        no index, and the curve's own average. The band is then plain, unless `band` is given.

    Returns
    -------
    NPIVResult

    References
    ----------
    Beyhum, J., Lapenta, E. and Lavergne, P. One-step smoothing splines instrumental regression. The
    criterion and the monotone fit are theirs.

    The repeated cross-validation, the low-rank solver, the errors and the band are this package's
    own. The result's `methods()` says which steps ran, and whose each is.

    Examples
    --------
    >>> from pynpiv import load_engel95
    >>> couples = load_engel95().query("nkids == 0")
    >>> fit = smoothing_spline_iv("fuel ~ logexp | logwages", couples, monotone="decreasing")
    >>> bool((fit.deriv <= 0).all())
    True
    """
    return run(SmoothingSpline, locals())
