"""Finds the rows whose outcome some categories predict exactly, under a link.

That is separation. A level whose counts are all zero would get the coefficient minus infinity, and
so its rows tell nothing of h. The same holds under a logit for a level that is all 0 or all 1.

Two groupings can do it together. Let a row's index hold a_i - b_j for its two levels. A direction
in which the likelihood only rises has a_i <= b_j if the row's outcome is below the upper limit, and
a_i >= b_j if it is above the lower one. Take those inequalities as the edges of a directed graph.
One can be strict just when its ends lie in different strongly connected components.
"""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pynpiv._call import warn
from pynpiv._sample.encoder import Encoder
from pynpiv._sample.rows import Rows
from pynpiv._sample.table import Cells
from pynpiv._sample.validated import Sample
from pynpiv._sample.variables import shown
from pynpiv._typing import Array

#: Only so many of the finest groupings are tried in pairs.
MOST_PAIRED = 3


class SeparatingFactor(NamedTuple):
    """An absorbed effect, or a control with categories or with two values."""

    name: str
    #: The effect's position, or the control's expression.
    source: Any
    levels: pd.Index
    #: The member of `Rows` and the column that hold its codes, and the code of its first level.
    member: str
    column: int
    first: int = 0


#: Factors each of whose cells has a coefficient of its own.
Grouping = tuple[SeparatingFactor, ...]


def separated(sample: Sample, encoder: Encoder, limits: tuple[float, float]) -> list[Cells]:
    """The cells whose rows are separated. All but an effect's own levels are warned of."""
    groupings = _groupings(sample, encoder)
    found = []
    alone = [(grouping, ()) for grouping in groupings]
    for grouping, (cells, _) in zip(groupings, _strict_edges(sample, alone, limits), strict=True):
        if len(cells):
            found.append(_cells(grouping, cells))
            if grouping[0].member == "categories":
                _warn_of_levels(sample, grouping, cells)
    if found:
        return found
    finest = sorted((item for item in groupings if _size(item) > 2), key=_size)[-MOST_PAIRED:]
    pairs = list(itertools.combinations(finest, 2))
    for (a, b), (of_a, of_b) in zip(pairs, _strict_edges(sample, pairs, limits), strict=True):
        if len(of_a):
            found.append(_cells((*a, *b), of_a * _size(b) + of_b))
            _warn_of_a_pair(sample, a, b)
    return found


def _groupings(sample: Sample, encoder: Encoder) -> list[Grouping]:
    firsts = np.cumsum([0, *sample.effect_sizes]).tolist()
    of_effects = zip(sample.effect_names, encoder.levels[encoder.nunits :], strict=True)
    groupings: list[Grouping] = [
        (SeparatingFactor(name, k, levels, "effects", k, firsts[k]),)
        for k, (name, levels) in enumerate(of_effects)
    ]
    factors = {
        item: SeparatingFactor(
            variable.name, item, pd.Index(variable.levels or ()), "categories", k
        )
        for k, (item, variable) in enumerate(encoder.categories)
    }
    # A product of numbers with two values is one column, and not a dummy for each of its cells.
    controls = zip(encoder.model.control_factors, encoder.factors, strict=True)
    declared = {item for item, (variable, _) in controls if variable.is_category}
    for term in encoder.model.controls:
        if set(term) <= (set(factors) if len(term) == 1 else declared):
            groupings.append(tuple(factors[item] for item in term))
    return groupings


def _strict_edges(
    sample: Sample, pairs: Sequence[tuple[Grouping, Grouping]], limits: tuple[float, float]
) -> list[tuple[Array, Array]]:
    """For each pair, the codes of the separated cells. An empty grouping is the constant."""
    graphs = sample.total(partial(_graphs, pairs, limits), "Reading") if pairs else ()
    edges = []
    for below, above in graphs:
        graph = sparse.bmat([[None, below], [above.T, None]])
        _, component = connected_components(graph, connection="strong")
        a, b = (below + above).nonzero()
        is_strict = component[a] != component[below.shape[0] + b]
        edges.append((a[is_strict].astype(np.int64), b[is_strict].astype(np.int64)))
    return edges


def _graphs(
    pairs: Sequence[tuple[Grouping, Grouping]], limits: tuple[float, float], rows: Rows
) -> tuple[tuple[sparse.csr_array, ...], ...]:
    """For each pair, each cell's rows below the upper limit, and those above the lower."""

    def counts(a: Grouping, b: Grouping, members: Array) -> sparse.csr_array:
        cells = _codes(a, rows)[members], _codes(b, rows)[members]
        return sparse.csr_array((np.ones(len(cells[0])), cells), (_size(a), _size(b)))

    return tuple(tuple(counts(a, b, rows.y != limit) for limit in limits[::-1]) for a, b in pairs)


def _codes(grouping: Grouping, rows: Rows) -> Array:
    codes = np.zeros(len(rows), np.intp)
    for item in grouping:
        codes = codes * len(item.levels) + getattr(rows, item.member)[:, item.column] - item.first
    return codes


def _size(grouping: Grouping) -> int:
    return math.prod(len(item.levels) for item in grouping)


def _cells(grouping: Grouping, codes: Array) -> Cells:
    return Cells(tuple((item.source, item.levels) for item in grouping), codes)


def _warn_of_levels(sample: Sample, grouping: Grouping, cells: Array) -> None:
    def spelled(cell: int) -> str:
        codes = np.unravel_index(cell, [len(item.levels) for item in grouping])
        pairs = zip(grouping, codes, strict=True)
        return " and ".join(f"{item.name} = {shown(item.levels[code])}" for item, code in pairs)

    more = f", or in {len(cells) - 5:,} more such levels" if len(cells) > 5 else ""
    warn(
        f"The outcome {sample.outcome!r} never varies where "
        f"{', or where '.join(map(spelled, cells[:5]))}{more}. {_EXPLANATION}"
    )


def _warn_of_a_pair(sample: Sample, *groupings: Grouping) -> None:
    first, second = (":".join(item.name for item in grouping) for grouping in groupings)
    warn(
        f"Together, {first!r} and {second!r} predict the outcome {sample.outcome!r} exactly in "
        f"some rows. {_EXPLANATION}"
    )


_EXPLANATION = (
    "This is separation: such rows would need an infinite coefficient, and tell nothing of h. They "
    "are dropped, so the mean outcome is that of the other rows."
)
