"""A policy that changes the propensities of a treatment, checked and given its effect."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pynpiv._call import warn
from pynpiv._errors import DataError, ExtrapolationWarning, NPIVError
from pynpiv._inference.estimate import Estimate
from pynpiv._results.treatments.fit import TreatmentFit, reported
from pynpiv._results.treatments.gains import PropensityShift, ShiftEnd
from pynpiv._sample import Columns, Sample
from pynpiv._typing import Array

#: A policy is warned of if more than this share of the people whom it moves are beyond the reach.
MOSTLY = 0.5
#: The net change in the share treated must be at least this share of all the changes.
LEAST_NET = 0.01


def effect_of_policy(
    sample: Sample, fit: TreatmentFit, p: Array, change: Callable[[Array], Any]
) -> Estimate:
    weights = sample.rows.weights
    new = _changed(p, change)
    if not abs(weights @ (new - p)) > LEAST_NET * (weights @ np.abs(new - p)):
        raise DataError(
            "The change leaves the share treated as it is, so there is no effect per person moved. "
            "Estimate its rises and its falls as two policies."
        )
    centred = p - np.average(p, weights=weights)
    slope = weights @ (centred * new) / max(weights @ centred**2, np.finfo(float).tiny)
    move = PropensityShift(ShiftEnd(_column(p), 1.0), ShiftEnd(_column(new), float(slope)))
    assert fit.q is not None
    (averaged,) = fit.gains.averaged(sample, _column(p), _column(fit.q), [move])
    (outside,) = fit.reach.shares_outside(sample, [move])
    sample.forget_columns()
    if outside > MOSTLY:
        warn(
            f"{outside:.0%} of the people whom this policy moves have a resistance outside "
            f"{fit.reach.low:.2f} to {fit.reach.high:.2f}, the margin that the data reach. "
            "So its effect rests mostly on extrapolation.",
            ExtrapolationWarning,
        )
    return reported(sample, fit.evaluator, move, fit.gains.means(averaged))


def _changed(p: Array, change: Callable[[Array], Any]) -> Array:
    example = "as lambda p: np.minimum(p + 0.05, 1) does"
    if not callable(change):
        raise NPIVError(f"policy_effect() takes a function that changes propensities, {example}.")
    returned = change(p.copy())
    try:
        new = np.broadcast_to(np.asarray(returned, dtype=float), p.shape)
    except (TypeError, ValueError):
        raise DataError(
            f"The change must return a propensity for each of the {len(p):,} rows, {example}."
        ) from None
    if not (is_valid := (new >= 0) & (new <= 1)).all():
        raise DataError(
            f"The change gives {np.count_nonzero(~is_valid):,} rows a propensity such as "
            f"{new[is_valid.argmin()]:.4g}. Keep them from 0 to 1, {example}."
        )
    return new


def _column(values: Array) -> Columns:
    return lambda rows: values[rows.span]
