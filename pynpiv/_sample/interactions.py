"""Instruments such as `w:C(g)`, which give a slope for each category, or `C(a):C(b)`, its cells."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from pynpiv._errors import DataError
from pynpiv._formula.algebra import Term
from pynpiv._sample.table import ColumnTable
from pynpiv._sample.variables import Variable, shown
from pynpiv._typing import Array

MAX_CELLS = 2500


@dataclass(frozen=True, eq=False)
class Interaction:
    term: Term
    factors: tuple[Variable, ...]

    @property
    def variables(self) -> tuple[Variable, ...]:
        name = ":".join(item.name for item in self.factors)
        levels = [item.levels for item in self.factors if item.levels]
        if (count := math.prod(map(len, levels))) > MAX_CELLS:
            raise DataError(
                f"The instrument {name!r} has {count:,} combinations of categories, and the limit "
                f"is {MAX_CELLS:,}. Make one column of those that occur, or merge some."
            )
        cells = tuple(":".join(map(shown, cell)) for cell in itertools.product(*levels))
        if len(levels) == len(self.factors):
            return (Variable(name, 0.0, count - 1.0, cells, count),)
        size = math.prod(max(-item.low, item.high) for item in self.factors if not item.levels)
        return tuple(Variable(f"{name}[{cell}]", -size, size, is_slope=True) for cell in cells)

    def encode(self, table: ColumnTable) -> Array:
        cell = np.zeros(table.nrows)
        count = 1
        numbers = []
        for item, factor in zip(self.term, self.factors, strict=True):
            values = factor.encode(table.values[item])
            if factor.levels:
                cell = cell * len(factor.levels) + values
                count = count * len(factor.levels)
            else:
                numbers.append(values)
        if not numbers:
            return cell[:, None]
        return np.prod(numbers, axis=0)[:, None] * (cell[:, None] == np.arange(count))
