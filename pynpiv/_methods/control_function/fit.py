"""Puts the two stages together: the curve, the lighter fit that gives its errors, and the test."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pynpiv import _options
from pynpiv._bases.curves import LinearCurve
from pynpiv._bases.mean_curve import Tangent
from pynpiv._bases.roughness import without_zigzags
from pynpiv._call import warn
from pynpiv._errors import IdentificationError
from pynpiv._families import FAMILIES
from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.reference_fit import ReferenceFit
from pynpiv._instruments.interacted import warn_of_weak_levels
from pynpiv._linalg import eigen
from pynpiv._methods.control_function.assumption import fitted_control
from pynpiv._methods.control_function.exogeneity import exogeneity_test
from pynpiv._methods.control_function.first_stage import MOST_CURVED, fit_first_stages
from pynpiv._methods.control_function.iteration import settled
from pynpiv._methods.control_function.mean_outcome import MeanOutcome, with_mean_outcome
from pynpiv._methods.control_function.outcomes import require_suitable, warn_of_a_bounded_outcome
from pynpiv._methods.control_function.regressor import require_one_endogenous_number
from pynpiv._methods.control_function.report import default_report
from pynpiv._methods.control_function.second_stage import (
    AMPLITUDES,
    OF_H,
    SecondStage,
    SecondStageFit,
)
from pynpiv._methods.control_function.tuning import ControlTuning
from pynpiv._methods.control_function.working import WorkingStage
from pynpiv._penalties.likelihood import ByBlock, Choice
from pynpiv._pipeline.method import Estimated, Method
from pynpiv._pipeline.options import Options
from pynpiv._results.band_kinds import BIAS_AWARE, ONLY_BIAS_AWARE
from pynpiv._results.curves.fit import Controls, Fit
from pynpiv._sample import Sample, continuous
from pynpiv._sieves.fine_sieve import MOST_ADDITIVE, FineSieve
from pynpiv._sieves.monotone import monotone_coefficients
from pynpiv._typing import Array, Derivative

SEGMENTS = 20


class ControlFunction(Method):
    is_linear_in_controls = False
    highest_order = 2
    has_reference = False  # it brings its own

    def __init__(self, penalty: float | None, family: str, band: str) -> None:
        _options.one_of("band", band, ONLY_BIAS_AWARE)
        self.family = FAMILIES[_options.one_of("family", family, list(FAMILIES))]
        self.penalty = None if penalty is None else _options.positive("penalty", penalty)

    def adapt(self, options: Options) -> None:
        options.of_data["family"] = self.family

    def check(self, sample: Sample) -> None:
        require_one_endogenous_number(sample)
        require_suitable(sample, self.family)
        super().check(sample)

    def review(self, sample: Sample, fit: Fit, is_weak: bool) -> None:
        assert fit.diagnostics is not None
        if not is_weak:  # its reference cannot tell that a level's curve is undetermined
            tables = fit.diagnostics.linear._slopes_by_level
            for item in sample.regressors:
                if item.name in tables:
                    warn_of_weak_levels(item, tables[item.name])
        if self.family is None:
            warn_of_a_bounded_outcome(sample, fit)

    def surplus(self, sample: Sample) -> float:
        if sample.indexed:  # it has no use for an index of the scale
            return 0 if len(sample.indexed) == 1 else math.inf
        return _spare(sample) if len(continuous(sample.excluded)) <= MOST_CURVED else math.inf

    def fit(self, sample: Sample, derivative: Derivative | None, options: Options) -> Estimated:
        assert derivative is not None
        most = min(max(sample.nobs / 3, SEGMENTS + 3), MOST_ADDITIVE)
        sieve = FineSieve(sample, self.groups(sample), 3, 1)
        level, is_complete = sieve.within(SEGMENTS, 2, most, most)
        stage = SecondStage.of(sample, level.Psi, fit_first_stages(sample))
        if "h" not in stage.blocks.names:
            raise IdentificationError(
                f"Net of the controls and effects, {sample.endogenous[0].name!r} varies between "
                "only two values, so there is no curve in it. Use npiv() with J_x_degree=1, "
                "J_x_segments=1."
            )
        if self.family is None:
            choice = stage.blocks.choose(stage.y, AMPLITUDES).with_penalty("h", self.penalty)
        else:
            stage, choice = settled(stage, self.family, self.penalty)
        likeliest = SecondStageFit.of(stage, choice.likeliest)
        light = SecondStageFit.of(stage, choice.lightest)
        if not isinstance(stage, WorkingStage):
            return self._of_h(likeliest, light, choice, is_complete, derivative, options)
        outcome, exogeneity = sample.together(
            partial(MeanOutcome.of, stage, likeliest, light),
            partial(exogeneity_test, stage, options.alpha),
        )
        link = self._of_h(likeliest, outcome.fit, choice, is_complete, derivative, options)
        link = replace(link, tests={"exogenous": exogeneity})
        return _of_mean_outcome(link, outcome, choice.noise)

    def _of_h(
        self,
        likeliest: SecondStageFit,
        light: SecondStageFit,
        choice: Choice,
        is_complete: bool,
        derivative: Derivative,
        options: Options,
    ) -> Estimated:
        """The curve h, which under a link is on the link's scale."""
        stage = light.stage
        sample = stage.model.sample
        Psi = stage.terms.Psi
        J = Psi.size
        # Both fits take their errors from the light fit's residuals, so one pass serves them.
        light_loadings = stage.loadings_of_reported(light)
        scores = light.scores(light_loadings)
        both = light.scores(np.vstack([stage.loadings_of_reported(likeliest)[:J], light_loadings]))
        V = covariance_of(sample, both)
        control = fitted_control(likeliest, light, choice.noise, options.alpha)
        if control.is_rejected:
            warn(
                "The data reject the control function's assumption, so any bend in the fitted "
                "curve may come from the confounding. Report 2SLS, or a curve that needs no such "
                'assumption, as npiv(band="bias-aware") gives.'
            )
        biases = _biases(light, stage.to_curve, choice.noise)
        lighter = LinearCurve(Psi, stage.reported(light.fitted)[:J], V[J : 2 * J, J : 2 * J])
        c = stage.reported(likeliest.fitted)
        transform = stage.terms.control.first.terms.transform
        penalty = float(choice.likeliest["h"])
        tuning = ControlTuning(penalty, _edf(likeliest), not transform.is_identity)
        return Estimated(
            curve=LinearCurve(Psi, c[:J], V[:J, :J]),
            controls=Controls(c[J:], V[2 * J :, 2 * J :]),
            basis=Psi,
            scores=scores,
            tuning=tuning,
            report=default_report(
                sample, tuning, self.family, self.penalty is not None, options.monotone
            ),
            rng=_options.generator(options.seed),
            constrained=_monotone(likeliest, derivative.column, options.monotone),
            surplus=_spare(sample),
            reference=ReferenceFit(sample, lighter, scores, *biases, 1, is_complete),
            control=control,
            band_kind=BIAS_AWARE,
            family=self.family,
        )


def _of_mean_outcome(link: Estimated, outcome: MeanOutcome, noise: ByBlock) -> Estimated:
    """The curve on the outcome's scale. Its errors are those of the light fit, linearised."""
    assert link.reference is not None
    light = outcome.fit
    stage = light.stage
    sample = stage.model.sample
    basis = Tangent(outcome.likeliest, outcome.light)
    of_h, of_controls = np.split(stage.loadings_of_reported(light), [link.basis.size])
    of_level = np.zeros((1, stage.layout.width))  # the tangent's last coefficient has no error
    scores = outcome.scores(of_h, np.vstack([of_level, of_controls]))
    V = covariance_of(sample, scores.along(np.eye(basis.size)))
    biases = _biases(light, np.vstack([stage.to_curve, outcome.target, of_level]), noise)
    lighter = LinearCurve(basis, basis.coefficients, V)
    return replace(
        with_mean_outcome(link, outcome.likeliest),
        basis=basis,
        scores=scores,
        # Only a flat h makes this curve a polynomial.
        reference=ReferenceFit(sample, lighter, scores, *biases, 0, link.reference.is_complete),
    )


def _biases(light: SecondStageFit, directions: Array, noise: ByBlock) -> tuple[Array, Array]:
    """The covariance of the penalties' bias in `directions @ fitted`: for any h, and for a line."""
    error = light.response(directions) - directions
    stage = light.stage
    if not stage.model.sample.endogenous[0].values:  # a discrete regressor's steps may well zigzag
        of_h = stage.layout.places["h"]
        error[:, of_h] = error[:, of_h] @ without_zigzags(stage.terms.Psi)
    return light.bias(error, noise), light.bias(error, noise | dict.fromkeys(OF_H, 0.0))


def _spare(sample: Sample) -> int:
    """The excluded instruments beyond the one that h's tilt needs."""
    return sample.nexcluded - 1


def _edf(fit: SecondStageFit) -> float:
    """The effective degrees of freedom of h: its regressors' part of the hat matrix's trace."""
    blocks = fit.stage.blocks
    kept = np.diag(fit.S @ fit.stage.model.gram @ blocks.X)
    free = fit.stage.free_in_h
    return float(free + kept[np.isin(blocks.owner, OF_H)].sum())


def _monotone(fit: SecondStageFit, column: int, sign: int) -> Array | None:
    """The monotone curve that raises the penalised criterion least, and its controls."""
    if not sign:
        return None
    stage = fit.stage
    blocks = fit.stage.blocks
    of_h = stage.layout.pick("h")
    to_curve = of_h.T @ blocks.X
    root = blocks.inverse_root(fit.ridge)
    values, vectors = eigen(to_curve @ root @ (to_curve @ root).T)
    A = (vectors / np.sqrt(values.clip(1e-14 * values[-1]))).T
    free = of_h.T @ fit.fitted
    regressors = stage.model.sample.regressors
    c = monotone_coefficients(stage.terms.Psi, regressors, A, A @ free, free, column, sign)
    return stage.reported(fit.fitted + of_h @ (c - free))
