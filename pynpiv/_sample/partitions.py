"""Runs the per-chunk code on the partitions of a Dask DataFrame. Dask loads on first use."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from pynpiv._errors import DataError, FormulaError, unknown_column
from pynpiv._formula.expression import Expression, State
from pynpiv._frames.containers import names_of
from pynpiv._frames.scheduler import sum_over
from pynpiv._sample.encoder import Encoder, Standardiser
from pynpiv._sample.rows import Rows
from pynpiv._sample.survey import Survey
from pynpiv._sample.table import Reader
from pynpiv._typing import Frame

T = TypeVar("T")

PREVIEW_ROWS = 20_000
_ROWWISE = ("abs", "between", "contains", "endswith", "isin", "isna", "notna", "startswith")


class Partitions:
    """A Dask DataFrame, as the source of a sample."""

    index = None

    def __init__(self, frame: Frame, reader: Reader) -> None:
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
        self.frame = frame[[name for name in frame.columns if str(name) in needed]]
        self.reader = reader

    def survey(self) -> Survey:
        return sum_over(self.frame, partial(_survey, self.reader), "Reading")

    def state(self, expression: Expression) -> State:
        return {}  # the survey refuses any expression that would learn from the data

    def total_and_preview(
        self, encoder: Encoder, function: Callable[[Rows], T], nrows: int
    ) -> tuple[T, Rows]:
        """A sum, and evenly spaced rows from the same pass."""
        work = partial(_total_and_preview, function, max(nrows // PREVIEW_ROWS, 1))
        return sum_over(self.frame, partial(_on_rows, work, self.reader, encoder, None), "Reading")

    def store(
        self, encoder: Encoder, standardise: Standardiser, preview: Rows
    ) -> "PartitionedRows":
        return PartitionedRows(self, encoder, standardise)


@dataclass(frozen=True, eq=False)
class PartitionedRows:
    source: Partitions
    encoder: Encoder
    standardise: Standardiser

    def total(self, function: Callable[[Rows], T], label: str, width: int = 1) -> T:
        work = partial(Rows.total, function=function, label=label, width=width)
        task = partial(_on_rows, work, self.source.reader, self.encoder, self.standardise)
        return sum_over(self.source.frame, task, label)


def _survey(reader: Reader, partition: pd.DataFrame) -> Survey:
    table = reader.read(partition)
    for expression, state in table.states.items():
        if state != {}:
            raise FormulaError(
                f"{expression.label!r} needs the whole column, which no partition of a Dask "
                "DataFrame has. Compute it as a column first."
            )
    return Survey.of(table, reader.model)


def _on_rows(
    work: Callable[[Rows], Any],
    reader: Reader,
    encoder: Encoder,
    standardise: Standardiser | None,
    partition: pd.DataFrame,
) -> Any:
    table = reader.read(partition)
    if not table.nrows:
        return None
    rows = encoder.encode(table)
    return work(rows if standardise is None else standardise(rows))


def _total_and_preview(function: Callable[[Rows], T], stride: int, rows: Rows) -> tuple[T, Rows]:
    # Joining copies the slice, which would otherwise keep the whole partition alive.
    return rows.total(function, "Reading", rows.controls.shape[1]), rows[::stride] + rows[:0]
