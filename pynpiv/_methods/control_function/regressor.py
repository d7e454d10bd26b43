"""Checks that there is one endogenous regressor, with a residual to control for."""

from pynpiv._errors import IdentificationError, NPIVError
from pynpiv._sample import Sample


def require_one_endogenous_number(sample: Sample) -> None:
    names = [item.name for item in sample.endogenous]
    if not names:
        raise NPIVError(
            "Every regressor is among the instruments, so there is nothing for a control "
            "function to control. For a regression use npiv()."
        )
    if len(names) > 1:
        raise IdentificationError(
            f"control_function() takes one endogenous regressor, and the formula has {names}. "
            'List exogenous ones on both sides of the "|", or use npiv() or vmm_iv().'
        )
    if sample.endogenous[0].is_category:
        raise IdentificationError(
            f"{names[0]!r} is a category, or takes two values, so its first stage has no "
            "residual to control for, and there is no curve in it. Use npiv(), whose summary "
            f"and linear.tsls also give 2SLS.{sample.to_treatment_effect}"
        )
