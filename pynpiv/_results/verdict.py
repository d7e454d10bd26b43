"""What every kind of result shares of its verdict, which is the summary's entry "Report".

A verdict computes nothing new. It reads the tests, and the warnings that the fit kept.
"""

from collections.abc import Iterable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from pynpiv._inference.estimate import Estimate
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.choice import WARNED_BIAS, WEAK_F, nagar_bias
from pynpiv._instruments.diagnostics import Diagnostics
from pynpiv._instruments.records import LinearFits
from pynpiv._sample import Sample
from pynpiv._typing import Array

#: A figure is not worth printing if its band's half-width anywhere exceeds so many standard
#: deviations of the outcome.
TOO_WIDE = 1.0
#: An average is called imprecise if its error is so many times that of 2SLS.
IMPRECISE = 3.0
#: The summary points to Stata's errors if the interval of 2SLS is so many times as wide as that.
WIDER_THAN_STATA = 1.25


class Warned(Enum):
    """The warnings that bear on a verdict, each by words of its message.

    A stored fit keeps only the messages, so these words must stay in them.
    """

    WEAK = "The instruments are weak for"
    WEAK_FOR_AN_OUTLIER = "The instruments look weak for"
    TOO_MANY = "more functions than h needs"
    RUNNING_VARIABLE = "as in a regression kink or discontinuity"
    CURVED_CONTROL = "can pass for a bend in h"
    BOUNDED_OUTCOME = "can bend the wrong way"
    INVALID_CONTROL = "The data reject the control function's assumption"
    INVALID_SELECTION = "The data reject what this model assumes"
    REJECTED_SHAPE = "those of the curves that come nearest"
    UNDETERMINED = "The data do not determine the average"
    MISSING_ROWS = 'Pass na_action="raise"'

    def among(self, notes: Iterable[str]) -> bool:
        return any(self.value in note for note in notes)


class Verdict(NamedTuple):
    text: str
    #: The warnings that it puts in its own words, and that the short summary so leaves out.
    restates: tuple[Warned, ...] = ()

    def other_notes(self, notes: Iterable[str]) -> list[str]:
        """The count of missing rows is left out too, since the line on observations has it."""
        said = *self.restates, Warned.MISSING_ROWS
        return [note for note in notes if not any(item.among([note]) for item in said)]


def are_weak(diagnostics: Diagnostics, notes: Sequence[str]) -> bool:
    is_warned = Warned.WEAK.among(notes) or Warned.WEAK_FOR_AN_OUTLIER.among(notes)
    return is_warned or diagnostics.first_stage._best_F < WEAK_F


def has_a_threshold(diagnostics: Diagnostics | None, notes: Sequence[str]) -> bool:
    """Whether the design is a regression kink or discontinuity."""
    return bool(diagnostics and diagnostics.running_variable) or Warned.RUNNING_VARIABLE.among(
        notes
    )


def of_the_design(
    diagnostics: Diagnostics, notes: Sequence[str], lines: LinearFits | None
) -> Verdict | None:
    """The verdict if the instruments are weak or make a discontinuity, whatever the estimator.

    `lines` is None if they are not on the fit's scale.
    """
    accepted = lines._set if lines else None
    if are_weak(diagnostics, notes):
        text = (
            "The Anderson-Rubin set. The instruments are weak, so the other intervals can mislead."
        )
        if accepted is None:
            text = "No estimate. The instruments are weak, so every interval here can mislead."
        elif not accepted:
            text = "No estimate. The instruments are weak, and they disagree."
        elif not np.isfinite(accepted).all():
            text += " The set is unbounded, so the data do not determine the size of the effect."
        return Verdict(text, (Warned.WEAK, Warned.UNDETERMINED))
    if has_a_threshold(diagnostics, notes):
        return Verdict(
            "2SLS, as the effect at the threshold. The instruments are functions of a control, as "
            "in a regression kink or discontinuity, and that identifies nothing else.",
            (Warned.RUNNING_VARIABLE, Warned.UNDETERMINED),
        )
    return None


def of_disagreeing_instruments(diagnostics: Diagnostics) -> Verdict | None:
    test = diagnostics.tests.get("valid_instruments")
    if not (isinstance(test, ShapeTest) and test.reject):
        return None
    return Verdict(
        "That the instruments disagree, whatever the curve. Some are invalid, or they move "
        "different people. Fit again with each alone, or with those that you trust most.",
        (Warned.UNDETERMINED, Warned.INVALID_CONTROL),
    )


def disagree(linear: LinearFits) -> bool:
    """Whether the Anderson-Rubin set is empty, or leaves out the estimate of 2SLS."""
    if linear.anderson_rubin is None:
        return linear._set == []
    return not any(low <= linear.tsls.estimate <= high for low, high in linear.anderson_rubin)


def is_2sls_biased(sample: Sample, diagnostics: Diagnostics) -> bool:
    """Whether the instruments are too weak or too many for 2SLS, as they may be beside an index."""
    F = float(diagnostics.first_stage.F.min(skipna=False))
    if not F >= WEAK_F:
        return True
    return np.isfinite(F) and nagar_bias(sample.nexcluded - 1, sample.nexcluded * F) > WARNED_BIAS


def flaw_of_a_figure(bands: Sequence[Array], deviation: float) -> str | None:
    """Why a figure is not worth printing, given the two edges of each of its curves' bands.

    `deviation` is the outcome's standard deviation.
    """
    if not all(np.max(upper - lower) / 2 <= TOO_WIDE * deviation for lower, upper in bands):
        return "its band is in places wider than the outcome's own spread"
    if all(lower.max() <= upper.min() for lower, upper in bands):
        return "a flat line fits inside its band"
    return None


def loss_of_precision(average: Estimate, tsls: Estimate) -> str | None:
    """The words for an average that is far less precise than 2SLS."""
    if not (average.se and tsls.se and average.se > IMPRECISE * tsls.se):
        return None
    return f"has {average.se / tsls.se:,.0f} times the error of 2SLS"


def note_on_stata(linear: LinearFits | None) -> list[str]:
    if linear is None or not linear._over_stata > WIDER_THAN_STATA:
        return []
    return [
        f"The interval of 2SLS allows for a small sample, and is {linear._over_stata:.1f} times as "
        'wide as Stata\'s. small_sample="stata" gives that one.'
    ]
