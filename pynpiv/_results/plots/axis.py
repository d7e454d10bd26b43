"""The horizontal axis of a plot: a regressor, or the column of the data that it transforms."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pynpiv._errors import NPIVError
from pynpiv._formula.expression import Expression, State
from pynpiv._sample import Sample, Variable
from pynpiv._typing import Array

#: The values of a column among which its transform is inverted. They are dense up to one, where
#: transforms of shares end.
_POSITIVE = np.r_[np.geomspace(1e-15, 1e15, 1201), 1 - np.geomspace(1e-15, 0.5, 60)]
CANDIDATES = np.unique(np.r_[-_POSITIVE, 0.0, _POSITIVE])
HALVINGS = 50


class Axis(NamedTuple):
    #: The regressor's position.
    column: int
    #: The variable as it is drawn, and what takes the regressor's values to those.
    variable: Variable
    place: Callable[[Array], Array]


def axis_of(sample: Sample, along: int | str | None, default: int) -> Axis:
    """`along` may name a column such as "price", of which a regressor is "log(price)"."""
    is_named = along in [item.name for item in sample.regressors]
    for column, (expression, state) in enumerate(sample.transforms):
        item = sample.regressors[column]
        if not is_named and set(expression.columns) == {along} and not item.is_category:
            place = partial(_inverse, expression, state)
            low, high = np.sort(place(np.array([item.low, item.high]))).tolist()
            values = tuple(np.sort(place(np.array(item.values))).round(9).tolist())
            drawn = replace(item, name=str(along), low=low, high=high, values=values)
            return Axis(column, drawn, place)
    column = default if along is None else sample.position("along", along)
    return Axis(column, sample.regressors[column], np.asarray)


def _inverse(expression: Expression, state: State | None, targets: Array) -> Array:
    """The column's values at which the expression meets the targets, by bisection."""
    name = expression.columns[0]
    refusal = NPIVError(
        f"{expression.label!r} does not tell the value of {name!r}, so the curve cannot be drawn "
        f"in that column's units. Use along={expression.label!r}."
    )
    if state is None:
        raise refusal

    def transform(x: Array) -> Array:
        return np.asarray(expression.apply({name: pd.Series(x)}, state), dtype=float)

    values = transform(CANDIDATES)
    grid = CANDIDATES[np.isfinite(values)]
    values = values[np.isfinite(values)]
    # Between two neighbouring candidates every target has the same crossings, so few are tried.
    levels = np.unique(values)
    ranks, position = np.unique(np.searchsorted(levels, targets, "right"), return_inverse=True)
    is_above = values > np.append(-np.inf, levels)[ranks, None]
    # At a pole, as in 1 / x, the values leap against their direction on both sides of it.
    directions = np.sign(np.diff(values))
    reverses = np.pad(directions[1:] * directions[:-1] < 0, 1)
    is_pole = reverses[:-1] & reverses[1:]
    crossings = np.diff(is_above, axis=1) & ~is_pole
    if (crossings.sum(axis=1) != 1).any():
        raise refusal
    cells = crossings.argmax(axis=1)[position]
    starts_above = is_above[position, cells]
    left = grid[cells]
    right = grid[cells + 1]
    for _ in range(HALVINGS if len(targets) else 0):
        middle = (left + right) / 2
        is_like_left = (transform(middle) > targets) == starts_above
        left = np.where(is_like_left, middle, left)
        right = np.where(is_like_left, right, middle)
    if len(targets) and not np.allclose(transform(left), transform(right), 1e-6, 1e-9):
        raise refusal  # it jumps there, as a rounded column does
    return left
