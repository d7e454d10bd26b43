"""The five estimators of a conditional moment model."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pynpiv._bases.coordinates import instrument_coordinates
from pynpiv._call import warn
from pynpiv._errors import ConvergenceWarning
from pynpiv._gmm.critics import kernel_features, spline_features
from pynpiv._gmm.moments import Moments, minimise, pseudo_solve
from pynpiv._linalg import inverse_root
from pynpiv._methods.moments.identification import check_identified
from pynpiv._methods.moments.residual import Residual
from pynpiv._methods.moments.tuning import MomentTuning
from pynpiv._sample import Sample
from pynpiv._tuning.variance import neighbour_variance
from pynpiv._typing import Array

METHODS = ("kernel-vmm", "neural-vmm", "mmr", "smd", "owgmm")
WEIGHTINGS = ("identity", "homoskedastic", "heteroskedastic")
#: The degree and interior knots of the methods that use B-splines.
SPLINES = {"smd": (2, 5), "owgmm": (3, 10)}


@dataclass(frozen=True)
class Request:
    method: str
    kernel: str
    regularization: float
    weighting: str
    steps: int
    inference: str


def estimate(
    sample: Sample,
    residual: Residual,
    names: tuple[str, ...],
    start: Array,
    request: Request,
    rng: np.random.Generator,
) -> tuple[Array, Array, MomentTuning]:
    """The parameters, their covariance, and the record of the fit."""
    rows, method = sample.rows, request.method
    Z = instrument_coordinates(sample)
    if method in SPLINES:
        moments = Moments(spline_features(sample, *SPLINES[method]), rows.weights)
    else:
        moments = Moments(kernel_features(Z, request.kernel, rows.weights), rows.weights)

    def search(A: Array, theta: Array) -> tuple[Array, bool]:
        return minimise(
            lambda t: A @ moments(residual(t)), lambda t: A @ moments(residual.jacobian(t)), theta
        )

    def reweighted(rho: Array) -> Array:
        if method == "smd":
            return _smd_whitener(moments, rho, Z, request.weighting)
        return moments.whitener(rho, 0.0 if method == "owgmm" else request.regularization)

    one_step = method == "mmr" or (method == "smd" and request.weighting == "identity")
    size = moments.size(residual(start))
    # A first step that is only a prior weighs the components alike, whatever their units.
    A = np.diag(np.repeat(np.ones_like(size) if one_step else 1 / size, moments.F.shape[1]))
    theta, converged = search(A, start)
    loss: tuple[float, ...] = ()
    if method == "neural-vmm":
        from pynpiv._methods.moments.torch_parametric import neural_estimate

        check_identified(names, moments, residual(theta), residual.jacobian(theta))
        theta, loss, converged = neural_estimate(residual, theta, rows, Z, moments, rng)
        A = reweighted(residual(theta))
    elif not one_step:
        for _ in range(request.steps):
            A = reweighted(residual(theta))
            theta, converged = search(A, theta)
    if not converged:
        warn(
            "The search for the parameters stopped before it converged, so the estimates and "
            "their errors may be off. Try other starting values.",
            ConvergenceWarning,
        )

    rho, jacobian = residual(theta), residual.jacobian(theta)
    check_identified(names, moments, rho, jacobian)
    objective = float(np.sum((A @ moments(rho)) ** 2))
    tuning = MomentTuning(moments.F.shape[1], objective, converged, loss)
    if request.inference == "neural":
        from pynpiv._methods.moments.torch_parametric import neural_critics

        moments = Moments(neural_critics(rho, jacobian, rows, Z, rng), rows.weights)
        A = moments.whitener(rho, 0.0)
    bread = pseudo_solve(A @ moments(jacobian))
    if method.endswith("vmm") and sample.nclusters is None and sample.weights_name is None:
        return theta, bread @ bread.T / sample.nobs, tuning  # (G' C^-1 G)^-1 / n
    return theta, moments.sandwich(rho, bread @ A, rows.clusters), tuning


def _smd_whitener(moments: Moments, rho: Array, Z: Array, weighting: str) -> Array:
    """A with |A g|^2 the mean of m' Gamma^-1 m, where m is the projection of rho."""
    w, size = moments.weights, moments.size(rho)
    if weighting == "homoskedastic":
        root = inverse_root(((rho / size).T * w) @ (rho / size) / len(w)).T / size
        return np.kron(root, np.eye(moments.F.shape[1]))
    variances = (neighbour_variance(Z, u, w) for u in (rho / size).T)
    roots = [np.linalg.cholesky(moments.gram(1 / variance)).T for variance in variances]
    return block_diag(*(root / scale for root, scale in zip(roots, size, strict=True)))
