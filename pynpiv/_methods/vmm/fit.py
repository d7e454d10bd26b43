"""The curve of `vmm_iv` and its scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pynpiv import _options
from pynpiv._bases import kernels
from pynpiv._bases.coordinates import Coordinates, instrument_coordinates, typical_instruments
from pynpiv._bases.curves import Curve, Expansion, LinearCurve, NeuralCurve, in_units
from pynpiv._call import warn
from pynpiv._errors import ConvergenceWarning, NPIVError
from pynpiv._gmm.critics import Regularizer, regularizer_for
from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.scores import Scores, stored_rows
from pynpiv._instruments.identification import require_instrument_values
from pynpiv._methods.vmm.bandwidths import Stretch, stretch_for
from pynpiv._methods.vmm.features import KernelBasis
from pynpiv._methods.vmm.kernel_curve import (
    DENSITY_RATE,
    KernelSolution,
    loadings,
    quantile_step,
    solve,
)
from pynpiv._methods.vmm.problem import KernelProblem, Residuals
from pynpiv._methods.vmm.report import report_of
from pynpiv._methods.vmm.ties import warn_of_ties
from pynpiv._methods.vmm.tuning import VMMTuning
from pynpiv._pipeline.method import Estimated, Method
from pynpiv._pipeline.options import Options
from pynpiv._results.band_kinds import PENALISED
from pynpiv._results.curves.fit import Controls
from pynpiv._sample import Sample
from pynpiv._typing import Array, Derivative

#: The variance of the kernel's leading feature. One with a mu^2-th of it carries no signal.
LEADING_VARIANCE = 0.2
#: n times the penalty at which averages take their errors. It allows coefficients of about two
#: standard deviations of Y, so the errors count the bends that the curve's own penalty rules out.
LIGHT_PENALTY = 0.3


@dataclass
class VMM(Method):
    critic: str
    optimal_weighting: bool
    quantile: float | None
    regularization: float
    penalty: float | None
    bandwidth: str = "auto"
    regularizer: str = "none"
    band: str = "robust"
    highest_order = 4

    def __post_init__(self) -> None:
        _options.settle(self, band=list(PENALISED), critic=["kernel", "neural"])
        _options.settle(self, bandwidth=["auto", "median"])
        self.regularizer = regularizer_for(self.regularizer, self.critic == "neural")
        if self.critic == "neural":
            _options.require_torch("A neural critic")
        _options.flag("optimal_weighting", self.optimal_weighting)
        _options.positive("regularization", self.regularization)
        if self.quantile is not None:
            self.quantile = _options.probability("quantile", self.quantile)
        if self.penalty is not None:
            self.penalty = _options.positive("penalty", self.penalty)

    @property
    def is_for_the_mean(self) -> bool:
        """Whether it fits the mean with the kernel critic, and so is linear in the outcome."""
        return self.critic == "kernel" and self.quantile is None

    def needs_rows(self, options: Options) -> str | None:
        cause = "A quantile" if self.quantile else "A neural critic"
        return None if self.is_for_the_mean else cause

    def check(self, sample: Sample) -> None:
        if sample.effect_names and not self.is_for_the_mean:
            cause = "A quantile is not linear in the effects"
            if self.quantile is None:
                cause = "A neural critic trains on batches, which do not hold the effects' rows"
            raise NPIVError(f"{cause}, so absorb cannot be used. Give them as dummies in controls.")
        require_instrument_values(sample, 1 + _needed(sample))
        super().check(sample)

    def surplus(self, sample: Sample, stretch: Stretch | None = None) -> float:
        """The critic's degrees of freedom, less those that the exogenous regressors give it."""
        Z = typical_instruments(sample)
        alpha = self.critic_penalty(sample)
        owner = Coordinates.of(sample, "W").column
        shared = np.isin(owner, [j for _, j in sample.exogenous])
        kernel = partial(kernels.gaussian, bandwidths=(kernels.median_distance(Z),))
        Z = Z if stretch is None else Z * stretch.W[owner]
        spectra = kernels.spectrum(kernel, Z), kernels.spectrum(kernel, Z * shared)
        whole, narrowed = (float(np.sum(each / (each + alpha))) for each in spectra)
        return whole - narrowed - _needed(sample)

    def newton_step(self, sample: Sample) -> Callable[[Array], Array] | None:
        if self.quantile is None:
            return None
        return partial(quantile_step, self.quantile, sample.rows, instrument_coordinates(sample))

    def critic_penalty(self, sample: Sample) -> float:
        """On an index, it shuts out the features that are too faint to predict anything."""
        faint = LEADING_VARIANCE / sample.concentration if sample.indexed else 0.0
        return max(self.regularization, faint)

    def fit(self, sample: Sample, derivative: Derivative | None, options: Options) -> Estimated:
        adapts = self.critic == "kernel" and self.bandwidth == "auto"
        stretch = stretch_for(sample) if adapts else None
        along_X, along_W = stretch or (None, None)
        basis = KernelBasis.of(sample, along_X)
        centre, scale = _location_and_scale(sample, self.quantile)
        J = basis.size
        nfree = basis.line.size
        alpha = self.critic_penalty(sample)
        problem = KernelProblem.of(
            sample, basis, along_W, (centre, scale), alpha, self.optimal_weighting
        )
        splitting, drawing = _options.generator(options.seed).spawn(2)
        solved = solve(problem, self.quantile, self.penalty, splitting)

        curve: Curve = Expansion(basis, in_units(solved.coefficients[:J], centre, scale))
        u = problem.residuals(solved.coefficients)
        gamma = solved.coefficients[J:]
        loss: tuple[float, ...] = ()
        converged = solved.converged
        advice = "Try a larger penalty."
        if self.critic == "neural":
            from pynpiv._methods.vmm.torch_curve import neural_curve

            coordinates = basis.line.coordinates
            advice = 'Compare it with critic="kernel".'
            rows = sample.rows
            prior = problem.H @ solved.coefficients
            X = coordinates(rows.X)
            Z = instrument_coordinates(sample)
            norm = Regularizer(self.regularizer, self.regularization)
            networks, line, outcome = neural_curve(problem, solved.loss, X, Z, prior, drawing, norm)
            of_line = in_units(line[:nfree], centre, scale)
            curve = NeuralCurve(coordinates, networks, scale, basis.line, of_line)
            gamma = line[nfree:]
            loss = outcome.loss
            converged = outcome.settled
            fitted = (curve.values(rows.X) - centre) / scale + rows.controls @ gamma
            u = problem.given(problem.y - fitted)
        if not converged:
            warn(
                "The fit was still improving when the search stopped, so the curve may be off. "
                + advice,
                ConvergenceWarning,
            )

        if self.quantile is not None:
            warn_of_ties(sample, u.at(sample.rows), self.quantile)
        scores = _scores(problem, solved, u, scale)
        controls = Controls(scale * gamma)
        if isinstance(curve, Expansion):
            V = covariance_of(sample, scores)
            curve = LinearCurve(basis, curve.coefficients, V[:J, :J])
            controls = Controls(scale * gamma, V[J:, J:])
            # Weights taken from the residuals make the sandwich too small, so these are constant.
            light = replace(solved, penalty=min(solved.penalty, LIGHT_PENALTY / sample.nobs))
            scores = _scores(replace(problem, optimal=False), light, u, scale)
        bandwidth = None if self.quantile is None else scale * solved.loss.bandwidth
        tuning = VMMTuning(solved.penalty, problem.K, bandwidth, loss, converged, solved.path)
        report = report_of(self, tuning, sample, along_X)
        return Estimated(
            curve=curve,
            controls=controls,
            basis=basis,
            scores=scores,
            tuning=tuning,
            report=report,
            rng=drawing,
            surplus=self.surplus(sample, stretch) if stretch else None,
            band_kind=PENALISED[self.band],
            nonlinearity=1 / (4 * self.quantile * (1 - self.quantile)) if self.quantile else 1.0,
        )


def _scores(problem: KernelProblem, solved: KernelSolution, u: Residuals, scale: float) -> Scores:
    loss = solved.loss
    K = problem.K
    S = loadings(problem, loss, u, solved.penalty) / problem.sample.nobs
    slopes = problem.part(slice(K, -1))
    if loss.quantile is not None:
        values = u.at(problem.sample.rows)
        density = loss.fitted_to(values, DENSITY_RATE).slope(values)
        slopes = stored_rows(density[:, None] * problem.H)
    features = problem.part(slice(K))
    return Scores(S, features, lambda rows: scale * loss.rho(u.at(rows)), slopes, problem.width)


def _needed(sample: Sample) -> int:
    return sum(len(item.levels) - 1 if item.levels else 2 for item in sample.endogenous)


def _location_and_scale(sample: Sample, quantile: float | None) -> tuple[float, float]:
    """The outcome's centre and scale: robust for a quantile, which needs no variance."""
    if quantile is None:
        return sample.y_mean, sample.y_scale
    lower, middle, upper = np.quantile(sample.rows.y, [0.25, 0.5, 0.75]).tolist()
    return middle, (upper - lower) / 1.349 or sample.y_scale
