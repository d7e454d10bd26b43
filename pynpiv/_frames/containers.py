"""Brings the containers that users have to pandas, and lines arguments up with their rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pynpiv._errors import DataError, unknown_column
from pynpiv._frames.columns import plain
from pynpiv._typing import Array, Frame


def library_of(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def is_frame(data: Any) -> bool:
    structured = isinstance(data, np.ndarray) and data.dtype.names is not None
    return structured or isinstance(data, Mapping) or hasattr(type(data), "columns")


def as_pandas(data: Frame, argument: str = "data") -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if not is_frame(data):
        raise DataError(
            f"{argument} must be a pandas or polars DataFrame or a dict of arrays, "
            f"not {type(data).__name__}."
        )
    if library_of(data).startswith("dask"):
        raise DataError(
            f"{argument} is a Dask DataFrame, which only the data of npiv() may be. "
            "Call .compute() on it first."
        )
    if library_of(data) == "polars":
        data = data.collect() if hasattr(data, "collect") else data
        data = {column.name: _from_polars(column) for column in data.get_columns()}
    elif hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        data = {name: _unmasked(column) for name, column in data.items()}
        if all(np.ndim(column) == 0 for column in data.values()):
            data = {name: [value] for name, value in data.items()}
    try:
        return pd.DataFrame(data)
    except (TypeError, ValueError):
        shapes = ", ".join(f"{name} {np.shape(column)}" for name, column in data.items())
        raise DataError(
            f"The columns of {argument} must be one-dimensional and equally long; got {shapes}."
        ) from None


def names_of(frame: Frame) -> list[str]:
    return [str(name) for name in frame.columns]


def column_of(frame: pd.DataFrame, name: str) -> pd.Series:
    positions = [i for i, column in enumerate(frame.columns) if str(column) == name]
    if len(positions) > 1:
        raise DataError(f"{len(positions)} columns are called {name!r}. Rename or drop the rest.")
    return frame.iloc[:, positions[0]]


def holds_labels(frame: Frame, name: str) -> bool:
    """Whether a column holds text or categories. Dask's are judged by their declared type."""
    if name not in names_of(frame):
        return False
    if isinstance(frame, pd.DataFrame):
        return plain(column_of(frame, name).dropna().iloc[:100]).dtype != float
    return not pd.api.types.is_numeric_dtype(frame.dtypes.iloc[names_of(frame).index(name)])


def per_row(argument: str, value: Any, frame: pd.DataFrame) -> pd.Series:
    """An argument that is a column's name or has one value for each row of the frame."""
    if isinstance(value, str):
        if value not in (names := names_of(frame)):
            raise unknown_column(value, names, argument)
        return column_of(frame, value)
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        if value.index.is_unique and frame.index.is_unique and frame.index.isin(value.index).all():
            return value.reindex(frame.index)
        raise DataError(
            f"{argument} is a Series whose index does not match the data's. Align them, or "
            "pass its .to_numpy() to match rows by position."
        )
    if library_of(value) == "polars" and hasattr(value, "dtype"):
        value = _from_polars(value)
    if np.ndim(value) != 1 or len(value) != len(frame):
        raise DataError(
            f"{argument} must be a column's name or have one value for each of the "
            f"{len(frame):,} rows; got shape {np.shape(value)}."
        )
    return pd.Series(_unmasked(value))


def selected(subset: Any, frame: pd.DataFrame, names: Mapping[str, Any]) -> Array:
    """The rows that a query or a mask keeps. As in R, a missing value leaves the row out."""
    if isinstance(subset, str):
        try:
            subset = frame.eval(subset, local_dict=dict(names), global_dict={}, engine="python")
        except Exception as error:
            raise DataError(f"subset={subset!r} cannot be evaluated: {error}.") from None
    mask = per_row("subset", subset, frame)
    if len(mask) and pd.api.types.infer_dtype(mask, skipna=True) != "boolean":
        raise DataError(
            'subset must be a query such as "nkids == 1", or True or False for each row.'
        )
    return mask.astype("boolean").to_numpy(dtype=bool, na_value=False)


def _from_polars(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    return pd.Categorical(column.to_list()) if kind == "Categorical" else column.to_numpy()


def _unmasked(column: Any) -> Any:
    return pd.Series(column) if isinstance(column, np.ma.MaskedArray) else column
