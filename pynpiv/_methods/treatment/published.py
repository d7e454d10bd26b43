"""The marginal treatment effect as it was published: a plain propensity, and no penalty."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pynpiv import _options
from pynpiv._bases.curves import Expansion
from pynpiv._call import warn
from pynpiv._errors import IdentificationError, NPIVError
from pynpiv._families import PROPENSITY_LINKS
from pynpiv._inference.bands import Band, Process
from pynpiv._inference.scores import Scores
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.identification import instrument_values
from pynpiv._methods.treatment.constant import constant_polynomial
from pynpiv._methods.treatment.fit import MarginalEffect
from pynpiv._methods.treatment.outcome import (
    OF_EFFECT,
    OF_GAINS,
    LocalTerms,
    OutcomeRegression,
    OutcomeTerms,
)
from pynpiv._methods.treatment.tuning import TreatmentTuning
from pynpiv._pipeline.options import Options
from pynpiv._results.band_kinds import OF_A_FORM, require_plain
from pynpiv._results.evaluator import Evaluator
from pynpiv._results.treatments.resistance import Shape, polynomial_shape, shape_named
from pynpiv._sample import Sample
from pynpiv._sample.encoder import PANEL_PERIODS
from pynpiv._typing import Array

#: A coefficient is determined if its estimate follows a change in the truth to within this.
DETERMINED = 1e-4


@dataclass
class PublishedMarginalEffect(MarginalEffect):
    degree: int | None
    approach: str | None
    is_published: ClassVar[bool] = True
    is_linear_in_instruments = True

    def __post_init__(self) -> None:
        require_plain(self.band)
        _options.settle(self, propensity=list(PROPENSITY_LINKS))
        self.approach = "separate" if self.approach is None else self.approach
        _options.settle(self, approach=["separate", "local_iv"])
        is_given = _options.is_stated(self.flexible_controls)
        self.flexible_controls = (
            _options.flag("flexible_controls", self.flexible_controls) and is_given
        )
        if not _options.is_stated(self.shape):
            self.shape = "polynomial"
            degree = 2 if self.degree is None else self.degree
            self.degree = _options.integer("degree", degree, 1, _options.MAX_POWER)
            return
        _options.settle(self, shape=["spline", "linear", "normal"])
        if self.shape == "spline":
            raise NPIVError(
                'shape="spline" is this package\'s own, and compat="paper" fits a polynomial. '
                "Leave out one of the two."
            )
        if self.degree is not None:
            raise NPIVError(f'Give degree or shape="{self.shape}", not both.')

    def adapt(self, options: Options) -> None:
        super().adapt(options)
        options.follow_a_source()

    def check(self, sample: Sample) -> None:
        super().check(sample)
        self._require_instrument_values(sample)
        for name, size in zip(sample.effect_names, sample.effect_sizes, strict=True):
            if sample.nobs < PANEL_PERIODS * size:
                warn(
                    f"The {self.propensity} has a free effect for each of the {size:,} levels of "
                    f"{name!r}. With so few rows to each, a row's propensity partly repeats its "
                    "own treatment, which biases every effect. Absorb coarser effects, or leave "
                    "out compat, which shrinks them."
                )

    def _require_instrument_values(self, sample: Sample) -> None:
        """Each arm has a curve to fit. Local IV has only one, but of a higher degree."""
        is_local = self.approach == "local_iv"
        needed = self._shape.size + is_local
        if (values := instrument_values(sample)) >= needed:
            return
        cause = (
            f'The instruments take only {values} values, and approach="{self.approach}" needs '
            f"{needed} for this curve."
        )
        remedy = 'Lower degree, or use approach="separate".' if is_local else "Lower degree."
        if is_local and values == 2:
            remedy = 'Use approach="separate" with degree=1.'
        if is_local or not sample.control_names:
            raise IdentificationError(f"{cause} {remedy}")
        warn(
            f"{cause} So its shape is learnt from the controls, and is wrong unless they enter "
            f"exactly as assumed. {remedy}"
        )

    @property
    def _shape(self) -> Shape:
        return shape_named(self.shape) if self.degree is None else polynomial_shape(self.degree)

    @property
    def _kind_of_terms(self) -> type[OutcomeTerms]:
        return LocalTerms if self.approach == "local_iv" else OutcomeTerms

    def _regression(self, sample: Sample, terms: OutcomeTerms) -> OutcomeRegression:
        regression = OutcomeRegression.of(sample, terms, is_penalised=False)
        _require_determined(sample, regression)
        return regression

    def _test(self, regression: OutcomeRegression, alpha: float) -> ShapeTest | str:
        return constant_polynomial(regression, alpha)

    def _with_surprises(self, sample: Sample, terms: OutcomeTerms, scores: Scores) -> Scores:
        """The propensity is parametric, so its sums err only as its coefficients do."""
        count = len(scores.S)
        first, second = np.hsplit(np.eye(2 * count), 2)
        of_sums = terms.propensity.through_index(sample, terms.gain_functions, count)
        scores = scores.along(first)
        return replace(scores, stages=(*scores.stages, of_sums.along(sample.y_scale * second)))

    def _tuning(self, regression: OutcomeRegression) -> TreatmentTuning:
        tuning = super()._tuning(regression)
        return replace(
            tuning, edf=float(self._shape.size), approach=self.approach, degree=self.degree
        )

    def _evaluator(
        self, curve: Expansion, light: Process, dof: float, options: Options
    ) -> Evaluator:
        return replace(
            super()._evaluator(light.curve, light, dof, options),
            band_kind=OF_A_FORM,
            family_kind=OF_A_FORM,
            method_band=Band((light,)),
            reference=None,
        )


def _require_determined(sample: Sample, regression: OutcomeRegression) -> None:
    """Without a penalty, nothing settles a coefficient of the gains that the data leave open."""
    pick = regression.layout.pick

    def errors(*parts: str) -> Array:
        directions = pick(*parts).T
        return (regression.light.response(directions) - directions) @ pick(*OF_GAINS)

    name = sample.regressors[0].name
    if np.abs(errors(*OF_EFFECT)).max() > DETERMINED:
        raise IdentificationError(
            f"The propensities of {name!r} vary too little, among the treated or the untreated, to "
            "determine this curve. Lower degree, or leave out compat: the default then says which "
            "average the data do determine."
        )
    of_controls = errors("by controls")[: len(sample.control_names)]
    # The line in the controls' part of the index repeats the controls, which changes no answer.
    if (
        regression.terms.modifiers.wiggles is None
        and np.abs(of_controls).max(initial=0) > DETERMINED
    ):
        # The direction that is left open is a combination of the controls that one arm lacks.
        direction = np.linalg.svd(of_controls)[0][:, 0]
        spreads = np.linalg.norm(np.linalg.inv(sample.control_whitener), axis=0)
        control = sample.control_names[
            np.abs(sample.control_whitener @ direction * spreads).argmax()
        ]
        raise IdentificationError(
            f"The data do not show how the effect of {name!r} changes with the control "
            f"{control!r}, since that does not vary among the treated, or among the untreated. "
            "Leave out that control or those rows, merge rare categories, or give them to absorb."
        )
