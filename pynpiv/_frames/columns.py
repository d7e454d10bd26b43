"""Gives each column one of two forms, float64 or categories, or says why it has neither."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from numbers import Real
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


def plain(column: pd.Series, exact: bool = False) -> pd.Series:
    """The column under a fresh index, with numbers of any storage as float64 and NaN.

    If `exact`, integers that a float would merge stay integers.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        # Not remove_categories, which sorts the rest and so would change the base.
        blank = _blank(dtype.categories)
        kept = column.cat.set_categories(dtype.categories.drop(blank)) if blank else column
        return pd.Series(kept.array)
    numeric = types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype)
    if numeric and not types.is_complex_dtype(dtype):
        values = pd.Series(column.to_numpy(dtype=float, na_value=np.nan), copy=False)
        return _whole(column, values) if exact and types.is_integer_dtype(dtype) else values
    objects = pd.Series(column.to_numpy(dtype=object), dtype=object)
    objects = objects.where(objects.notna(), None)
    if (kind := types.infer_dtype(objects, skipna=True)) in _NUMERIC_OBJECTS:
        values = objects.astype(float)
        return _whole(objects, values) if exact and kind in ("integer", "decimal") else values
    try:
        blank = _blank(pd.unique(objects))
    except TypeError:
        odd = next(value for value in objects if not types.is_hashable(value))
        raise DataError(
            f"{'A column' if column.name is None else repr(column.name)} holds {odd!r:.60}, and "
            f"a {type(odd).__name__} is neither a number nor a label. Give each row one value."
        ) from None
    return objects.where(~objects.isin(blank), None) if blank else objects


def _whole(column: pd.Series, values: pd.Series) -> pd.Series:
    if not values.abs().max() >= 2**53 or (values % 1).any():
        return values
    integers = [None if gap else int(x) for x, gap in zip(column, values.isna(), strict=True)]
    for dtype in ("Int64", "UInt64"):
        with suppress(TypeError, OverflowError):
            return pd.Series(pd.array(integers, dtype))
    return values


def _blank(labels: Any) -> list[str]:
    return [label for label in labels if isinstance(label, str) and not label.strip()]


def floats(values: Any) -> Array:
    """An array of them, with NaN where one was masked."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values, dtype=float)


def rows_of(column: pd.Series, rows: Array) -> pd.Series:
    return pd.Series(column.array[rows], dtype=column.dtype, copy=False)


def numbers(name: str, column: pd.Series) -> Array:
    column = plain(column)
    if column.dtype != float:
        refuse_disguised(name, column)
        raise DataError(f"{name!r} must be numeric, but holds {column.dropna().iloc[0]!r}.")
    return column.to_numpy()


def refuse_labelled(name: str, column: pd.Series) -> None:
    """Refuse a number of which a few values carry labels, as Stata's and SPSS's files have them."""
    if not isinstance(column.dtype, pd.CategoricalDtype) and column.dtype != object:
        return
    is_text = column.dtype == object
    values = pd.unique(column.iloc[:100_000].dropna()) if is_text else column.cat.categories
    if not types.infer_dtype(values).startswith("mixed"):
        return
    labels = [value for value in values if isinstance(value, str) and not _is_float(value)]
    if labels and sum(isinstance(value, Real) for value in values) > max(len(labels), 3):
        raise DataError(
            f"{name!r} holds numbers beside text such as {labels[0]!r}, as when a file labels only "
            "some values. Read it again with convert_categoricals=False (in pyreadstat, without "
            f"apply_value_formats), or replace the text by numbers. For dummies, write C({name})."
        )


def refuse_disguised(name: str, column: pd.Series) -> None:
    """Refuse numbers and dates that would otherwise pass for categories."""
    refuse_labelled(name, column)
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


def refuse_stray_text(name: str, distinct: Sequence[Any], nrows: int) -> None:
    """Refuse an identifier, or a label in two spellings, among all the values of some text."""
    if len(distinct) > max(MAX_IMPLICIT_LEVELS, nrows / 3):
        raise DataError(
            f"{name!r} holds {len(distinct):,} different strings, such as {distinct[0]!r}. Convert "
            f"them to numbers, or write C({name}) if each really is a category."
        )
    refuse_twins(name, distinct, f"write C({name})")


def refuse_twins(name: str, distinct: Sequence[Any], remedy: str) -> None:
    spellings: dict[str, Any] = {}
    for value in distinct:
        if (twin := spellings.setdefault(_spelling(value), value)) is not value:
            raise DataError(
                f"{name!r} has both {twin!a} and {value!a}, which differ only in spaces, case or "
                f"how they were typed. Make them one, as .astype(str).str.strip().str.lower() "
                f"often does, or {remedy} if they are two."
            )


def _spelling(label: Any) -> str:
    """What is left of a label without the differences that come from typing or saving it."""
    text = str(int(label) if isinstance(label, float) and label.is_integer() else label)
    if not (text.isascii() and text.isprintable()):
        letters = unicodedata.normalize("NFKC", text)
        text = "".join(char for char in letters if char.isprintable() or char.isspace())
    return " ".join(text.casefold().split()).removesuffix(".")


def _is_float(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True
