"""Evaluates a term on clean columns: on the sample, and again on new rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pynpiv._errors import DataError, FormulaError, NPIVError
from pynpiv._formula.expression import Expression, State
from pynpiv._frames.columns import plain, refuse_disguised, rows_of
from pynpiv._frames.containers import column_of


def evaluate_again(expression: Expression, state: State | None, frame: pd.DataFrame) -> Any:
    """An expression on new rows: the values where its columns are present, and those rows."""
    if state is None:
        raise FormulaError(
            f"{expression.label!r} depends on the whole column, so it has no value on new rows. "
            "Compute it as a column first, or use center(), scale() or mean()."
        )
    columns = {name: plain(column_of(frame, name)) for name in expression.columns}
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
    return value, present


def evaluate(expression: Expression, columns: Mapping[str, pd.Series]) -> tuple[Any, State | None]:
    if not len(columns[expression.columns[0]]):
        return np.empty(0), {}
    try:
        raw, state = expression.learn(columns)
        value = _settle(raw, expression, columns)
    except Exception as error:
        raise _failure(expression, columns, error) from None
    _check_finite(expression, value)
    rowwise = expression.is_column or _is_rowwise(expression, state, columns, value)
    return value, state if rowwise else None


def _is_rowwise(
    expression: Expression, state: State, columns: Mapping[str, pd.Series], value: Any
) -> bool:
    """Whether a few rows evaluated apart give what they gave within the whole column."""
    nrows = len(value)
    spread = np.unique(np.linspace(0, nrows - 1, 64).astype(int))
    whole = np.asarray(value[spread])
    order = np.argsort(whole if whole.ndim == 1 else whole[:, 0], kind="stable")
    for part in (order[: len(order) // 4 + 1], order[-(len(order) // 4 + 1) :]):
        few = {name: rows_of(columns[name], spread[part]) for name in expression.columns}
        try:
            apart = np.asarray(_settle(expression.apply(few, state), expression, few))
            same = np.allclose(apart, whole[part], 1e-9, 0) if apart.dtype == float else False
        except Exception:
            return False
        if not (same or np.array_equal(apart, whole[part])):
            return False
    return True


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


def _settle(value: Any, expression: Expression, columns: Mapping[str, pd.Series]) -> Any:
    """What an expression gave, as floats (one column or several) or a `Categorical`."""
    value = getattr(value, "__wrapped__", value)  # formulaic wraps what its transforms return
    if isinstance(value, dict):
        value = np.column_stack([part for key, part in value.items() if key != "__kind__"])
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


def _failure(
    expression: Expression, columns: Mapping[str, pd.Series], error: Exception
) -> Exception:
    """The error to show when an expression cannot be evaluated."""
    if isinstance(error, NPIVError):
        return error
    for name in expression.columns:
        try:
            refuse_disguised(name, columns[name])
        except DataError as cause:
            return cause
    text = [name for name in expression.columns if columns[name].dtype != float]
    if text:
        return DataError(
            f"{expression.label!r} does arithmetic on {text[0]!r}, which holds categories such "
            f"as {columns[text[0]].iloc[0]!r}. Use it as a term of its own."
        )
    return FormulaError(f"{expression.label!r} cannot be evaluated: {error}.")
