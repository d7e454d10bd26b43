"""The lines through the regressors' space along which a curve is drawn."""

from dataclasses import dataclass

import numpy as np

from pynpiv._errors import NPIVError
from pynpiv._results.evaluation import Evaluation, Locations
from pynpiv._results.tables import number
from pynpiv._sample import Rows, Sample, categorical, continuous, group_codes, shown
from pynpiv._typing import Array

MOST_CURVES = 8
POINTS = 400


@dataclass(frozen=True, eq=False)
class Slice:
    label: str
    #: Its rows among the drawn points.
    rows: slice
    #: The rows of the sample in its category.
    members: Array | slice


@dataclass(frozen=True, eq=False)
class Drawing:
    axis: int
    evaluation: Evaluation
    cv: float | None
    slices: tuple[Slice, ...]
    #: The values at which other regressors are held, in words.
    held: str
    #: The share of the sample that is left out at each end. None at points that the user chose.
    trim: float | None


def drawing(
    sample: Sample, source: Evaluation, along: int | str | None, trim: float | None
) -> Drawing:
    variables, X = sample.regressors, source.locations.complete
    if not len(X):
        raise NPIVError("Every evaluation point has a missing value, so there is nothing to draw.")
    default = source.fit.derivative.column if source.fit.derivative else 0
    axis = default if along is None else sample.position("along", along)
    split = [j for j in categorical(variables) if j != axis]
    groups = np.unique(X[:, split], axis=0) if split else np.empty((1, 0))
    typical = X if trim is None else sample.preview.X
    fixed = {j: float(np.median(typical[:, j])) for j in continuous(variables) if j != axis}
    held = [f"{variables[j].name} = {number(value)}" for j, value in fixed.items()]
    if len(groups) > MOST_CURVES:
        groups, counts = np.unique(X[:, split], axis=0, return_counts=True)
        groups = groups[np.sort(np.argsort(-counts, kind="stable")[:MOST_CURVES])]
        held.append(f"the {MOST_CURVES} commonest of {len(counts)} categories")

    blocks, slices, start = [], [], 0
    for group in groups:
        own = X[(X[:, split] == group).all(axis=1), axis] if split else X[:, axis]
        line = np.unique(own)
        members = (sample.preview.X[:, split] == group).all(axis=1) if split else slice(None)
        if trim and not variables[axis].is_category:
            line = _central(sample.preview[members], axis, trim, line)
        if not variables[axis].is_category and len(line) == 1 and len(X) > 1:
            line = np.array([variables[axis].low, variables[axis].high])
        if not variables[axis].is_category and len(line) > 1:
            line = np.linspace(line[0], line[-1], POINTS)
        block = np.empty((len(line), len(variables)))
        block[:, axis], block[:, split], block[:, list(fixed)] = line, group, list(fixed.values())
        block = block[group_codes(block, categorical(variables), sample.X_groups) >= 0]
        names = [
            f"{variables[j].name} = {shown(variables[j].decode(block[:1, j])[0])}" for j in split
        ]
        slices.append(Slice(", ".join(names), slice(start, start + len(block)), members))
        blocks.append(block)
        start += len(block)
    evaluation = Evaluation(source.fit, Locations(np.vstack(blocks), variables), source.derivative)
    # Along the only continuous regressor, the band drawn is the one that the result reports.
    cv = evaluation.cv if fixed else source.cv
    return Drawing(axis, evaluation, cv, tuple(slices), ", ".join(held), trim)


def _central(rows: Rows, axis: int, trim: float, otherwise: Array) -> Array:
    ends = np.quantile(rows.X[:, axis], [trim, 1 - trim]) if len(rows) else np.zeros(2)
    return ends if ends[0] < ends[1] else otherwise
