"""Gives each column one of two forms, float64 or categories, or says why it has neither."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pynpiv._errors import DataError
from pynpiv._typing import Array

#: More distinct strings than this, with under three rows to each, are taken for an identifier
#: unless C() says otherwise.
MAX_IMPLICIT_LEVELS = 100

_NUMBER = re.compile(
    r"[\s(\"'=<>~]*[-+\u2212\u2013]?\s*[$\u00a3\u20ac\u00a5]?\s*[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*"
    r"([eE][-+]?\d+)?\s*[%$\u00a3\u20ac\u00a5-]?[\s)\"']*"
)
_DATE = re.compile(r"\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4})\b.*")
_NUMERIC_OBJECTS = ("boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float")


def plain(column: pd.Series) -> pd.Series:
    """The column under a fresh index, with numbers of any storage as float64 and NaN."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Series(column.array)
    numeric = types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype)
    if numeric and not types.is_complex_dtype(dtype):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), copy=False)
    values = pd.Series(column.to_numpy(dtype=object), dtype=object)
    values = values.where(values.notna(), None)
    if types.infer_dtype(values, skipna=True) in _NUMERIC_OBJECTS:
        return values.astype(float)
    blank = [value for value in pd.unique(values) if isinstance(value, str) and not value.strip()]
    return values.where(~values.isin(blank), None) if blank else values


def rows_of(column: pd.Series, rows: Array) -> pd.Series:
    return pd.Series(column.array[rows], dtype=column.dtype, copy=False)


def numbers(name: str, column: pd.Series) -> Array:
    column = plain(column)
    if column.dtype != float:
        refuse_disguised(name, column)
        raise DataError(f"{name!r} must be numeric, but holds {column.dropna().iloc[0]!r}.")
    return column.to_numpy()


def refuse_disguised(name: str, column: pd.Series) -> None:
    """Refuse numbers, dates and identifiers that would otherwise pass for categories."""
    if column.dtype != object:
        return
    distinct = pd.unique(column.dropna())
    if not len(distinct):
        return
    head = list(distinct[:2000])
    kind = types.infer_dtype(head)
    if kind == "complex":
        raise DataError(f"{name!r} holds complex numbers such as {head[0]!r}. Take the real part.")
    dates = [value for value in head if isinstance(value, str) and _DATE.fullmatch(value)]
    if kind.startswith(("date", "time", "period")) or 2 * len(dates) > len(head):
        raise DataError(
            f"{name!r} holds dates or times such as {str((dates or head)[0])!r}. Turn them into "
            f"numbers, as in (df[{name!r}] - start).dt.days, or write C({name}) for categories."
        )
    numeric = [value for value in head if _NUMBER.fullmatch(str(value))]
    if 2 * len(numeric) >= len(head):
        odd = next((value for value in distinct if not _is_float(value)), numeric[0])
        raise DataError(
            f"{name!r} holds numbers as text, such as {odd!r}. Read the file again with "
            "decimal=, thousands=, na_values= or skiprows=, or convert it with "
            f"pandas.to_numeric. If these are category codes, write C({name})."
        )
    if kind != "string":
        raise DataError(f"{name!r} mixes values of several types. Make it all numbers or all text.")
    if len(distinct) > max(MAX_IMPLICIT_LEVELS, len(column) / 3):
        raise DataError(
            f"{name!r} holds {len(distinct):,} different strings, such as {head[0]!r}. Convert "
            f"them to numbers, or write C({name}) if each really is a category."
        )
    spellings: dict[str, str] = {}
    for value in head:
        if (twin := spellings.setdefault(_spelling(value), value)) != value:
            raise DataError(
                f"{name!r} has both {twin!a} and {value!a}, which differ only in spaces, case or "
                f"how they were typed. Make them one, as df[{name!r}].str.strip().str.lower() "
                f"often does, or write C({name}) if they are two categories."
            )


def _spelling(label: str) -> str:
    """What is left of a label without the differences that come from typing or saving it."""
    letters = unicodedata.normalize("NFKC", label).casefold()
    visible = "".join(char for char in letters if char.isprintable() or char.isspace())
    return " ".join(visible.split()).removesuffix(".")


def _is_float(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True
