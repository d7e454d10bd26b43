"""The entry point `average_derivative`."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import pandas as pd

from pynpiv import _options
from pynpiv._methods.average_derivative.fit import AverageDerivative
from pynpiv._methods.average_derivative.tuning import NeuralSieve, SplineSieve
from pynpiv._pipeline.run import run
from pynpiv._results.curves.result import NPIVResult
from pynpiv._typing import Frame, Seed


def average_derivative(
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
    estimator: Literal["op-osmd", "p-ismd", "is", "es"] = "op-osmd",
    sieve: Literal["spline", "ann"] | SplineSieve | NeuralSieve = "spline",
    instrument_sieve: SplineSieve | None = None,
    weight_function: Callable[[pd.DataFrame], Any] | None = None,
    variance: Literal["neighbours", "projection"] = "neighbours",
    neighbours: int | None = None,
    cross_fit: int | None = None,
    inference: Literal["influence", "bootstrap"] = "influence",
    n_jobs: int = 1,
    band: Literal["bias-aware", "robust", "plain"] = _options.ROBUST,
    deriv_index: int | str = _options.FIRST,
    alpha: float = 0.05,
    boot_num: int | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
    compat: Literal["paper"] | None = None,
) -> NPIVResult:
    """Estimate E[a(X) dh/dx] in Y = h(X) + u, E[u | W] = 0, with a confidence interval.

    The estimators are those of Chen, Chen and Tamer. With the outcome and the regressor in logs,
    the result's `avg_deriv` is an average elasticity.

    Parameters
    ----------
    formula, data, newdata, controls, weights, frequency, cluster, subset, na_action
        As in `npiv`. The data may be Dask's for "p-ismd" with splines, unless there is a
        `weight_function` or a bootstrap.
    absorb, hac, hac_lags, spatial, spatial_km, small_sample, first_stage
        As in `npiv`.
    estimator : {"op-osmd", "p-ismd", "is", "es"}
        The efficient and the simple plug-in, and the simple and the efficient score.
    sieve : {"spline", "ann"}, SplineSieve or NeuralSieve
        How h is approximated, and any linear or additive structure that it has.
    instrument_sieve : SplineSieve, optional
        The instruments' basis: its `degree`, `knots` and `interactions`, and the instruments that
        it names as `linear` or `additive`. By default that of h, with one more degree for the
        excluded ones. If it is given, `first_stage="auto"` keeps the basis.
    weight_function : callable, optional
        a(X). It takes a DataFrame of the regressors, and returns a number for each row.
    variance : {"neighbours", "projection"}
        How the efficient estimators estimate the variance of u given the instruments.
    neighbours : int, optional
        How many rows that estimate averages; by default 1.5 times the root of their number.
    cross_fit : int, optional
        The number of folds over which to cross-fit "is" or "es"; True means 2.
    inference : {"influence", "bootstrap"}
        The interval: normal, from the influence function, or by percentiles of refits.
    n_jobs : int
        The processes that share the bootstrap; -1 for all cores. It does not affect the answer.
    band : {"bias-aware", "plain"}
        The bias-aware band allows for the bias of smoothing, and the plain one only for sampling
        error. The default, "robust", is another name for "bias-aware".
    boot_num : int, optional
        The number of draws: by default 1999 for bands, and for the bootstrap 999 refits of a
        spline or 199 of a network.
    deriv_index, alpha, seed, progress
        As in `npiv`.
    compat : {"paper"}, optional
        Run the paper's estimator: no shrinkage, index or allowance for bias, the variance from the
        5 nearest rows, and a network that Adam trains alone. Options that are given still hold.

    Returns
    -------
    NPIVResult
        With the estimate in `avg_deriv`, and its influence values in `influence`.

    References
    ----------
    Chen, J., Chen, X. and Tamer, E. (2023). Efficient estimation of average derivatives in NPIV
    models: simulation comparisons of neural network estimators. Journal of Econometrics. The
    estimators are theirs.

    The default shrinkage, the instruments' index, the allowance for bias and the band are this
    package's own. The result's `methods()` says which steps ran, and whose each is.

    Examples
    --------
    >>> from pynpiv import load_engel95
    >>> fit = average_derivative("food ~ logexp | logwages", load_engel95())
    >>> fit.avg_deriv.upper < 0
    True
    """
    return run(AverageDerivative, locals())
