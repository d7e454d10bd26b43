"""Runs the per-chunk code on the partitions of a Dask DataFrame. Dask loads on first use."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar

import pandas as pd

from pynpiv._errors import DataError, FormulaError, unknown_column
from pynpiv._frames.containers import names_of
from pynpiv._frames.scheduler import sum_over
from pynpiv._sample.rows import Rows
from pynpiv._sample.survey import Survey
from pynpiv._sample.table import Reader
from pynpiv._typing import Frame

T = TypeVar("T")

PREVIEW_ROWS = 20_000
_ROWWISE = ("abs", "between", "contains", "endswith", "isin", "isna", "notna", "startswith")


@dataclass(frozen=True, eq=False)
class PartitionedRows:
    frame: Frame
    reader: Reader
    #: What turns a partition's table into its rows, step by step.
    steps: tuple[Callable[[Any], Rows], ...] = ()

    def survey(self) -> Survey:
        return sum_over(self.frame, partial(_survey, self.reader), "Reading")

    def through(self, step: Callable[[Any], Rows]) -> "PartitionedRows":
        return replace(self, steps=(*self.steps, step))

    def total(self, function: Callable[[Rows], T], label: str, width: int = 1) -> T:
        work = partial(Rows.total, function=function, label=label, width=width)
        return sum_over(self.frame, partial(_on_rows, self.reader, (*self.steps, work)), label)

    def total_and_preview(self, function: Callable[[Rows], T], nrows: int) -> tuple[T, Rows]:
        """A sum, and evenly spaced rows from the same pass."""
        steps = *self.steps, partial(_total_and_preview, function, max(nrows // PREVIEW_ROWS, 1))
        return sum_over(self.frame, partial(_on_rows, self.reader, steps), "Reading")


def partitioned(frame: Frame, reader: Reader) -> PartitionedRows:
    names = names_of(frame)
    needed = list(reader.model.columns)
    for argument in ("weights", "cluster", "subset"):
        value = getattr(reader, argument)
        if value is not None and not isinstance(value, str):
            kind = "a query string" if argument == "subset" else "a column's name"
            raise DataError(f"With a Dask DataFrame, {argument} must be {kind}.")
        if value is not None and argument != "subset" and value not in names:
            raise unknown_column(value, names, argument)
        needed += [name for name in names if value is not None and name in value]
    for call in re.findall(r"[.@](\w+)\s*\(", reader.subset or ""):
        if call not in _ROWWISE:
            raise DataError(
                f"subset calls {call}(), which may need the whole column, and no partition of "
                "a Dask DataFrame has that. Filter the frame first."
            )
    # Selecting columns lets Dask leave the rest of a Parquet file unread.
    return PartitionedRows(frame[[name for name in frame.columns if str(name) in needed]], reader)


def _survey(reader: Reader, partition: pd.DataFrame) -> Survey:
    table = reader.read(partition)
    for expression, state in table.states.items():
        if state != {}:
            raise FormulaError(
                f"{expression.label!r} needs the whole column, which no partition of a Dask "
                "DataFrame has. Compute it as a column first."
            )
    return Survey.of(table, reader.model)


def _on_rows(reader: Reader, steps: tuple[Any, ...], partition: pd.DataFrame) -> Any:
    table = reader.read(partition)
    return reduce(lambda value, step: step(value), steps, table) if table.nrows else None


def _total_and_preview(function: Callable[[Rows], T], stride: int, rows: Rows) -> tuple[T, Rows]:
    # Joining copies the slice, which would otherwise keep the whole partition alive.
    return rows.total(function, "Reading", rows.controls.shape[1]), rows[::stride] + rows[:0]
