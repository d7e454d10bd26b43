"""R's operators on columns. A truth is 1 or 0, so that it adds up, and NaN where it is unknown."""

from numbers import Integral, Real
from operator import eq, ge, gt, le, lt, ne
from typing import Any

import numpy as np
import pandas as pd

MAX_RANGE = 1_000_000
_COMPARISONS = {"Lt": lt, "LtE": le, "Eq": eq, "Gt": gt, "GtE": ge, "NotEq": ne}


def truth(value: Any) -> Any:
    if _kind(value) == "text":
        raise TypeError("text is neither true nor false")
    if isinstance(value, pd.Series):
        value = value.astype(object) if value.dtype == "category" else value
        return np.sign(value.astype(float)).abs()
    return np.abs(np.sign(np.asarray(value, dtype=float)))


def negation(a: Any) -> Any:
    return 1 - truth(a)


def both(a: Any, b: Any) -> Any:
    a = truth(a)
    b = truth(b)
    return _unless(a * b, (a == 0) | (b == 0), 0.0)


def either(a: Any, b: Any) -> Any:
    return negation(both(negation(a), negation(b)))


def compare(name: str, a: Any, b: Any) -> Any:
    if {_kind(a), _kind(b)} == {"text", "number"}:
        raise TypeError("it compares text with a number. Put both in quotes, or neither")
    # pandas' queries write membership as x == [1, 2].
    if name in ("In", "NotIn") or (name in ("Eq", "NotEq") and isinstance(b, list)):
        members = np.atleast_1d(b) if np.isscalar(b) or isinstance(b, np.ndarray) else list(b)
        inside = pd.Series(a).isin(members) != name.startswith("Not")
        return unknown_at(inside if np.ndim(a) else inside[0], a)
    if name in ("Eq", "NotEq") and np.ndim(a) and np.ndim(b):
        a, b = (v.astype(object) if v.dtype == "category" else v for v in map(pd.Series, (a, b)))
    return unknown_at(unknown_at(_COMPARISONS[name](a, b), a), b)


def unknown_at(verdict: Any, subject: Any) -> Any:
    """The verdict as a truth, but unknown where its subject is missing."""
    return _unless(truth(verdict), pd.isna(subject), np.nan)


def choice(test: Any, yes: Any, no: Any) -> Any:
    if not np.ndim(test) and (np.ndim(yes) or np.ndim(no)):
        raise TypeError("ifelse() needs a test for each row, and in R would give a single value")
    test = np.asarray(truth(test))
    if {_kind(yes), _kind(no)} != {"number"}:  # NumPy would spell NaN out as text
        yes, no = (np.asarray(value, dtype=object) for value in (yes, no))
    return np.where(np.isnan(test), np.nan, np.where(test == 1, yes, no))


def first_choice(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    """np.select, whose arguments these are."""
    if len(condlist) != len(choicelist):
        raise TypeError("select() takes as many values as conditions, in its first two arguments")
    for test, value in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = choice(test, value, default)
    return default


def sequence(first: Any, last: Any) -> Any:
    if np.ndim(first) or np.ndim(last) or not abs(last - first) <= MAX_RANGE:
        raise TypeError(
            f'within a call ":" counts from one number to another, at most {MAX_RANGE:,} away. '
            'For a product write "*"'
        )
    return first + np.sign(last - first) * np.arange(int(abs(last - first) + 1e-10) + 1)


def subscript(value: Any, key: Any) -> Any:
    if isinstance(value, pd.Series) and isinstance(key, Integral) and key:
        raise TypeError(
            f"R counts from 1 and Python from 0. For R's row {key}, write .iloc[{int(key) - 1}]"
        )
    if isinstance(key, pd.Series) and key.dtype == float and np.ndim(value) == 1:
        if key.isin([0, 1]).all() and len(key) == len(value):
            return value[key.to_numpy() == 1]
        raise TypeError("a column takes only a condition in brackets, known in every row")
    return value[key]


def number(value: Any) -> Any:
    """An operand of arithmetic. Python's own numbers would raise, turn complex or never finish."""
    if isinstance(value, str | list | tuple):
        raise TypeError(f"{value!r} is not a number")
    if getattr(value, "dtype", None) == np.bool_:  # NumPy would add truths as logic does
        return value * 1.0
    return np.float64(value) if type(value) in (bool, int, float) else value


def _unless(values: Any, where: Any, other: float) -> Any:
    if isinstance(values, pd.Series):
        return values.mask(np.broadcast_to(where, len(values)), other)
    return np.where(where, other, values)[()]


def _kind(value: Any) -> str:
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        value = value.dtype.categories
    if isinstance(value, str | Real):
        return "text" if isinstance(value, str) else "number"
    inferred = pd.api.types.infer_dtype(value) if np.ndim(value) == 1 else ""
    numbers = ("floating", "integer", "boolean", "mixed-integer-float")
    return "text" if inferred == "string" else "number" if inferred in numbers else ""
