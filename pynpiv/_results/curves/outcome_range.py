"""Outcomes that have bounds, and the note for a curve that leaves them."""

from pynpiv._results.curves.fit import Fit
from pynpiv._results.tables.text import number
from pynpiv._sample import Sample, Variable
from pynpiv._typing import Array


def is_binary(outcome: Variable) -> bool:
    return (outcome.low, outcome.high, outcome.distinct) == (0, 1, 2)


def family_for(sample: Sample) -> str:
    """The family that suits an outcome which is never negative. Only Poisson's absorbs effects."""
    assert sample.outcome_values is not None
    return "binomial" if sample.outcome_values.high <= 1 and not sample.effect_names else "poisson"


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
    if outcome.low >= 0 and takes_a_link:
        note += f' control_function(family="{family_for(sample)}") keeps to what is possible.'
    return note
