"""Runs `vmm_iv` on a sample, and puts it in the form that `NPIVResult` takes."""

from dataclasses import dataclass

import numpy as np

from pynpiv._bases.coordinates import instrument_coordinates
from pynpiv._bases.curves import Curve, LinearCurve, NeuralCurve
from pynpiv._call import warn, warnings_so_far
from pynpiv._errors import ConvergenceWarning
from pynpiv._gmm.critics import kernel_features
from pynpiv._gmm.moments import Moments
from pynpiv._inference.bands import Band, Process
from pynpiv._inference.plug_in import Average, average_of
from pynpiv._inference.scores import covariance_of_sum
from pynpiv._instruments.strength import first_stage_strength, strength_facts
from pynpiv._methods.vmm.features import KernelBasis
from pynpiv._methods.vmm.kernel_curve import Problem, solve
from pynpiv._methods.vmm.tuning import VMMTuning
from pynpiv._results.fit import Controls, Deferred, Fit, Report
from pynpiv._sample import Sample
from pynpiv._typing import Array, Derivative


@dataclass(frozen=True)
class Request:
    neural: bool
    optimal: bool
    quantile: float | None
    regularization: float
    penalty: float | None
    derivative: Derivative | None
    alpha: float
    boot_num: int


def estimate(sample: Sample, request: Request, rng: np.random.Generator) -> Fit:
    rows, strength = sample.rows, first_stage_strength(sample)
    centre, scale = _location_and_scale(sample, request)
    basis, Z = KernelBasis.of(sample), instrument_coordinates(sample)
    J, nfree = basis.size, basis.line.size
    problem = _problem(sample, request, basis, Z, (rows.y - centre) / scale)
    splitting, drawing = rng.spawn(2)
    solved = solve(problem, request.quantile, request.penalty, splitting)

    def restored(coefficients: Array) -> Array:
        return scale * coefficients + centre * np.eye(1, len(coefficients))[0]

    curve: Curve
    fitted, gamma = problem.H @ solved.coefficients, solved.coefficients[J:]
    loss: tuple[float, ...] = ()
    converged = solved.converged
    if request.neural:
        from pynpiv._methods.vmm.torch_curve import neural_curve

        coordinates = basis.line.coordinates
        networks, line, outcome = neural_curve(
            problem, solved.loss, coordinates(rows.X), Z, fitted, drawing
        )
        curve = NeuralCurve(coordinates, networks, scale, basis.line, restored(line[:nfree]))
        gamma, loss, converged = line[nfree:], outcome.loss, outcome.settled
        fitted = (curve.values(rows.X) - centre) / scale + rows.controls @ gamma
    if not converged:
        warn(
            "The fit was still improving when the search stopped, so the curve may be off. "
            + ('Compare it with critic="kernel".' if request.neural else "Try a larger penalty."),
            ConvergenceWarning,
        )

    u = problem.y - fitted
    loadings = scale * problem.loadings(solved.loss, u, solved.penalty)
    scores = problem.moments.scores(solved.loss.rho(u)[:, None], loadings)
    covariance = covariance_of_sum(scores, rows.clusters)
    free = band = None
    if not request.neural:
        curve = free = LinearCurve(basis, restored(solved.coefficients[:J]), covariance[:J, :J])
        band = Band((Process.gaussian(free, request.boot_num, drawing),))
    average = Average(None)
    if request.derivative is not None:
        F = basis.matrix(rows.X, request.derivative).column_sums(rows.weights)
        d = curve.values(rows.X, request.derivative)
        average = average_of(rows, d, scores[:, :J] @ F, request.alpha)
    bandwidth = None if request.quantile is None else scale * solved.loss.bandwidth
    rank = problem.moments.F.shape[1]
    tuning = VMMTuning(solved.penalty, rank, bandwidth, loss, converged, solved.path)
    return Fit(
        curve=curve,
        free=free,
        band=band,
        derivative=request.derivative,
        alpha=request.alpha,
        average=Deferred.of(average),
        tuning=tuning,
        report=_report(request, tuning, strength),
        controls=Controls(scale * gamma, covariance[J:, J:]),
    )


def _location_and_scale(sample: Sample, request: Request) -> tuple[float, float]:
    """For a quantile they are robust, since the outcome need not have a variance."""
    if request.quantile is None:
        return sample.y_mean, sample.y_scale
    lower, middle, upper = np.quantile(sample.rows.y, [0.25, 0.5, 0.75]).tolist()
    return middle, (upper - lower) / 1.349 or sample.y_scale


def _problem(sample: Sample, request: Request, basis: KernelBasis, Z: Array, y: Array) -> Problem:
    rows = sample.rows
    H = np.hstack([basis.matrix(rows.X).toarray(), rows.controls])
    column = np.arange(H.shape[1])
    penalised = ((column >= basis.line.size) & (column < basis.size)).astype(float)
    # Controls instrument themselves. Inside the kernel they would only blur it.
    own = Z[:, : Z.shape[1] - rows.controls.shape[1]]
    F = np.hstack([kernel_features(own, "gaussian", rows.weights), rows.controls])
    moments = Moments(F, rows.weights)
    return Problem(rows, y, H, penalised, moments, request.regularization, request.optimal)


def _report(request: Request, tuning: VMMTuning, strength: float | None) -> Report:
    target = "the mean" if request.quantile is None else f"the {request.quantile:g} quantile"
    details = [("Curve", target), ("Weighting", "optimal" if request.optimal else "constant")]
    if request.neural:
        details.append(("Critic and h", "networks of 50 and 20 units"))
        note = (
            "A network has no covariance, so h has no standard errors or bands. Those of the "
            "average derivative and the controls borrow the kernel fit's linearisation."
        )
    else:
        how = "given" if request.penalty else "by repeated cross-validation"
        details.append(("Critic", f"Gaussian kernel, rank {tuning.rank}"))
        details.append(("Penalty", f"{tuning.penalty:.3g} ({how})"))
        note = (
            "Standard errors and bands take the penalty as given and ignore its bias, so they can "
            "cover less than stated."
        )
    details += strength_facts(strength)
    method = (
        "Kernel VMM" if not request.neural else "DeepGMM" if request.optimal else "Adversarial GMM"
    )
    suffix = "" if request.quantile is None else f", quantile {request.quantile:g}"
    return Report(method + suffix, tuple(details), notes=(*warnings_so_far(), note))
