"""The verdict on a marginal treatment effect."""

import numpy as np

from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.identification import instrument_values
from pynpiv._results import verdict
from pynpiv._results.treatments.fit import MarginReached, TreatmentFit
from pynpiv._results.verdict import Verdict, Warned
from pynpiv._sample import Sample
from pynpiv._sample.variables import FEW_VALUES
from pynpiv._typing import Array

#: Compliance is one-sided if the instruments can shrink an arm to this share of its largest size.
NEARLY_NONE = 0.01


def verdict_on_a_treatment(sample: Sample, fit: TreatmentFit, band: Array) -> Verdict:
    """Instruments that disagree are no fault here, since they may move different people."""
    if found := verdict.of_the_design(fit.diagnostics, fit.notes, fit.diagnostics.linear):
        return found
    is_biased = verdict.is_2sls_biased(sample, fit.diagnostics)
    if Warned.INVALID_SELECTION.among(fit.notes):
        line = "The first row of npiv()" if is_biased else "2SLS"
        return Verdict(
            f"{line}, as the effect on those whom the instruments move. The other rows rest on an "
            "assumption that the data reject, as the note says."
        )
    if one_sided := of_one_sided_compliance(sample, fit.reach):
        return Verdict(one_sided)
    if isinstance(fit.test, ShapeTest) and fit.test.reject:
        # Unlike a curve in a regressor, an effect may range far beyond the outcome's own spread.
        scale = max(sample.y_scale, np.ptp(band.mean(axis=0)) / 2)
        if flaw := verdict.flaw_of_a_figure([band], scale):
            return Verdict(
                "The margin reached, and that the effect varies with resistance. The curve is not "
                f"worth a figure, since {flaw}."
            )
        return Verdict(
            "The curve and the margin reached, since a constant effect is rejected. The other "
            "averages are in part extrapolated."
        )
    line = "2SLS, as the effect on those whom the instruments move."
    if is_biased:
        line = "The margin reached, since the instruments are too weak or too many for 2SLS."
    text = f"{line} The data do not show that the effect varies with resistance."
    if loss := verdict.loss_of_precision(fit.averages["ATE"], fit.diagnostics.linear.tsls):
        text += f" The ATE {loss}."
    return Verdict(text)


def of_one_sided_compliance(sample: Sample, reach: MarginReached) -> str | None:
    # The tails of a strong continuous instrument also leave one arm nearly empty.
    if instrument_values(sample) > FEW_VALUES:
        return None
    if reach.least < NEARLY_NONE * reach.most:
        return (
            "The ATT, which is the average that the data determine. Nobody is treated without the "
            "instrument, so those whom it moves are the treated."
        )
    if 1 - reach.most < NEARLY_NONE * (1 - reach.least):
        return (
            "The ATU, which is the average that the data determine. At some value of the "
            "instruments everybody is treated, so those whom they can move are the untreated."
        )
    return None
