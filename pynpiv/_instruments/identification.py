"""Refuses models that no estimator could fit."""

import math

import numpy as np

from pynpiv._bases.coordinates import Coordinates
from pynpiv._errors import DataError, IdentificationError
from pynpiv._linalg import column_space
from pynpiv._sample import Sample, within

LINE = "npiv() with J_x_degree=1, J_x_segments=1"


def instrument_values(sample: Sample) -> float:
    """How many values the excluded instruments can take together."""
    return math.prod(item.distinct or math.inf for item in sample.excluded)


def require_instrument_values(sample: Sample, needed: int, remedy: str = LINE) -> None:
    """Discrete instruments identify no more coefficients than they have values."""
    values = instrument_values(sample)
    if sample.endogenous and values < needed:
        names = " and ".join(repr(item.name) for item in sample.excluded)
        raise IdentificationError(
            f"The instrument {names} takes only {values} values, so it identifies at most "
            f"{values} coefficients, and this curve needs {needed}. Ask for fewer; two values "
            f"identify a straight line, as in {remedy}."
        )


def has_one_instrument(sample: Sample) -> bool:
    return sample.instrument_columns == 1


def require_one_instrument(sample: Sample, estimator: str) -> None:
    if not has_one_instrument(sample):
        raise DataError(
            f"{estimator}() takes several instruments only through their index. Leave out "
            'first_stage="basis".'
        )


def require_independent(sample: Sample) -> None:
    """For the methods that hold their rows in memory. The sieve's own basis tells it."""
    rows = sample.spread
    X = Coordinates.of(sample, "X", rows)(sample.rows.X)
    linear = np.column_stack([np.ones(len(X)), within(sample, X), sample.rows.controls])
    if column_space(np.sqrt(sample.rows.weights)[:, None] * linear).shape[1] < linear.shape[1]:
        names = [*(item.name for item in sample.regressors), *sample.control_names[:8]]
        raise DataError(f"{names} are collinear. Leave out the one that the others determine.")
