"""Reads one frame, or one partition of a frame: selects rows, drops them once, evaluates terms."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pynpiv._errors import DataError, FormulaError
from pynpiv._sample.columns import failure, numbers, plain, settle
from pynpiv._sample.expression import Expression, State
from pynpiv._sample.formula import Model
from pynpiv._sample.frames import column_of, per_row, selected
from pynpiv._typing import Array


@dataclass(frozen=True)
class Table:
    """The value of every expression on the rows that are kept."""

    values: dict[Expression, Any]
    #: None for an expression that depends on the whole column in a way that cannot be kept.
    states: dict[Expression, State | None]
    weights: Array | None
    clusters: Array | None
    keep: Array
    missing: Counter[str]
    nmissing: int
    nweightless: int

    @property
    def nrows(self) -> int:
        return int(np.count_nonzero(self.keep))


@dataclass(frozen=True)
class Reader:
    model: Model
    subset: Any = None
    weights: Any = None
    cluster: Any = None
    extra_columns: Mapping[str, Any] = field(default_factory=dict)
    #: The caller's variables that `subset` names with @.
    names: Mapping[str, Any] = field(default_factory=dict)

    def read(self, frame: pd.DataFrame) -> Table:
        columns = {name: plain(self._column(frame, name)) for name in self.model.columns}
        absent = {name: column.isna().to_numpy() for name, column in columns.items()}
        weights = clusters = None
        if self.weights is not None:
            weights = numbers("weights", per_row("weights", self.weights, frame))
            absent[_called("weights", self.weights)] = np.isnan(weights)
        if self.cluster is not None:
            labels = per_row("cluster", self.cluster, frame)
            absent[_called("cluster", self.cluster)] = plain(labels).isna().to_numpy()
            clusters = labels.astype(object).to_numpy() if labels.hasnans else labels.to_numpy()

        keep = np.ones(len(frame), bool)
        if self.subset is not None:
            keep = selected(self.subset, frame, self.names).copy()
        missing = Counter({name: np.count_nonzero(gaps & keep) for name, gaps in absent.items()})
        nselected = np.count_nonzero(keep)
        for gaps in absent.values():
            keep &= ~gaps
        ncomplete = np.count_nonzero(keep)
        if weights is not None:
            _check_weights(weights[keep])
            keep &= weights > 0

        if not keep.all():
            columns = {name: _rows(column, keep) for name, column in columns.items()}
        evaluated = {item: _evaluate(item, columns) for item in self.model.expressions}
        return Table(
            values={item: value for item, (value, _) in evaluated.items()},
            states={item: state for item, (_, state) in evaluated.items()},
            weights=None if weights is None else weights[keep],
            clusters=None if clusters is None else clusters[keep],
            keep=keep,
            missing=+missing,
            nmissing=int(nselected - ncomplete),
            nweightless=int(ncomplete - np.count_nonzero(keep)),
        )

    def _column(self, frame: pd.DataFrame, name: str) -> pd.Series:
        if name in self.extra_columns:
            return per_row(name, self.extra_columns[name], frame)
        return column_of(frame, name)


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
    columns = {name: _rows(column, present) for name, column in columns.items()}
    try:
        value = expression.apply(columns, state)
        # Text needs no vetting here: it must be a category that the sample has.
        is_text = expression.is_column and value.dtype == object
        value = pd.Categorical(value) if is_text else settle(value, expression, columns)
    except Exception as error:
        raise failure(expression, columns, error) from None
    _check_finite(expression, value, " of newdata")
    return value, present


def _evaluate(expression: Expression, columns: Mapping[str, pd.Series]) -> tuple[Any, State | None]:
    if not len(columns[expression.columns[0]]):
        return np.empty(0), {}
    try:
        raw, state = expression.learn(columns)
        value = settle(raw, expression, columns)
    except Exception as error:
        raise failure(expression, columns, error) from None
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
        few = {name: _rows(columns[name], spread[part]) for name in expression.columns}
        try:
            apart = np.asarray(settle(expression.apply(few, state), expression, few))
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


def _check_weights(weights: Array) -> None:
    for kind, bad in (("negative", weights < 0), ("infinite", np.isinf(weights))):
        if bad.any():
            raise DataError(
                f"weights are {kind} in {np.count_nonzero(bad):,} of the rows. "
                "Every weight must be finite, and zero or positive."
            )


def _rows(column: pd.Series, rows: Array) -> pd.Series:
    return pd.Series(column.array[rows], dtype=column.dtype, copy=False)


def _called(argument: str, value: Any) -> str:
    return value if isinstance(value, str) else argument
