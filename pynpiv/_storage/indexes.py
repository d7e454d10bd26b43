"""pandas' indexes and labels as plain parts, which open under any version of pandas."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

PANDAS = (pd.Index, pd.Interval, pd.Period, pd.Timedelta, pd.Timestamp)
#: The names that pandas 2.1 and pandas 3 give these periods. Each fails on some of the other's.
_RENAMED = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def taken_apart(value: Any) -> tuple[Any, ...]:
    """A kind, the names of the levels, and parts that may be indexes in turn."""
    if not isinstance(value, pd.Index):
        return ("missing", []) if value is pd.NA else ("label", [], pd.Index([value]))
    names = list(value.names)
    if isinstance(value, pd.RangeIndex):
        return "range", names, value.start, value.stop, value.step
    if isinstance(value, pd.MultiIndex):
        return "multi", names, list(value.levels), list(map(np.asarray, value.codes))
    if isinstance(value, pd.CategoricalIndex):
        return "categories", names, value.codes, value.categories, value.ordered
    if isinstance(value, pd.IntervalIndex):
        return "intervals", names, value.left, value.right, value.closed
    if isinstance(value, pd.PeriodIndex):
        return "periods", names, value.asi8, value.freqstr
    if isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = getattr(value, "tz", None)
        times = (value if zone is None else value.tz_convert(None)).to_numpy()
        zone = getattr(zone, "key", None) or getattr(zone, "zone", zone)
        return "times", names, times, zone, value.freqstr
    if isinstance(value.dtype, np.dtype) and value.dtype != object:
        return "numbers", names, value.to_numpy()
    return "objects", names, value.tolist(), str(value.dtype)


def put_together(kind: str, names: list[Any], *parts: Any) -> Any:
    if kind in ("missing", "label"):
        return parts[0][0] if parts else pd.NA
    return _BUILDERS[kind](*parts).set_names(names)


def _times(values: Any, zone: Any, frequency: str | None) -> pd.Index:
    index = pd.Index(values)
    index = index if zone is None else index.tz_localize("UTC").tz_convert(zone)
    with suppress(ValueError):  # the labels matter, and the name of their spacing may be gone
        index.freq = frequency
    return index


def _periods(ordinals: Any, unit: str) -> pd.Index:
    try:
        dtype = pd.PeriodDtype(unit)
    except (TypeError, ValueError):
        other_name = _RENAMED | {new: old for old, new in _RENAMED.items()}
        multiple, name, anchor = re.split(r"([A-Za-z]+)", unit, maxsplit=1)
        dtype = pd.PeriodDtype(multiple + other_name.get(name, name) + anchor)
    return pd.Index(pd.arrays.PeriodArray(ordinals, dtype=dtype))


def _objects(labels: list[Any], dtype: str) -> pd.Index:
    index = pd.Index(labels, dtype=object, tupleize_cols=False)
    with suppress(ImportError, NotImplementedError, TypeError, ValueError):
        return pd.Index(index, dtype=dtype)
    return index


_BUILDERS: dict[str, Any] = {
    "range": pd.RangeIndex,
    "multi": pd.MultiIndex,
    "categories": lambda *parts: pd.Index(pd.Categorical.from_codes(*parts)),
    "intervals": pd.IntervalIndex.from_arrays,
    "periods": _periods,
    "times": _times,
    "numbers": pd.Index,
    "objects": _objects,
}
