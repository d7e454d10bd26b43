"""Runs the per-chunk code on the partitions of a Dask DataFrame. Dask loads on first use."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from pynpiv._errors import DataError, FormulaError, unknown_column
from pynpiv._formula.expression import Expression
from pynpiv._formula.rowwise import may_mix_rows
from pynpiv._frames.containers import names_of
from pynpiv._frames.lockstep import answered
from pynpiv._frames.scheduler import sum_over
from pynpiv._sample.encoder import Encoder
from pynpiv._sample.rows import Rows
from pynpiv._sample.survey import Survey
from pynpiv._sample.table import Reader
from pynpiv._sample.witness import Witness, fingerprint_of
from pynpiv._typing import Frame

T = TypeVar("T")
Steps = tuple[Callable[[Rows], Rows], ...]

PREVIEW_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class PartitionedRows:
    frame: Frame
    reader: Reader
    #: What turns a partition's table into its rows, and how many rows come before each.
    encoder: Encoder | None = None
    offsets: tuple[int, ...] = ()
    #: What is then done to the rows.
    steps: Steps = ()
    witness: Witness = field(default_factory=Witness)

    def surveyed(self) -> tuple["PartitionedRows", Survey]:
        """Dropping singletons can make more, so with absorbed effects this may take many passes."""
        reader = replace(self.reader, singletons=())
        nunits = len(self.reader.grouping.units)
        while True:
            survey = sum_over(self.frame, partial(_survey, reader), "Reading")
            singletons = [counts.index[counts == 1] for counts in survey.labels[nunits:]]
            if not any(map(len, singletons)):
                return replace(self, reader=reader), survey
            known = reader.singletons or [item[:0] for item in singletons]
            reader = replace(reader, singletons=tuple(map(_joined, known, singletons)))

    def encoded(self, encoder: Encoder, survey: Survey) -> "PartitionedRows":
        return replace(self, encoder=encoder, offsets=tuple(accumulate(survey.counts, initial=0)))

    def through(self, step: Callable[[Rows], Rows]) -> "PartitionedRows":
        return replace(self, steps=(*self.steps, step))

    def total(self, function: Callable[[Rows], T], label: str, width: int = 1) -> T:
        return answered([_Request(self, function, label, width)], _one_pass)[0]

    def total_and_preview(self, function: Callable[[Rows], T], nrows: int) -> tuple[T, Rows]:
        """A sum, and the subsample from the same pass."""
        return self._sum(partial(_total_and_preview, function, stride(nrows)), "Reading")

    def _sum(self, work: Callable[[Rows], Any], label: str) -> Any:
        """The sum of `work` over the rows as they are encoded, before any steps."""
        light = replace(self, frame=None, steps=())
        summed = sum_over(self.frame, partial(_on_rows, light, work), label)
        total, fingerprint = summed or (None, None)
        self.witness.check(fingerprint, self.offsets[-1])
        return total


class _Request(NamedTuple):
    source: PartitionedRows
    function: Callable[[Rows], Any]
    label: str
    width: int


def _one_pass(requests: Sequence[_Request]) -> list[Any]:
    """The sources differ only in their steps. Requests with the same ones share their chunks."""
    by_steps: dict[Steps, list[_Request]] = {}
    for request in requests:
        by_steps.setdefault(request.source.steps, []).append(request)
    plan = [
        (steps, [item.function for item in of_steps], max(item.width for item in of_steps))
        for steps, of_steps in by_steps.items()
    ]
    totals = requests[0].source._sum(partial(_totals, plan), requests[-1].label)
    answers = {steps: iter(of_steps) for steps, of_steps in zip(by_steps, totals, strict=True)}
    return [next(answers[request.source.steps]) for request in requests]


def _totals(plan: Sequence[tuple[Steps, Sequence[Any], int]], rows: Rows) -> tuple[Any, ...]:
    def total(steps: Steps, functions: Sequence[Any], width: int) -> Any:
        after = reduce(lambda rows, step: step(rows), steps, rows)
        return after.total(
            lambda chunk: tuple(function(chunk) for function in functions), "", width
        )

    return tuple(total(*item) for item in plan)


def stride(nrows: int) -> int:
    """How many rows there are to each one of the subsample, on which fits are tuned."""
    return max(nrows // PREVIEW_ROWS, 1)


def partitioned(frame: Frame, reader: Reader) -> PartitionedRows:
    names = names_of(frame)
    subset = reader.subset if isinstance(reader.subset, Expression) else None
    if reader.subset is not None and subset is None:
        raise DataError("With a Dask DataFrame, subset must be a query string.")
    for expression in (*reader.model.expressions, *([subset] if subset else [])):
        if may_mix_rows(expression):
            raise _needs_the_column(expression)
    units = [(argument, group[0]) for argument, group in reader.grouping.groups]
    for argument, value in [("weights", reader.weights), ("frequency", reader.frequency), *units]:
        if value is not None and not isinstance(value, str):
            raise DataError(f"With a Dask DataFrame, {argument} must be a column's name.")
        if value is not None and value not in names:
            raise unknown_column(value, names, argument)
    # Selecting columns lets Dask leave the rest of a Parquet file unread.
    wanted = [name for name in frame.columns if str(name) in reader.columns]
    return PartitionedRows(frame[wanted], reader)


def _survey(reader: Reader, partition: pd.DataFrame, number: int) -> Survey:
    table = reader.read(partition)
    for expression, state in table.states.items():
        if state != {}:
            raise _needs_the_column(expression)
    return Survey.of(table, reader.model)


def _needs_the_column(expression: Expression) -> FormulaError:
    return FormulaError(
        f"{expression.label!r} needs the whole column, or may, and no partition of a Dask "
        "DataFrame has that. Compute it as a column first."
    )


def _on_rows(source: PartitionedRows, work: Any, partition: pd.DataFrame, number: int) -> Any:
    table = source.reader.read(partition)
    if source.encoder is None or not table.nrows:
        return None
    rows = replace(source.encoder.encode(table), first=source.offsets[number])
    return work(rows), rows.total(fingerprint_of, "")


def _total_and_preview(function: Callable[[Rows], T], every: int, rows: Rows) -> tuple[T, Rows]:
    return rows.total(function, "", rows.controls.shape[1]), rows.thinned(every)


def _joined(first: pd.Index, second: pd.Index) -> pd.Index:
    return first.append(second) if len(first) and len(second) else max(first, second, key=len)
