"""The entry point `vmm_iv`."""

from collections.abc import Sequence
from typing import Any, Literal

from pynpiv import _options
from pynpiv._methods.vmm.fit import VMM
from pynpiv._pipeline.run import run
from pynpiv._results.curves.result import NPIVResult
from pynpiv._typing import Frame, Seed


def vmm_iv(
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
    critic: Literal["kernel", "neural"] = "kernel",
    optimal_weighting: bool = True,
    quantile: float | None = None,
    regularization: float = 1e-5,
    regularizer: Literal["none", "kernel", "frobenius"] = "none",
    penalty: float | None = None,
    bandwidth: Literal["auto", "median"] = "auto",
    band: Literal["bias-aware", "robust", "plain"] = "robust",
    deriv_index: int | str = _options.FIRST,
    deriv_order: int = 1,
    alpha: float = 0.05,
    boot_num: int | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
) -> NPIVResult:
    """Estimate a curve, or a quantile curve, by the variational method of moments.

    The method is that of Bennett and Kallus.

    Parameters
    ----------
    formula, data, newdata, controls, weights, frequency, cluster, subset, na_action
        As in `npiv`. The data may be Dask's for the mean with the kernel critic.
    absorb, hac, hac_lags, spatial, spatial_km, small_sample, first_stage
        As in `npiv`.
    critic : {"kernel", "neural"}
        Whether h and its critic lie in the space of a Gaussian kernel, or are networks.
    optimal_weighting : bool
        If False, the critic pays for its own size and not for the variance of the moments. With
        networks, that is the adversarial GMM of Dikkala, Lewis, Mackey and Syrgkanis.
    quantile : float, optional
        Estimate h with P(Y <= h(X) | W) equal to this, and not E[Y - h(X) | W] = 0.
    regularization : float
        The weight of the kernel critic's norm, relative to the residual's mean square.
    regularizer : {"none", "kernel", "frobenius"}
        A neural critic pays `regularization` times a quarter of its squared norm: that of a
        Gaussian kernel, or with "frobenius" its mean square at the rows, which the paper ran.
    penalty : float, optional
        The weight of the kernel norm of h; it has no units. By default, cross-validated.
    bandwidth : {"auto", "median"}
        The kernels' is the median distance. With "auto" it is narrowed along an exogenous
        regressor in which h plainly has finer detail, and may then be widened along the others.
    band : {"bias-aware", "plain"}
        The bias-aware band allows for the bias of smoothing, and the plain one only for sampling
        error. The default, "robust", is another name for "bias-aware".
    deriv_index, deriv_order, alpha, boot_num, seed, progress
        As in `npiv`. The order is at most 4.

    Returns
    -------
    NPIVResult

    References
    ----------
    Bennett, A. and Kallus, N. (2023). The variational method of moments. Journal of the Royal
    Statistical Society, Series B. The criterion and its critics are theirs.

    The choice of penalty and bandwidths, the allowance for bias and the band are this package's
    own.

    Examples
    --------
    >>> from pynpiv import load_engel95
    >>> median = vmm_iv("food ~ logexp | logwages", load_engel95(), quantile=0.5)
    >>> median.avg_deriv.upper < 0
    True
    """
    return run(VMM, locals())
