"""Points at which a curve is evaluated: new rows, read as the sample was."""

from typing import Any

import numpy as np
import pandas as pd

from pynpiv._call import warn
from pynpiv._errors import DataError, ExtrapolationWarning, FormulaError
from pynpiv._formula.expression import Expression
from pynpiv._frames.containers import as_pandas, is_frame, names_of, with_keys
from pynpiv._frames.rounding import snapped
from pynpiv._sample.ranges import are_beyond
from pynpiv._sample.terms import evaluate_again
from pynpiv._sample.validated import Sample, categorical, continuous, group_codes
from pynpiv._storage.records import record
from pynpiv._typing import Array


@record("Points", eq=False)
class Points:
    """Encoded regressors, with NaN where a value is missing, under the caller's index."""

    X: Array
    index: pd.Index
    #: Whether these stand in for a sample that is too large to hold.
    is_default: bool = False

    @classmethod
    def of(cls, X: Array) -> "Points":
        return cls(X, pd.RangeIndex(len(X)))


def points_at(sample: Sample, newdata: Any) -> Points:
    """New rows, through the formula's transforms."""
    if isinstance(newdata, pd.Series) and newdata.name in _columns(sample):
        newdata = newdata.to_frame()
    if not is_frame(newdata):
        _require_one_meaning(sample)
        return regressor_points(sample, newdata, "newdata")
    needed = _columns(sample)
    frame = with_keys(as_pandas(newdata, "newdata", needed.__contains__), needed)
    names = names_of(frame)
    for name in needed:
        if name not in names:
            raise FormulaError(
                f"newdata has no column {name!r}, which the regressors need. "
                f"Its columns are {names[:12]}."
            )
    return _encode(sample, frame, sample.transforms, "newdata")


def _require_one_meaning(sample: Sample) -> None:
    """Refuse bare numbers where they could be values of a transform or of its column.

    If a regressor is a lag or the like, no column can be given, and so they are the regressors'.
    """
    if any(state is None for _, state in sample.transforms):
        return
    for item, _ in sample.transforms:
        if not item.is_column:
            example = ", ".join(f"{name!r}: values" for name in dict.fromkeys(_columns(sample)))
            raise DataError(
                f"Bare numbers could be values of {item.label!r} or of {item.columns[0]!r}. "
                f"Name the column, as in {{{example}}}."
            )


def regressor_points(sample: Sample, values: Any, argument: str) -> Points:
    """Values of the regressors themselves, one column for each, with no transform applied."""
    names = [item.name for item in sample.regressors]
    if is_frame(values):
        frame = as_pandas(values, argument).rename(columns=str)
        if set(names) <= set(frame.columns):
            frame = frame[names]
        elif set(names) & set(frame.columns):
            raise DataError(f"{argument} must have a column for each regressor: {names}.")
    elif isinstance(values, pd.Series):
        frame = values.to_frame()
    else:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(object), np.nan)
        array = np.asarray(values, dtype=None if isinstance(values, np.ndarray) else object)
        if array.ndim > 2:
            raise DataError(f"{argument} must have one or two dimensions, not {array.ndim}.")
        one_point = array.ndim == 1 and len(names) == len(array) > 1
        frame = pd.DataFrame(array[None] if one_point else np.atleast_1d(array))
    if frame.shape[1] != len(names):
        raise DataError(
            f"{argument} must have a column for each regressor, {names}, but has {frame.shape[1]}."
        )
    transforms: Any = tuple((Expression.column(name), {}) for name in names)
    return _encode(sample, frame.set_axis(names, axis=1), transforms, argument)


def _columns(sample: Sample) -> list[str]:
    return [name for item, _ in sample.transforms for name in item.columns]


def _encode(sample: Sample, frame: pd.DataFrame, transforms: Any, argument: str) -> Points:
    if not len(frame):
        raise DataError(f"{argument} has no rows.")
    X = np.full((len(frame), len(transforms)), np.nan, order="F")
    for j, (expression, state) in enumerate(transforms):
        values, present = evaluate_again(expression, state, frame)
        item = sample.regressors[j]
        X[present, j] = item.encode(values)
        if item.values:
            X[present, j] = snapped(X[present, j], item.values)
    complete = X[~np.isnan(X).any(axis=1)]
    groups = _groups_of(sample, complete)
    for j in continuous(sample.regressors):
        _warn_of_extrapolation(sample, complete, groups, j, argument)
    return Points(X, frame.index.copy())


def _groups_of(sample: Sample, X: Array) -> Array:
    """Each point's position among the sample's `X_groups`."""
    groups = group_codes(X, categorical(sample.regressors), sample.X_groups)
    if (groups < 0).any():
        values = _spelled_group(sample, X[groups.argmin()])
        raise DataError(f"No row of the sample has {values}, so the curve is unknown there.")
    return groups


def _warn_of_extrapolation(
    sample: Sample, X: Array, groups: Array, column: int, argument: str
) -> None:
    """Warn of points beyond a regressor's range in the whole sample, or else in their group."""
    item = sample.regressors[column]
    x = X[:, column]
    rounding = 1e-9 * (item.high - item.low)
    outside = (x < item.low - rounding) | (x > item.high + rounding)
    where = f"the sample's range of {item.name!r}, {item.low:.6g} to {item.high:.6g}"
    if not outside.any() and sample.X_ranges is not None:
        lowest, highest = sample.X_ranges[:, groups, column]
        if (outside := are_beyond(x, lowest, highest)).any():
            first = outside.argmax()
            where = (
                f"their own group's range of {item.name!r}, which is {lowest[first]:.6g} to "
                f"{highest[first]:.6g} where {_spelled_group(sample, X[first])}"
            )
    if outside.any():
        warn(
            f"{np.count_nonzero(outside):,} of the points in {argument} lie outside {where}. That "
            f"is {100 * outside.mean():.3g}% of them. The curve is extrapolated there; keep to "
            "that range for values that the data support.",
            ExtrapolationWarning,
        )


def _spelled_group(sample: Sample, point: Array) -> str:
    columns = categorical(sample.regressors)
    return " and ".join(sample.regressors[j].spelled(point[j]) for j in columns)
