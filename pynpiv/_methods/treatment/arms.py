"""Checks that there is one binary treatment, and that it is plain which of its arms is treated."""

from numbers import Real

from pynpiv._call import warn
from pynpiv._errors import DataError, IdentificationError
from pynpiv._sample import Sample, Variable


def require_a_binary_treatment(sample: Sample) -> None:
    names = [item.name for item in sample.endogenous]
    if not names:
        raise IdentificationError(
            "Every regressor is among the instruments, or equal to one, so there is no treatment "
            'that people select into. Write "outcome ~ treatment | instruments", or use npiv() '
            "for a regression."
        )
    if len(names) > 1:
        raise IdentificationError(
            f"marginal_treatment_effect() takes one treatment, and the formula has {names}. Move "
            "exogenous ones to controls=, or use npiv()."
        )
    item = sample.endogenous[0]
    if not item.is_category or item.ncolumns > 1:
        count = item.ncolumns + 1 if item.is_category else item.distinct or "many"
        other = "npiv()" if item.is_category else "control_function() or npiv()"
        raise DataError(
            f"marginal_treatment_effect() needs a binary treatment, and {item.name!r} takes "
            f"{count} values. For the effect of each value, use {other}."
        )
    _warn_if_treated_arm_is_a_guess(item)


def _warn_if_treated_arm_is_a_guess(treatment: Variable) -> None:
    untreated, treated = treatment.levels or ()
    are_rising_numbers = (
        isinstance(untreated, Real) and isinstance(treated, Real) and untreated < treated
    )
    if treatment.is_ordered or are_rising_numbers:
        return
    name = treatment.name
    term = name if name.isidentifier() or name.endswith(")") else f"`{name}`"
    warn(
        f"The level {treated!r} of {name!r} is taken as the treated one, only because it comes "
        f"after {untreated!r}. If that is wrong, every effect has the wrong sign. Say which is "
        f"treated in the formula, as I({term} == {treated!r}) or I({term} == {untreated!r})."
    )
