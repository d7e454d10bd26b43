"""A frame in memory, as the source of a sample. `Partitions` is its twin for Dask."""

from collections.abc import Callable
from typing import TypeVar

import pandas as pd

from pynpiv._formula.expression import Expression, State
from pynpiv._sample.encoder import Encoder, Standardiser
from pynpiv._sample.rows import Rows
from pynpiv._sample.survey import Survey
from pynpiv._sample.table import Reader

T = TypeVar("T")


class InMemory:
    def __init__(self, frame: pd.DataFrame, reader: Reader) -> None:
        self.reader, self.table = reader, reader.read(frame)
        self.index = frame.index.copy() if self.table.keep.all() else frame.index[self.table.keep]

    def survey(self) -> Survey:
        return Survey.of(self.table, self.reader.model)

    def state(self, expression: Expression) -> State | None:
        return self.table.states[expression]

    def total_and_preview(
        self, encoder: Encoder, function: Callable[[Rows], T], nrows: int
    ) -> tuple[T, Rows]:
        rows = encoder.encode(self.table)
        return rows.total(function, "Reading", rows.controls.shape[1]), rows

    def store(self, encoder: Encoder, standardise: Standardiser, preview: Rows) -> Rows:
        return preview
