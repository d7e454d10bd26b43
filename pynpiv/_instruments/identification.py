"""Refuses models that no estimator could fit."""

import math
from functools import partial

import numpy as np

from pynpiv._bases.coordinates import Coordinates
from pynpiv._errors import DataError, IdentificationError
from pynpiv._linalg import correlation_axes
from pynpiv._sample import Net, Rows, Sample, gram_of
from pynpiv._typing import Array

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
            f"identify a straight line, as in {remedy}.{to_bounds(sample)}"
            + to_control_function(sample)
        )


def to_bounds(sample: Sample) -> str:
    """A sentence that points to `bounds`, if that takes the model."""
    if len(sample.regressors) != 1 or not sample.endogenous or sample.regressors[0].is_category:
        return ""
    return " bounds() gives the answers that hold for every curve of a shape that you state."


def to_control_function(sample: Sample) -> str:
    """A sentence that points to the control function, if that takes the model."""
    if len(sample.endogenous) != 1 or sample.endogenous[0].is_category:
        return ""
    name = sample.endogenous[0].name
    return (
        f" control_function() learns a curve from less, by assuming that {name} is endogenous "
        "only through what the instruments do not move."
    )


def require_independent(sample: Sample) -> None:
    """The sieve does without this, since its own basis tells it."""
    columns = partial(_linear, Coordinates.of(sample, "X", sample.subsample))
    width = columns(sample.preview[:1]).shape[1]
    if not sample.effect_names and _has_full_rank(gram_of(columns, sample.subsample)):
        return
    work = partial(gram_of, Net.of(sample, columns, width, controls=False))
    if not _has_full_rank(sample.total(work, "Reading", width)):
        names = [*(item.name for item in sample.regressors), *sample.control_names[:8]]
        raise DataError(f"{names} are collinear. Leave out the one that the others determine.")


def _linear(coordinates: Coordinates, rows: Rows) -> Array:
    return np.column_stack([np.ones(len(rows)), coordinates(rows.X), rows.controls])


def _has_full_rank(gram: Array) -> bool:
    return len(correlation_axes(gram, 1e-9)[1]) == len(gram)
