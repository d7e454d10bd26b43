"""Brings the containers that users have to pandas, and lines arguments up with their rows."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import narwhals
import numpy as np
import pandas as pd
from pandas.api import types

from pynpiv._errors import DataError, unknown_column
from pynpiv._frames.columns import plain
from pynpiv._typing import Frame

Used = Callable[[str], bool]
#: Marks a frame whose index is ours, since the caller's container had none.
_UNINDEXED = "pynpiv: unindexed"


def mentioned_in(*arguments: Any) -> Used:
    """Whether any text among the arguments may name a column, by its name or by a dot."""
    text = _text_of(arguments)
    has_dot = bool(re.search(r"(?<![\w.)\]`])\.(?![\w.])", text))
    return lambda name: has_dot or _names(text, name)


def with_keys(frame: Frame, *arguments: Any) -> Frame:
    """The frame with a column for each level of its index that the arguments name."""
    is_lazy = is_dask(frame)
    text = _text_of(arguments)
    levels = [frame.index.name] if is_lazy else frame.index.names
    keys = [k for k in levels if isinstance(k, str) and _names(text, k) and k not in frame.columns]
    if not keys:
        return frame
    if is_lazy:
        return frame.assign(**{keys[0]: frame.index})
    frame = frame.copy(deep=False)
    for key in keys:
        frame[key] = frame.index.get_level_values(levels.index(key))
    return frame


def _text_of(arguments: Sequence[Any]) -> str:
    lists = (each[:5000] if isinstance(each, list | tuple) else [each] for each in arguments)
    return " ".join(item for names in lists for item in names if isinstance(item, str))


def _names(text: str, name: str) -> bool:
    return bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text))


def library_of(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def is_dask(data: Any) -> bool:
    return library_of(data).startswith("dask") and hasattr(data, "columns")


def is_frame(data: Any) -> bool:
    structured = isinstance(data, np.ndarray) and data.dtype.names is not None
    return structured or isinstance(data, Mapping) or hasattr(type(data), "columns")


def as_pandas(data: Frame, argument: str = "data", used: Used = lambda name: True) -> pd.DataFrame:
    """Columns that are not `used` keep their names, and are never read."""
    if isinstance(data, pd.DataFrame):
        return data
    if not is_frame(data):
        raise DataError(
            f"{argument} must be a pandas or polars DataFrame or a dict of arrays, "
            f"not {type(data).__name__}."
        )
    if library_of(data).startswith("dask"):
        raise DataError(
            f"{argument} is a Dask DataFrame, but must be in memory here. Call .compute() on it "
            "first."
        )
    names, columns = _columns(data, used)
    if all(np.isscalar(column) or column is None for column in columns.values()):
        columns = {name: [value] for name, value in columns.items()}
    indexes = [column.index for column in columns.values() if isinstance(column, pd.Series)]
    if len(indexes) < len(columns) and any(not index.equals(indexes[0]) for index in indexes):
        raise DataError(
            f"{argument} mixes arrays with Series of different indexes, so its rows may not match. "
            "Align the Series, or pass their .to_numpy() to match rows by position."
        )
    try:
        frame = pd.DataFrame({name: _vector(column) for name, column in columns.items()})
    except (TypeError, ValueError):
        shapes = ", ".join(f"{name} {_shape(column)}" for name, column in columns.items())
        raise DataError(
            f"The columns of {argument} must be one-dimensional and equally long; got {shapes}."
        ) from None
    unread = np.broadcast_to(np.nan, len(frame))
    whole = {name: frame[name] if name in columns else unread for name in names}
    frame = pd.DataFrame(whole, frame.index, copy=False) if len(names) > len(columns) else frame
    frame.attrs[_UNINDEXED] = not indexes
    return frame


def _columns(data: Frame, used: Used) -> tuple[list[Any], dict[Any, Any]]:
    """The names of all the columns, and those that are used."""
    if isinstance(data, np.ndarray | Mapping):
        names = list(data if isinstance(data, Mapping) else data.dtype.names or ())
        return names, {name: data[name] for name in names if used(str(name))}
    frame = narwhals.from_native(data).lazy()
    names = frame.collect_schema().names()
    return names, _converted(frame.select(list(filter(used, names))).collect())


def _converted(frame: narwhals.DataFrame[Any]) -> dict[str, Any]:
    """The columns for pandas. Integers that it would round, or cannot hold, go as lists."""
    lists = {
        column.name: column.to_list()
        for column in frame.iter_columns()
        if column.dtype in (narwhals.Int128, narwhals.UInt128)
        or (column.dtype.is_integer() and column.null_count())
    }
    others = frame.drop(list(lists)).to_pandas()
    return {name: _sorted(column.array) for name, column in others.items()} | lists


def names_of(frame: Frame) -> list[str]:
    return [str(name) for name in frame.columns.tolist()]


def column_of(frame: pd.DataFrame, name: str) -> pd.Series:
    positions = [i for i, column in enumerate(frame.columns.tolist()) if str(column) == name]
    if len(positions) > 1:
        raise DataError(f"{len(positions)} columns are called {name!r}. Rename or drop the rest.")
    is_plain = frame.columns.nlevels == 1 and isinstance(frame.columns[positions[0]], str)
    return _unpacked(frame[name] if is_plain else frame.iloc[:, positions[0]])


def _unpacked(column: pd.Series) -> pd.Series:
    """Arrow's dictionaries and times as pandas' own, and any other column as it is."""
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    if arrow_type is None or not (hasattr(arrow_type, "index_type") or column.dtype.kind in "mM"):
        return column
    values = column.array.__arrow_array__().to_pandas(date_as_object=False).array
    return pd.Series(_sorted(values), column.index, name=column.name)


def _sorted(values: Any) -> Any:
    """An Arrow dictionary without an order lists its values as the rows happen to bring them."""
    if not isinstance(values, pd.Categorical) or values.ordered:
        return values
    return values.reorder_categories(values.categories.sort_values())


def kind_of(frame: Frame, column: Any) -> str:
    """Whether a column, by name or value, holds "labels", "logical" values or "numbers"."""
    if not isinstance(column, str):
        column = pd.Series(_vector(column) if np.ndim(column) == 1 else [0.0])
    elif column not in names_of(frame):
        return "numbers"
    else:  # Dask's are judged by their declared type
        column = column_of(frame if isinstance(frame, pd.DataFrame) else frame._meta, column)
    if column.dtype == object and len(column := column.dropna().iloc[:100]):
        is_logical = types.infer_dtype(column) == "boolean"
        return "logical" if is_logical else "numbers" if plain(column).dtype == float else "labels"
    if isinstance(column.dtype, pd.CategoricalDtype) or not types.is_numeric_dtype(column.dtype):
        return "logical" if str(column.dtype).startswith("bool") else "labels"
    return "logical" if types.is_bool_dtype(column.dtype) else "numbers"


def per_row(argument: str, value: Any, frame: pd.DataFrame) -> pd.Series:
    """An argument that is a column's name or has one value for each row of the frame."""
    if isinstance(value, str):
        if value not in (names := names_of(frame)):
            raise unknown_column(value, names, argument)
        return column_of(frame, value)
    if isinstance(value, pd.Series) and not value.index.equals(frame.index):
        if frame.attrs.get(_UNINDEXED):
            raise DataError(
                f"{argument} is a Series with an index of its own, but the data have none to match "
                "it by. Pass its .to_numpy() to match rows by position."
            )
        if value.index.is_unique and frame.index.is_unique and frame.index.isin(value.index).all():
            return value.loc[frame.index]
        raise DataError(
            f"{argument} is a Series whose index does not match the data's. Align them, or "
            "pass its .to_numpy() to match rows by position."
        )
    if type(value).__name__ in ("Expr", "Expression"):
        raise DataError(
            f"{argument} is an expression of {library_of(value)}, which has no values of its own. "
            "Give it as text, or evaluate it on the data first."
        )
    if narwhals.dependencies.is_polars_series(value):
        (value,) = _converted(narwhals.from_native(value.to_frame())).values()
    if len(shape := _shape(value)) != 1 or shape[0] != len(frame):
        raise DataError(
            f"{argument} must be a column's name or have one value for each of the "
            f"{len(frame):,} rows; got shape {shape}."
        )
    return pd.Series(_vector(value), name=argument)


def _shape(value: Any) -> tuple[int, ...]:
    try:
        return tuple(np.shape(value))
    except ValueError:  # lists of unequal lengths
        return (len(value),)


def _vector(column: Any) -> Any:
    """One in which gaps stay gaps, and do not turn the integers beside them into floats."""
    if isinstance(column, np.ma.MaskedArray) and column.ndim == 1:
        if column.dtype.kind in "iu":
            return pd.arrays.IntegerArray(column.data, np.ma.getmaskarray(column))
        return pd.Series(column).to_numpy()
    if isinstance(column, list) and types.infer_dtype(column) == "integer" and None in column:
        return pd.Series(column, dtype=object).to_numpy()
    if isinstance(column, np.ndarray) and not column.dtype.isnative:
        return column.astype(column.dtype.newbyteorder("="))
    return column
