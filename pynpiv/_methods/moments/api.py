"""The entry point `conditional_moments`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from pynpiv import _options
from pynpiv._call import estimation, warnings_so_far
from pynpiv._errors import NPIVError
from pynpiv._gmm.critics import KERNELS
from pynpiv._methods.moments.fit import METHODS, SPLINES, WEIGHTINGS, Request, estimate
from pynpiv._methods.moments.residual import Residual, read_start
from pynpiv._methods.moments.tuning import MomentTuning
from pynpiv._options import require_torch
from pynpiv._results.fit import Report
from pynpiv._results.labelled import Coefficients
from pynpiv._results.moment_result import MomentResult
from pynpiv._sample import build_instrument_sample
from pynpiv._threads import threads_for
from pynpiv._typing import Array, Frame, Seed

_TITLES = {
    "kernel-vmm": "Kernel variational method of moments",
    "neural-vmm": "Neural variational method of moments",
    "mmr": "Maximum moment restriction",
    "smd": "Sieve minimum distance",
    "owgmm": "Optimally weighted GMM",
}


def conditional_moments(
    residual: Callable[[Array, Any], Any],
    start: Sequence[float] | Mapping[str, float],
    data: Frame,
    instruments: str | Sequence[str],
    *,
    method: Literal["kernel-vmm", "neural-vmm", "mmr", "smd", "owgmm"] = "kernel-vmm",
    jacobian: Callable[[Array, Any], Any] | None = None,
    weights: Any = None,
    cluster: Any = None,
    subset: Any = None,
    na_action: Literal["drop", "raise"] = "drop",
    kernel: Literal["gaussian", "mixture", "linear"] = "gaussian",
    regularization: float = 1e-5,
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
    weights, cluster, subset, na_action
        As in `npiv`. Only missing instruments, weights and clusters drop a row.
    kernel : {"gaussian", "mixture", "linear"}
        Gaussian at the median distance; the mean of that at 0.1, 1 and 10 times it; or linear
        in the instruments, which gives ordinary GMM.
    regularization : float
        The weight of the kernel critic's norm, relative to the residual's mean square.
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

    Examples
    --------
    >>> from pynpiv import load_engel95
    >>> def residual(theta, df):
    ...     return df["food"] - theta[0] - theta[1] * df["logexp"]
    >>> fit = conditional_moments(residual, {"a": 0, "b": 0}, load_engel95(), ["logwages"])
    >>> bool(fit.conf_int().loc["b", "upper"] < 0)
    True
    """
    with estimation(progress):
        _options.one_of("method", method, METHODS)
        usual_steps = 2 if method == "kernel-vmm" else 1
        request = Request(
            method=method,
            kernel=_options.one_of("kernel", kernel, KERNELS),
            regularization=_options.positive("regularization", regularization, or_zero=True),
            weighting=_options.one_of("weighting", weighting, WEIGHTINGS),
            steps=usual_steps if steps is None else _options.integer("steps", steps, 1),
            inference=_options.one_of("inference", inference, ["kernel", "neural"]),
        )
        if inference == "neural" and not method.endswith("vmm"):
            raise NPIVError(f'inference="neural" is for the variational methods, not {method!r}.')
        if method == "neural-vmm" or inference == "neural":
            require_torch("A neural critic")
        alpha, rng = _options.probability("alpha", alpha), _options.generator(seed)
        names, values = read_start(start)
        sample, frame = build_instrument_sample(
            instruments, data, weights=weights, cluster=cluster, subset=subset, na_action=na_action
        )
        sample.require_rows(len(names) + 2, f"a model with {len(names)} parameters")
        rho = Residual(residual, jacobian, frame, values)
        # The search alternates between NumPy's and SciPy's pools, which then fight for the cores.
        with threads_for(sample.nobs, small=10_000):
            theta, covariance, tuning = estimate(sample, rho, names, values, request, rng)
        coefficients = Coefficients(names, theta, covariance)
        return MomentResult._of(
            sample, coefficients, rho(theta), alpha, tuning, _report(request, tuning)
        )


def _report(request: Request, tuning: MomentTuning) -> Report:
    method = request.method
    if method in SPLINES:
        degree, knots = SPLINES[method]
        details = [
            ("Instrument basis", f"K = {tuning.rank} (degree {degree}, {knots} interior knots)")
        ]
    else:
        details = [("Kernel", f"{request.kernel}, rank {tuning.rank}")]
    if method == "smd":
        details.append(("Weighting", request.weighting))
    if method.endswith("vmm"):
        details.append(("Regularization", f"{request.regularization:g}"))
        details.append(("Covariance", f"from a {request.inference} critic"))
    return Report(_TITLES[method], tuple(details), notes=warnings_so_far())
