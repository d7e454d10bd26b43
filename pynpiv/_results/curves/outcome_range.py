"""Outcomes that have bounds, and the note for a curve that leaves them."""

from pynpiv._results.curves.fit import Fit
from pynpiv._results.tables.text import number
from pynpiv._sample import Sample, Variable
from pynpiv._typing import Array


def is_binary(outcome: Variable) -> bool:
    return (outcome.low, outcome.high, outcome.distinct) == (0, 1, 2)


def family_for(sample: Sample) -> str | None:
    """The family that suits an outcome which is never negative, unless the default is the best.

    That is so for a binary outcome with absorbed effects. A logit cannot absorb them, and a log
    link has no upper limit, so the linear probability model is the usual choice.
    """
    outcome = sample.outcome_values
    assert outcome is not None
    if outcome.low < 0 or (is_binary(outcome) and sample.effect_names):
        return None
    return "binomial" if outcome.high <= 1 and not sample.effect_names else "poisson"


def note_of_range(sample: Sample, fit: Fit, X: Array) -> str | None:
    """For a curve that leaves the outcome's range at the points X. A control function warns."""
    outcome = sample.outcome_values
    if outcome is None or fit.control is not None or not len(X):
        return None
    values = fit.curve.values(X)
    rounding = 1e-9 * sample.y_scale
    outside = values[(values < outcome.low - rounding) | (values > outcome.high + rounding)]
    if not len(outside):
        return None
    furthest = max(outside, key=lambda value: abs(value - sample.y_mean))
    note = (
        f"The curve reaches {number(furthest)}, outside the range of {outcome.name}, which is "
        f"{outcome.low:,g} to {outcome.high:,g}."
    )
    takes_a_link = len(sample.endogenous) == 1 and not sample.endogenous[0].is_category
    if takes_a_link and (family := family_for(sample)):
        note += f' control_function(family="{family}") keeps to what is possible.'
    return note
