"""The entry point `vmm_iv`."""

from typing import Any, Literal

from pynpiv import _options
from pynpiv._call import estimation
from pynpiv._instruments.strength import require_instrument_values
from pynpiv._methods.vmm.fit import Request, estimate
from pynpiv._options import require_torch
from pynpiv._results.result import NPIVResult
from pynpiv._sample import build_sample, points_at
from pynpiv._threads import threads_for
from pynpiv._typing import Frame, Seed


def vmm_iv(
    formula: str,
    data: Frame,
    newdata: Frame | None = None,
    *,
    controls: str | list[str] | None = None,
    weights: Any = None,
    cluster: Any = None,
    subset: Any = None,
    na_action: Literal["drop", "raise"] = "drop",
    critic: Literal["kernel", "neural"] = "kernel",
    optimal_weighting: bool = True,
    quantile: float | None = None,
    regularization: float = 1e-5,
    penalty: float | None = None,
    deriv_index: int | str = _options.FIRST,
    deriv_order: int = 1,
    alpha: float = 0.05,
    boot_num: int | None = None,
    seed: Seed = 0,
    progress: bool | None = None,
) -> NPIVResult:
    """Estimate a curve, or a quantile curve, by the variational method of moments.

    The method is that of Bennett and Kallus. The kernel fit's standard errors and bands ignore
    the penalty's bias, and the neural fit has none for the curve.

    Parameters
    ----------
    formula, data, newdata, controls, weights, cluster, subset, na_action
        As in `npiv`, for data in memory.
    critic : {"kernel", "neural"}
        Whether h and its critic lie in the space of a Gaussian kernel, or are networks.
    optimal_weighting : bool
        If False, the critic pays for its own size and not for the variance of the moments. With
        networks, that is the adversarial GMM of Dikkala, Lewis, Mackey and Syrgkanis.
    quantile : float, optional
        Estimate h with P(Y <= h(X) | W) equal to this, and not E[Y - h(X) | W] = 0.
    regularization : float
        The weight of the kernel critic's norm, relative to the residual's mean square.
    penalty : float, optional
        The weight of the kernel norm of h; it has no units. By default, cross-validated.
    deriv_index, deriv_order, alpha, boot_num, seed, progress
        As in `npiv`. The order is at most 4.

    Returns
    -------
    NPIVResult

    Examples
    --------
    >>> from pynpiv import load_engel95
    >>> median = vmm_iv("food ~ logexp | logwages", load_engel95(), quantile=0.5)
    >>> median.avg_deriv.upper < 0
    True
    """
    with estimation(progress):
        neural = _options.one_of("critic", critic, ["kernel", "neural"]) == "neural"
        if neural:
            require_torch("A neural critic")
        sample = build_sample(
            formula,
            data,
            controls=controls,
            weights=weights,
            cluster=cluster,
            subset=subset,
            na_action=na_action,
        )
        sizes = [len(item.levels) - 1 if item.levels else 2 for item in sample.endogenous]
        require_instrument_values(sample, 1 + sum(sizes))
        request = Request(
            neural=neural,
            optimal=_options.flag("optimal_weighting", optimal_weighting),
            quantile=None if quantile is None else _options.probability("quantile", quantile),
            regularization=_options.positive("regularization", regularization),
            penalty=None if penalty is None else _options.positive("penalty", penalty),
            derivative=sample.derivative(deriv_index, deriv_order, 4),
            alpha=_options.probability("alpha", alpha),
            boot_num=_options.draws(boot_num),
        )
        points = None if newdata is None else points_at(sample, newdata)
        with threads_for(sample.nobs):
            fit = estimate(sample, request, _options.generator(seed))
            return NPIVResult._of(sample, fit, points)
