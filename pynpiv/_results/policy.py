"""The average effect of changing the regressors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pynpiv._bases.curves import Curve, LinearCurve
from pynpiv._errors import DataError, NPIVError
from pynpiv._inference.blend import reference_weight
from pynpiv._inference.covariance import uncorrected
from pynpiv._inference.estimands import Policy, Slope
from pynpiv._inference.estimate import Estimate, wald
from pynpiv._inference.means import gradient
from pynpiv._inference.reference import Reference
from pynpiv._inference.scores import Scores
from pynpiv._results.fit import Fit
from pynpiv._sample import Sample, continuous, regressor_points
from pynpiv._sieves.reference import crowded_share
from pynpiv._typing import Array

#: A policy may rest on one stretch of the curve, where a bias too small to show is likelier.
LEAST_WEIGHT = 0.25


def policy_effect(
    sample: Sample, fit: Fit, frame: pd.DataFrame, change: Callable[[Any], Any]
) -> Estimate:
    """`frame` has the sample's regressors, as the user is to see them."""
    rows = sample.rows
    new = _changed(sample, frame, change)
    policy = Policy(new, {})

    def mean(curve: Curve) -> float:
        return float(policy.effects(curve, rows).mean())

    def variance(curve: LinearCurve) -> float:
        F = gradient(sample, policy, curve.basis)
        return max(float(F @ curve.covariance @ F), 0.0)

    free = fit.free
    aware = fit.for_functionals
    centre = mean(fit.free)
    if aware is None:
        return wald(mean(fit.curve), None, fit.alpha, fit.dof)
    own = variance(free if isinstance(free, LinearCurve) else aware)
    weight = 1.0
    if aware is not free and isinstance(fit.reference, Reference) and fit.control is None:
        # Bias counts by the reference's weight, as in an average. The gap's variance is Hausman's.
        finer = fit.reference.with_bias.curve
        moved = [j for j in continuous(sample.regressors) if (new[:, j] != rows.X[:, j]).any()]
        crowded = max([LEAST_WEIGHT, *(crowded_share(sample, j) for j in moved)])
        weight = reference_weight(mean(finer) - centre, variance(finer) - own, crowded)
    total = own + weight * max(variance(aware) - own, 0)
    spread, correlation = _sampling(sample, fit, policy, centre)
    se = math.sqrt(max(total + spread**2 + 2 * correlation * spread * math.sqrt(own), 0))
    return wald(mean(fit.curve), se, fit.alpha, fit.dof, centre)


def _sampling(sample: Sample, fit: Fit, policy: Policy, centre: float) -> tuple[float, float]:
    """The error from averaging over a sample, and its correlation with the curve's error.

    A result keeps the rows' scores only along its average derivative, so that part is counted.
    """
    curve = fit.free
    influence = fit.average.influence
    along = 0.0
    rows = sample.rows
    direct = policy.effects(curve, rows) - rows.weights * centre
    scores = np.zeros(sample.nobs)
    if isinstance(curve, LinearCurve) and fit.derivative and influence is not None:
        effect = Slope(*fit.derivative)
        slopes = effect.effects(curve, rows)
        both = np.array([gradient(sample, own, curve.basis) for own in (policy, effect)])
        scores = influence - slopes + rows.weights * slopes.mean()
        along = _correlation(both @ curve.covariance @ both.T)
    V = uncorrected(sample, Scores.given(rows, np.column_stack([direct, scores]) / sample.nobs))
    return math.sqrt(max(V[0, 0], 0)), along * _correlation(V)


def _correlation(V: Array) -> float:
    return float(V[0, 1] / math.sqrt(V[0, 0] * V[1, 1])) if V[0, 0] > 0 and V[1, 1] > 0 else 0.0


def _changed(sample: Sample, frame: pd.DataFrame, change: Callable[[Any], Any]) -> Array:
    names = frame.columns.tolist()
    if not callable(change):
        raise NPIVError(f"policy_effect() takes a function of a frame with the columns {names}.")
    try:
        new = change(frame.copy())
    except (KeyError, AttributeError) as error:
        raise DataError(
            f"The change failed with {error!r}. Its frame has only the regressors, as the formula "
            f"makes them: {names}."
        ) from error
    if not isinstance(new, pd.DataFrame):
        raise DataError(
            f"The change must return a frame, not {type(new).__name__}. Write it as in "
            f"lambda d: d.assign(**{{{names[0]!r}: ...}})."
        )
    if sorted(map(str, new.columns)) != sorted(names):
        raise DataError(
            f"The change must return the columns {names}, but returned {new.columns.tolist()}."
        )
    if not new.index.equals(frame.index):
        raise DataError(
            f"The change must return the {len(frame):,} rows that it is given, in their order, but "
            f"returned {len(new):,}{' others' * (len(new) == len(frame))}. To change only some, "
            "use Series.where."
        )
    if (gaps := new.isna().sum()).any():
        raise DataError(
            f"The change leaves {gaps.idxmax()!r} missing in {gaps.max():,} of the rows. "
            "Give each a value."
        )
    regressors = new[names].set_axis([item.name for item in sample.regressors], axis=1)
    return regressor_points(sample, regressors, "the changed sample").X
