"""Evaluates a term on clean columns: on the sample, and again on new rows."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from pynpiv._errors import DataError, FormulaError, NPIVError
from pynpiv._formula.expression import Expression, State
from pynpiv._formula.functions import as_matrix
from pynpiv._frames.columns import floats, plain, refuse_disguised, refuse_labelled, rows_of
from pynpiv._frames.containers import column_of
from pynpiv._typing import Array

Columns = Mapping[str, pd.Series]
SUBSET = 'subset must be a query such as "nkids == 1", or True or False for each row.'


def evaluate_again(expression: Expression, state: State | None, frame: pd.DataFrame) -> Any:
    """An expression on new rows: the values where its columns are present, and those rows."""
    if state is None:
        raise _needs_the_column(expression)
    columns = {name: plain(column_of(frame, name), exact=True) for name in expression.columns}
    present = ~np.any([column.isna() for column in columns.values()], axis=0)
    if not present.any():
        return np.empty(0), present
    columns = {name: rows_of(column, present) for name, column in columns.items()}
    try:
        value = expression.apply(columns, state)
        # Text needs no vetting here: it must be a category that the sample has.
        is_text = expression.is_column and value.dtype == object
        value = pd.Categorical(value) if is_text else _settle(value, expression, columns)
    except Exception as error:
        raise _failure(expression, columns, error) from None
    _check_finite(expression, value, " of newdata")
    if expression.is_opaque and not _is_rowwise(expression, state, columns, value):
        raise _needs_the_column(expression)
    return value, present


class Evaluated(NamedTuple):
    values: Any
    #: None if a row's value depends on the others in a way that cannot be kept.
    state: State | None
    #: Whether the values are categories only because they are text.
    is_text: bool = False


def evaluate(expression: Expression, columns: Columns, keep: Array) -> Evaluated:
    """On the rows to keep. As in R, what it learns from its columns it learns from all of them."""
    if not keep.any():
        return Evaluated(np.empty(0), {})
    evaluation = _learnt(expression, columns, keep)
    if evaluation.state != {} and not keep.all():
        present = ~np.any([columns[name].isna() for name in expression.columns], axis=0)
        evaluation = _learnt(expression, columns, present)
        evaluation = evaluation._replace(values=evaluation.values[keep[present]])
    _check_finite(expression, evaluation.values)
    return evaluation


def of_whole_column(expression: Expression, columns: Columns, index: pd.Index) -> Evaluated | None:
    """A term in which a row depends on others, as a lag's does, on every row and with its gaps.

    It is None for any other term, and for one that can make nothing of a column with gaps.
    """
    if not expression.is_opaque or not len(index):
        return None
    held = {name: columns[name].set_axis(index) for name in expression.columns}
    try:
        raw, state = expression.learn(held)
    except Exception:
        return None
    if isinstance(raw, pd.Series) and len(raw) == len(index) and not raw.index.equals(index):
        raw = _aligned(expression, raw, index)
    try:
        value = _settle(raw, expression, held)
    except NPIVError:
        return None
    if gaps_in(value).all() or _is_rowwise(expression, state, held, value):
        return None
    return Evaluated(value, None, _is_text(raw, value))


def gaps_in(value: Any) -> Array:
    """The rows in which a term is missing."""
    return np.asarray(np.reshape(pd.isna(value), (len(value), -1)).any(axis=1))


def on_rows(expression: Expression, whole: Evaluated, keep: Array) -> Evaluated:
    if keep.any():
        _check_finite(expression, whole.values[keep])
    return whole._replace(values=whole.values[keep])


def _aligned(expression: Expression, values: pd.Series, index: pd.Index) -> pd.Series:
    """Back in the data's order. A rolling mean by group comes sorted, under the group's label."""
    if (extra := values.index.nlevels - index.nlevels) > 0:
        values = values.droplevel(list(range(extra)))
    if index.is_unique and values.index.is_unique and index.isin(values.index).all():
        return values.reindex(index)
    if values.index.equals(index) or isinstance(values.index, pd.RangeIndex):
        return values
    raise FormulaError(
        f"{expression.label!r} gives its values under another index than the data's, so they may "
        "be in another order. Compute it as a column first."
    )


def _is_text(raw: Any, value: Any) -> bool:
    return isinstance(value, pd.Categorical) and getattr(raw, "dtype", None) != "category"


def condition(expression: Expression, columns: Columns) -> tuple[Array, State | None]:
    """The rows in which it is known to be true, and what it learnt."""
    try:
        raw, state = expression.learn(columns)
    except Exception as error:
        for name in expression.columns:
            refuse_disguised(name, columns[name])
        raise DataError(
            f"subset={expression.label!r} cannot be evaluated: {_cause(error)}."
        ) from None
    is_logical = expression.is_logical or types.infer_dtype(np.ravel(raw), skipna=True) == "boolean"
    if np.shape(raw) != (len(columns[expression.columns[0]]),) or (len(raw) and not is_logical):
        raise DataError(SUBSET)
    value = plain(pd.Series(raw)).to_numpy()
    is_plain = not (expression.is_opaque and len(value))
    rowwise = is_plain or _is_rowwise(expression, state, columns, value)
    return value == 1, state if rowwise else None


def _learnt(expression: Expression, columns: Columns, rows: Array) -> Evaluated:
    whole = columns = {name: columns[name] for name in expression.columns}
    if not rows.all():
        columns = {name: rows_of(column, rows) for name, column in columns.items()}
    if expression.is_column:
        refuse_labelled(expression.columns[0], columns[expression.columns[0]])
    try:
        raw, state = expression.learn(columns)
        value = _settle(raw, expression, columns)
    except Exception as error:
        # What made a column text, such as a row of units, may be in a row that was dropped.
        raise _disguise(whole) or _failure(expression, columns, error) from None
    rowwise = not expression.is_opaque or _is_rowwise(expression, state, columns, value)
    return Evaluated(value, state if rowwise else None, _is_text(raw, value))


def _is_rowwise(expression: Expression, state: State, columns: Columns, value: Any) -> bool:
    """Whether some rows keep their values when evaluated apart, and among very different rows."""
    whole = np.asarray(value)
    probed = np.unique(np.linspace(0, len(whole) - 1, 64).astype(int))
    if whole.dtype == float:  # a cap or a rank shows at the extremes
        first = np.nan_to_num(whole.reshape(len(whole), -1)[:, 0])
        probed = np.append(probed[np.argsort(first[probed])], [first.argmin(), first.argmax()])
    quarter = len(probed) // 4 + 1
    crowded = np.append(probed, np.repeat(probed[:1], 3 * len(probed)))
    every = expression.columns
    trials = [(rows, 1.0, every) for rows in (probed[:quarter], probed[-quarter:], probed[-1:])]
    trials += [(crowded, factor, every) for factor in (1e-3, 1e3, -1.0)]
    if len(every) > 1:  # with one column changed alone, the made-up rows join the others' groups
        trials += [(crowded, -1e3, (name,)) for name in every]
    for rows, factor, changed in trials:
        count = min(len(rows), len(probed))
        few = {}
        for name in every:
            few[name] = rows_of(columns[name], rows)
            if few[name].dtype == float and name in changed:
                few[name] = few[name] * np.where(np.arange(len(rows)) < count, 1, factor)
        try:
            apart = np.asarray(_settle(expression.apply(few, state), expression, few))[:count]
        except Exception:
            if factor == 1 and len(rows) > 1:  # it may well refuse made-up rows
                return False
            continue
        expected = whole[rows[:count]]
        if apart.shape != expected.shape:
            return False
        numeric = apart.dtype == expected.dtype == float
        same = np.isclose(apart, expected, 1e-9, 0) if numeric else apart == expected
        if not (same | (pd.isna(apart) & pd.isna(expected))).all():
            return False
    return True


def _needs_the_column(expression: Expression) -> FormulaError:
    return FormulaError(
        f"{expression.label!r} depends on the whole column, so it has no value on new rows. "
        "Give the regressors' own values as bare numbers, with a column for each. Or fit again: "
        "compute it as a column first, or use center(), scale() or mean()."
    )


def _cause(error: Exception) -> str:
    """Python's own words, without the names of our functions."""
    text = re.sub(r"^\S*\(\) ", "the function ", str(error).strip().rstrip("."))
    return "too many arguments" if re.search(r"takes .* positional", text) else text[:300]


def _check_finite(expression: Expression, value: Any, place: str = "") -> None:
    categorical = isinstance(value, pd.Categorical)
    if not (value.isna().any() if categorical else not np.isfinite(value).all()):
        return
    values = value.isna() if categorical else ~np.isfinite(value)
    count = int(np.count_nonzero(values.reshape(len(value), -1).any(axis=1)))
    infinite = not categorical and np.isinf(value).any()
    raise DataError(
        f"{expression.label!r} is {'infinite' if infinite else 'undefined'} in {count:,} "
        f"row{'s' * (count != 1)}{place}. Drop or correct {'them' if count != 1 else 'it'}"
        + ("." if expression.is_column else ", or use a transform that is defined there.")
    )


def _settle(value: Any, expression: Expression, columns: Columns) -> Any:
    """What an expression gave, as floats (one column or several) or a `Categorical`."""
    value = as_matrix(value)
    value = floats(value) if isinstance(value, np.ma.MaskedArray) else value
    nrows = len(columns[expression.columns[0]])
    if np.ndim(value) not in (1, 2) or len(value) != nrows:
        raise FormulaError(f"{expression.label!r} does not give one value for each row.")
    if np.ndim(value) == 2:
        matrix = np.asarray(value, dtype=float)
        return matrix[:, 0] if matrix.shape[1] == 1 else matrix
    column = plain(pd.Series(value, copy=False))
    if column.dtype == float:
        return column.to_numpy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    for name in expression.columns:
        refuse_disguised(name, columns[name])
    if types.infer_dtype(column, skipna=True) != "string":
        raise DataError(f"{expression.label!r} gives neither numbers nor text.")
    return pd.Categorical(column)


def _disguise(columns: Columns) -> DataError | None:
    """The error for the first column that holds numbers or dates as text, if any does."""
    try:
        for name, column in columns.items():
            refuse_disguised(name, column)
    except DataError as error:
        return error
    return None


def _failure(expression: Expression, columns: Columns, error: Exception) -> Exception:
    """The error to show when an expression cannot be evaluated."""
    if isinstance(error, NPIVError):
        return error
    if disguise := _disguise(columns):
        return disguise
    text = [name for name in expression.columns if columns[name].dtype.kind == "O"]
    is_misuse = re.search("argument|compares", str(error).replace("support argument", ""))
    if text and isinstance(error, TypeError | ValueError) and not is_misuse:
        return DataError(
            f"{expression.label!r} does arithmetic on {text[0]!r}, which holds categories such "
            f"as {columns[text[0]].iloc[0]!r}. Use it as a term of its own."
        )
    return FormulaError(f"{expression.label!r} cannot be evaluated: {_cause(error)}.")
