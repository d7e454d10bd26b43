"""The curve of `vmm_iv` and its scores."""

from dataclasses import dataclass

import numpy as np

from pynpiv import _options
from pynpiv._bases.coordinates import instrument_coordinates
from pynpiv._bases.curves import Curve, Expansion, NeuralCurve, in_units
from pynpiv._call import warn
from pynpiv._errors import ConvergenceWarning
from pynpiv._gmm.critics import kernel_features
from pynpiv._gmm.moments import Moments
from pynpiv._inference.scores import Scores
from pynpiv._instruments.strength import require_instrument_values
from pynpiv._methods.vmm.features import KernelBasis
from pynpiv._methods.vmm.kernel_curve import DENSITY_RATE, Problem, solve
from pynpiv._methods.vmm.tuning import VMMTuning
from pynpiv._pipeline.method import Estimated, Method
from pynpiv._pipeline.options import Options
from pynpiv._results.fit import Report
from pynpiv._sample import Sample
from pynpiv._typing import Array, Derivative


@dataclass
class VMM(Method):
    critic: str
    optimal_weighting: bool
    quantile: float | None
    regularization: float
    penalty: float | None
    highest_order = 4

    def __post_init__(self) -> None:
        if _options.one_of("critic", self.critic, ["kernel", "neural"]) == "neural":
            _options.require_torch("A neural critic")
        _options.flag("optimal_weighting", self.optimal_weighting)
        _options.positive("regularization", self.regularization)
        if self.quantile is not None:
            self.quantile = _options.probability("quantile", self.quantile)
        if self.penalty is not None:
            self.penalty = _options.positive("penalty", self.penalty)

    def fit(self, sample: Sample, derivative: Derivative | None, options: Options) -> Estimated:
        sizes = [len(item.levels) - 1 if item.levels else 2 for item in sample.endogenous]
        require_instrument_values(sample, 1 + sum(sizes))
        rows, (centre, scale) = sample.rows, _location_and_scale(sample, self.quantile)
        basis, Z = KernelBasis.of(sample), instrument_coordinates(sample)
        J, nfree = basis.size, basis.line.size
        problem = _problem(sample, self, basis, Z, (rows.y - centre) / scale)
        splitting, drawing = _options.generator(options.seed).spawn(2)
        solved = solve(problem, self.quantile, self.penalty, splitting)

        curve: Curve = Expansion(basis, in_units(solved.coefficients[:J], centre, scale))
        fitted, gamma = problem.H @ solved.coefficients, solved.coefficients[J:]
        loss: tuple[float, ...] = ()
        converged, advice = solved.converged, "Try a larger penalty."
        if self.critic == "neural":
            from pynpiv._methods.vmm.torch_curve import neural_curve

            coordinates, advice = basis.line.coordinates, 'Compare it with critic="kernel".'
            networks, line, outcome = neural_curve(
                problem, solved.loss, coordinates(rows.X), Z, fitted, drawing
            )
            own = in_units(line[:nfree], centre, scale)
            curve = NeuralCurve(coordinates, networks, scale, basis.line, own)
            gamma, loss, converged = line[nfree:], outcome.loss, outcome.settled
            fitted = (curve.values(rows.X) - centre) / scale + rows.controls @ gamma
        if not converged:
            warn(
                "The fit was still improving when the search stopped, so the curve may be off. "
                + advice,
                ConvergenceWarning,
            )

        u, F = problem.y - fitted, problem.moments.F
        S = scale / len(u) * problem.loadings(solved.loss, u, solved.penalty)
        slopes = solved.loss.fitted_to(u, DENSITY_RATE).slope(u)[:, None] * problem.H / scale
        scores = Scores.in_memory(S, F, solved.loss.rho(u), slopes)
        bandwidth = None if self.quantile is None else scale * solved.loss.bandwidth
        tuning = VMMTuning(solved.penalty, F.shape[1], bandwidth, loss, converged, solved.path)
        report = _report(self, tuning)
        return Estimated(curve, scale * gamma, basis, scores, tuning, report, drawing)


def _location_and_scale(sample: Sample, quantile: float | None) -> tuple[float, float]:
    """For a quantile they are robust, since the outcome need not have a variance."""
    if quantile is None:
        return sample.y_mean, sample.y_scale
    lower, middle, upper = np.quantile(sample.rows.y, [0.25, 0.5, 0.75]).tolist()
    return middle, (upper - lower) / 1.349 or sample.y_scale


def _problem(sample: Sample, method: VMM, basis: KernelBasis, Z: Array, y: Array) -> Problem:
    rows = sample.rows
    H = np.hstack([basis.matrix(rows.X).toarray(), rows.controls])
    column = np.arange(H.shape[1])
    penalised = ((column >= basis.line.size) & (column < basis.size)).astype(float)
    # Controls instrument themselves. Inside the kernel they would only blur it.
    own = Z[:, : Z.shape[1] - rows.controls.shape[1]]
    F = np.hstack([kernel_features(own, "gaussian", rows.weights), rows.controls])
    moments, optimal = Moments(F, rows.weights), method.optimal_weighting
    return Problem(rows, y, H, penalised, moments, method.regularization, optimal)


def _report(method: VMM, tuning: VMMTuning) -> Report:
    target = "the mean" if method.quantile is None else f"the {method.quantile:g} quantile"
    details = [
        ("Curve", target),
        ("Weighting", "optimal" if method.optimal_weighting else "constant"),
    ]
    if method.critic == "neural":
        name = "DeepGMM" if method.optimal_weighting else "Adversarial GMM"
        details.append(("Critic and h", "networks of 50 and 20 units"))
        note = (
            "A network has no covariance, so h has no standard errors or bands. Those of the "
            "average derivative and the controls borrow the kernel fit's linearisation."
        )
    else:
        name, how = "Kernel VMM", "given" if method.penalty else "by repeated cross-validation"
        details.append(("Critic", f"Gaussian kernel, rank {tuning.rank}"))
        details.append(("Penalty", f"{tuning.penalty:.3g} ({how})"))
        note = (
            "Standard errors and bands take the penalty as given and ignore its bias, so they can "
            "cover less than stated."
        )
    suffix = "" if method.quantile is None else f", quantile {method.quantile:g}"
    return Report(name + suffix, tuple(details), notes=(note,))
