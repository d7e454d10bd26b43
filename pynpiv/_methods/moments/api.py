"""The entry point `conditional_moments`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from pynpiv._call import estimation
from pynpiv._methods.moments.fit import ConditionalMoments
from pynpiv._pipeline.options import split
from pynpiv._results.moment_result import MomentResult
from pynpiv._typing import Array, Frame, Seed


def conditional_moments(
    residual: Callable[[Array, Any], Any],
    start: Sequence[float] | Mapping[str, float],
    data: Frame,
    instruments: str | Sequence[str],
    *,
    method: Literal["kernel-vmm", "neural-vmm", "mmr", "smd", "owgmm"] = "kernel-vmm",
    jacobian: Callable[[Array, Any], Any] | None = None,
    weights: Any = None,
    frequency: Any = None,
    cluster: Any = None,
    subset: Any = None,
    na_action: Literal["drop", "raise"] = "drop",
    hac: Any = None,
    hac_lags: int | None = None,
    spatial: Sequence[str] | None = None,
    spatial_km: float | None = None,
    small_sample: Literal["auto", "jackknife", "stata", "none"] = "auto",
    kernel: Literal["gaussian", "mixture", "linear"] = "gaussian",
    regularization: float = 1e-5,
    regularizer: Literal["none", "kernel", "frobenius"] = "none",
    weighting: Literal["identity", "homoskedastic", "heteroskedastic"] = "heteroskedastic",
    steps: int | None = None,
    inference: Literal["kernel", "neural"] = "kernel",
    alpha: float = 0.05,
    seed: Seed = 0,
    progress: bool | None = None,
) -> MomentResult:
    """Estimate theta in E[rho(data; theta) | instruments] = 0.

    The default is the kernel variational method of moments of Bennett and Kallus.

    Parameters
    ----------
    residual : callable
        `residual(theta, data)` takes a 1-D array and a pandas copy of the rows in use, and
        returns shape (n,), or (n, m) for m components. It must be smooth in theta.
    start : sequence or dict
        Starting values. The keys of a dict name the parameters.
    data : DataFrame
        A pandas or polars DataFrame, or a dict of arrays.
    instruments : str or list of str
        The columns to condition on.
    method : {"kernel-vmm", "neural-vmm", "mmr", "smd", "owgmm"}
        The variational method with a kernel or a neural critic; the maximum moment restriction;
        sieve minimum distance; or optimally weighted GMM on B-splines.
    jacobian : callable, optional
        Like `residual`, returning its derivatives in shape (n, p) or (n, m, p). By default,
        finite differences.
    weights, frequency, cluster, subset, na_action, hac, hac_lags, spatial, spatial_km, small_sample
        As in `npiv`. Only missing instruments, weights and clusters drop a row.
    kernel : {"gaussian", "mixture", "linear"}
        Gaussian at the median distance; the mean of that at 0.1, 1 and 10 times it; or linear
        in the instruments, which gives ordinary GMM.
    regularization : float
        The weight of the kernel critic's norm, relative to the residual's mean square.
    regularizer : {"none", "kernel", "frobenius"}
        A neural critic pays `regularization` times a quarter of its squared norm: that of a
        Gaussian kernel, or with "frobenius" its mean square at the rows, which the paper ran.
    weighting : {"identity", "homoskedastic", "heteroskedastic"}
        For "smd": no weights, a constant covariance, or a fitted conditional variance.
    steps : int, optional
        How often the weighting is updated: by default twice for "kernel-vmm", else once.
    inference : {"kernel", "neural"}
        Which critic estimates the variance of the two variational methods.
    alpha, seed, progress
        As in `npiv`.

    Returns
    -------
    MomentResult

    References
    ----------
    Bennett, A. and Kallus, N. (2023). The variational method of moments. Journal of the Royal
    Statistical Society, Series B.

    Examples
    --------
    >>> from pynpiv import load_engel95
    >>> def residual(theta, df):
    ...     return df["food"] - theta[0] - theta[1] * df["logexp"]
    >>> fit = conditional_moments(residual, {"a": 0, "b": 0}, load_engel95(), ["logwages"])
    >>> bool(fit.conf_int().loc["b", "upper"] < 0)
    True
    """
    options, method_options = split(locals())
    with estimation(progress):
        return ConditionalMoments(**method_options).fit(options)
