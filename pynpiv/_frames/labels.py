"""Columns that only tell groups of rows apart: clusters, times and fixed effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pynpiv._errors import DataError
from pynpiv._frames.columns import numbers, refuse_twins
from pynpiv._frames.rounding import as_labels
from pynpiv._typing import Array

_ORDERED = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_DATED = ("date", "datetime", "datetime64", "period", "timedelta", "timedelta64")


def labels_of(columns: Sequence[pd.Series], keep: Array) -> pd.Index:
    """Each kept row's label: its value in one column, or its cell in several."""
    parts = [_labels(column, keep) for column in columns]
    if len(parts) > 1:
        return pd.MultiIndex.from_arrays(parts)
    dtype = object if parts[0].dtype == object else None
    return pd.Index(parts[0], dtype, tupleize_cols=False)


def _labels(column: pd.Series, keep: Array) -> Array:
    has_floats = types.is_float_dtype(column.dtype)
    values = (column.astype(object) if column.hasnans else column).to_numpy()[keep]
    return as_labels(values.astype(float)) if has_floats else values


def require_one_spelling(names: Sequence[str | None], labels: pd.Index) -> None:
    """Refuse a label spelt in two ways. Columns without a name were declared to be categories."""
    for level, name in enumerate(names):
        distinct = labels.unique(level) if labels.nlevels > 1 else labels
        if name is not None and types.infer_dtype(distinct).startswith(("string", "mixed")):
            refuse_twins(name, distinct.tolist(), 'give it .astype("category")')


def is_dated(column: pd.Series) -> bool:
    return column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)


def require_times(name: str, column: pd.Series) -> None:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.cat.categories)
    if len(column := column.dropna()) and types.infer_dtype(column) not in (*_ORDERED, *_DATED):
        raise DataError(
            f"hac needs times that have an order, but {name!r} holds {column.iloc[0]!r}. Convert "
            "it with pandas.to_datetime or pandas.to_numeric."
        )


def places_of(names: Sequence[str], coordinates: Sequence[pd.Series]) -> pd.Series:
    """Each row's latitude and longitude as one complex number, which is quick to sort and match."""
    places = np.empty(len(coordinates[0]), complex)
    places.real, places.imag = map(as_labels, map(numbers, names, coordinates))
    return pd.Series(np.where(np.isnan(places), 0, places))  # the caller drops those rows


def in_order(labels: pd.Index) -> pd.Index:
    """Sorted labels, so that their codes do not depend on the order of the rows."""
    try:
        return labels.sort_values()
    except TypeError:
        return labels[np.argsort([str(label) for label in labels])]


def _factorized(labels: pd.Index) -> tuple[Array, pd.Index]:
    """`labels.factorize()`, which pandas 2 cannot do for an empty MultiIndex."""
    return labels.factorize() if len(labels) else (np.empty(0, np.intp), labels)


def counted(labels: pd.Index) -> pd.Series:
    codes, distinct = _factorized(labels)
    return pd.Series(np.bincount(codes, minlength=len(distinct)), distinct)


def added(first: pd.Series, second: pd.Series) -> pd.Series:
    if not len(first) or not len(second):
        return first if len(first) else second
    codes, distinct = first.index.append(second.index).factorize()
    return pd.Series(np.bincount(codes, np.append(first, second)).astype(int), distinct)


def singletons(effects: Sequence[pd.Index]) -> Array:
    """The rows that are alone in a level of some effect, or become so as such rows go."""
    codes: list[Any] = [_factorized(labels)[0] for labels in effects]
    left = np.arange(len(codes[0]))
    while (alone := np.any([np.bincount(c[left])[c[left]] == 1 for c in codes], axis=0)).any():
        left = left[~alone]
    return np.bincount(left, minlength=len(codes[0])) == 0
