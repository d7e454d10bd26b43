"""The five estimators of a conditional moment model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pynpiv import _options
from pynpiv._bases.coordinates import instrument_coordinates
from pynpiv._call import warn
from pynpiv._dependence import Errors
from pynpiv._errors import ConvergenceWarning, NPIVError
from pynpiv._gmm.critics import (
    KERNELS,
    Regularizer,
    kernel_features,
    regularizer_for,
    spline_features,
)
from pynpiv._gmm.moments import Moments, minimise, pseudo_solve
from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.dof import (
    degrees_of_freedom,
    degrees_of_freedom_of_each,
)
from pynpiv._inference.persistence import with_reach_of
from pynpiv._inference.scores import Scores
from pynpiv._linalg import inverse_root
from pynpiv._methods.moments.identification import check_identified
from pynpiv._methods.moments.report import SPLINES, TITLES, report_of
from pynpiv._methods.moments.residual import Residual, read_start
from pynpiv._methods.moments.tuning import MomentTuning
from pynpiv._pipeline.options import Options
from pynpiv._results.moment_result import MomentResult
from pynpiv._results.tables.coefficients import Coefficients
from pynpiv._sample import Sample, build_instrument_sample
from pynpiv._threads import threads_for
from pynpiv._tuning.variance import neighbour_variance
from pynpiv._typing import Array

WEIGHTINGS = ("identity", "homoskedastic", "heteroskedastic")


@dataclass
class ConditionalMoments:
    residual: Any
    start: Any
    instruments: Any
    method: str
    jacobian: Any
    kernel: str
    regularization: float
    regularizer: str
    weighting: str
    steps: Any
    inference: str

    def __post_init__(self) -> None:
        _options.settle(self, method=list(TITLES), inference=["kernel", "neural"])
        method = self.method
        _options.settle(self, kernel=KERNELS)
        _options.positive("regularization", self.regularization, or_zero=True)
        _options.settle(self, weighting=WEIGHTINGS)
        self.regularizer = regularizer_for(self.regularizer, method == "neural-vmm")
        usual = 2 if method == "kernel-vmm" else 1
        self.steps = usual if self.steps is None else _options.integer("steps", self.steps, 1)
        neural = self.inference == "neural"
        if neural and not method.endswith("vmm"):
            raise NPIVError(f'inference="neural" is for the variational methods, not {method!r}.')
        if neural or method == "neural-vmm":
            _options.require_torch("A neural critic")

    def fit(self, options: Options) -> MomentResult:
        rng = _options.generator(options.seed)
        names, start = read_start(self.start)
        sample, frame = build_instrument_sample(self.instruments, options.data, **options.of_data)
        sample.require_rows(len(names) + 2, f"a model with {len(names)} parameters")
        rho = Residual(self.residual, self.jacobian, frame, start)
        # The search alternates between NumPy's and SciPy's pools, which then fight for the cores.
        with threads_for(sample.nobs, small=10_000):
            coefficients, tuning, errors = _estimate(sample, rho, names, start, self, rng)
        sample = replace(sample, errors=errors)
        residuals = rho(coefficients.values)
        report = report_of(self, tuning)
        return MomentResult._of(sample, coefficients, residuals, options.alpha, tuning, report)


def _estimate(
    sample: Sample,
    residual: Residual,
    names: tuple[str, ...],
    start: Array,
    request: ConditionalMoments,
    rng: np.random.Generator,
) -> tuple[Coefficients, MomentTuning, Errors]:
    rows = sample.rows
    method = request.method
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
        norm = Regularizer(request.regularizer, request.regularization)
        theta, loss, converged = neural_estimate(residual, theta, rows, Z, moments, rng, norm)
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

    rho = residual(theta)
    jacobian = residual.jacobian(theta)
    check_identified(names, moments, rho, jacobian)
    objective = float(np.sum((A @ moments(rho)) ** 2))
    tuning = MomentTuning(moments.F.shape[1], objective, converged, loss)
    if request.inference == "neural":
        from pynpiv._methods.moments.torch_parametric import neural_critics

        moments = Moments(neural_critics(rho, jacobian, rows, Z, rng), rows.weights)
        A = moments.whitener(rho, 0.0)
    bread = pseudo_solve(A @ moments(jacobian))
    sample, scores = _scores(sample, moments.F, bread @ A / sample.nobs, rho, jacobian)
    if sample.errors.chooses_reach:
        sample = with_reach_of(sample, scores, slice(None))
    plain = None
    if method.endswith("vmm") and not sample.errors.is_grouped and sample.weights_name is None:
        plain = bread @ bread.T / sample.nobs  # (G' C^-1 G)^-1 / n
    covariance = covariance_of(sample, scores, plain=plain)
    dof = degrees_of_freedom(sample, scores)
    of_each = degrees_of_freedom_of_each(sample, scores)
    return Coefficients(names, theta, covariance, None, dof, of_each), tuning, sample.errors


def _scores(
    sample: Sample, F: Array, S: Array, rho: Array, jacobian: Array
) -> tuple[Sample, Scores]:
    """Each component of a row's residual counts as a row of its own, in the same cluster."""
    n, m, p = jacobian.shape
    if m > 1:
        rows = sample.rows
        rows = replace(rows, clusters=rows.positions) if rows.clusters is None else rows
        rows = replace(rows[np.tile(np.arange(n), m)], places=None)
        sample = replace(sample, store=rows, preview=rows)
    loadings = np.vstack([F @ block.T for block in np.split(S, m, axis=1)])
    slopes = jacobian.swapaxes(0, 1).reshape(-1, p)
    return sample, Scores.in_memory(np.eye(p), loadings, rho.T.ravel(), slopes)


def _smd_whitener(moments: Moments, rho: Array, Z: Array, weighting: str) -> Array:
    """A with |A g|^2 the mean of m' Gamma^-1 m, where m is the projection of rho."""
    w = moments.weights
    size = moments.size(rho)
    if weighting == "homoskedastic":
        root = inverse_root(((rho / size).T * w) @ (rho / size) / len(w)).T / size
        return np.kron(root, np.eye(moments.F.shape[1]))
    variances = (neighbour_variance(Z, u, w) for u in (rho / size).T)
    roots = [np.linalg.cholesky(moments.gram(1 / variance)).T for variance in variances]
    return block_diag(*(root / scale for root, scale in zip(roots, size, strict=True)))
