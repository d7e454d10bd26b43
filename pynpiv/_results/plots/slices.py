"""The lines through the regressors' space along which a curve is drawn."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pynpiv._errors import NPIVError
from pynpiv._results.band_kinds import BandKind
from pynpiv._results.curves.contrast import Differences
from pynpiv._results.curves.evaluation import Evaluation, Locations
from pynpiv._results.curves.fit import Fit
from pynpiv._results.curves.steps import steps_of
from pynpiv._results.evaluator import COLUMNS
from pynpiv._results.plots.axis import Axis, axis_of
from pynpiv._results.tables.text import number
from pynpiv._sample import Rows, Sample, categorical, continuous, group_codes
from pynpiv._typing import Array, Derivative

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
    axis: Axis
    fit: Fit
    derivative: Derivative | None
    X: Array
    #: At those points, the estimate, its error and the band's edges. What is lacking is NaN.
    columns: Array
    band_kind: BandKind
    #: Whether it has points and not a line, and whether those are steps, drawn at their middles.
    is_discrete: bool
    has_steps: bool
    slices: tuple[Slice, ...]
    #: The values at which other regressors are held, in words.
    held: str
    #: The share of the sample that is left out at each end. None at points that the user chose.
    trim: float | None

    @cached_property
    def positions(self) -> Array:
        """Where each point lies along the horizontal axis."""
        return self.axis.place(self.X[:, self.axis.column])


def drawing(
    sample: Sample, source: Evaluation, along: int | str | None, trim: float | None
) -> Drawing:
    variables = sample.regressors
    X = source.locations.complete
    if not len(X):
        raise NPIVError("Every evaluation point has a missing value, so there is nothing to draw.")
    default = source.fit.derivative.column if source.fit.derivative else 0
    horizontal = axis_of(sample, along, default)
    axis = horizontal.column
    split = [j for j in categorical(variables) if j != axis]
    groups = np.unique(X[:, split], axis=0) if split else np.empty((1, 0))
    typical = X if trim is None else sample.preview.X
    fixed = {j: float(np.median(typical[:, j])) for j in continuous(variables) if j != axis}
    held = [f"{variables[j].name} = {number(value)}" for j, value in fixed.items()]
    if len(groups) > MOST_CURVES:
        groups, counts = np.unique(X[:, split], axis=0, return_counts=True)
        groups = groups[np.sort(np.argsort(-counts, kind="stable")[:MOST_CURVES])]
        held.append(f"the {MOST_CURVES} commonest of {len(counts)} categories")

    blocks = []
    slices = []
    start = 0
    values = np.array(variables[axis].values)
    has_steps = bool(len(values)) and source.derivative == (axis, 1)
    for group in groups:
        along_axis = X[(X[:, split] == group).all(axis=1), axis] if split else X[:, axis]
        line = np.unique(along_axis)
        members = (sample.preview.X[:, split] == group).all(axis=1) if split else slice(None)
        if trim and not variables[axis].is_category:
            line = _central(sample.preview[members], axis, trim, line)
        if not variables[axis].is_category and len(line) == 1 and len(X) > 1:
            line = np.array([variables[axis].low, variables[axis].high])
        if len(inside := values[(values >= line[0]) & (values <= line[-1])]) > 1 or has_steps:
            line = inside if len(inside) > 1 else values
            line = line[: len(line) - has_steps]
        elif not variables[axis].is_category and len(line) > 1:
            line = np.linspace(line[0], line[-1], POINTS)
        block = np.empty((len(line), len(variables)))
        block[:, axis], block[:, split], block[:, list(fixed)] = line, group, list(fixed.values())
        block = block[group_codes(block, categorical(variables), sample.X_groups) >= 0]
        names = [variables[j].spelled(block[0, j]) for j in split]
        slices.append(Slice(", ".join(names), slice(start, start + len(block)), members))
        blocks.append(block)
        start += len(block)
    fit = source.fit
    points = np.vstack(blocks)
    if has_steps:
        points, columns = _steps(sample, fit, axis, points)
    else:
        evaluation = Evaluation(fit, Locations(points, variables), source.derivative)
        # Along the only continuous regressor, the band drawn is the one that the result reports.
        is_between = len(values) and not np.isin(X[:, axis], values).all()
        cv = evaluation.cv if fixed or is_between else source.cv
        columns = np.full((4, len(points)), np.nan)
        columns[0], columns[1] = evaluation.estimate, evaluation.se
        if evaluation.se is not None:
            columns[2:] = [evaluation.bound(sign * (cv or np.nan)) for sign in (-1, 1)]
    kind = fit.evaluator.family_kind if has_steps else fit.evaluator.band_kind
    at_values = variables[axis].is_category or bool(np.isin(points[:, axis], values).all())
    return Drawing(
        axis=horizontal,
        fit=fit,
        derivative=source.derivative,
        X=points,
        columns=columns,
        band_kind=kind,
        is_discrete=at_values or has_steps,
        has_steps=has_steps,
        slices=tuple(slices),
        held=", ".join(held),
        trim=trim,
    )


def _steps(sample: Sample, fit: Fit, axis: int, starts: Array) -> tuple[Array, Array]:
    """The middles of the steps up from some points, and their columns."""
    values = np.array(sample.regressors[axis].values)
    ends = starts.copy()
    at = np.searchsorted(values, starts[:, axis])
    ends[:, axis] = values[at + 1]
    if len(sample.regressors) == 1:  # the band is the one that the result reports
        return (starts + ends) / 2, steps_of(sample, fit.evaluator, axis)[COLUMNS].to_numpy()[at].T
    return (starts + ends) / 2, fit.evaluator.uniform_band(Differences(ends, starts)) / np.diff(
        values
    )[at]


def _central(rows: Rows, axis: int, trim: float, otherwise: Array) -> Array:
    ends = np.quantile(rows.X[:, axis], [trim, 1 - trim]) if len(rows) else np.zeros(2)
    return ends if ends[0] < ends[1] else otherwise
