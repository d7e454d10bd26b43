"""Finds what the best line needs of the sample: its regressor net of all that is held fixed."""

from functools import partial

import numpy as np

from pynpiv._bases.coordinates import Coordinates
from pynpiv._bases.curves import Curve
from pynpiv._inference.estimands import BestLine
from pynpiv._instruments.linear import LinearModel
from pynpiv._instruments.ridge import net_of
from pynpiv._sample import Columns, Remembered, Rows, Sample
from pynpiv._typing import Array


def best_line_of(sample: Sample, curve: Curve, column: int) -> BestLine:
    on_X = Coordinates.of(sample, "X", sample.subsample)
    width = on_X.size + 2
    columns = Remembered(partial(_columns, on_X, curve), width)
    model = LinearModel.of(sample, columns, width)
    x = int(np.argmax(on_X.column == column))
    held = np.delete(np.arange(width - 1), x)
    T = net_of(model.gram, np.array([x, width - 1]), held) * [on_X.scale[x], 1.0]
    parts = Remembered(partial(_parts, columns, model.columns, T), 2)
    return BestLine(column, parts, float(T[:, 0] @ model.gram @ T[:, 0]))


def _columns(on_X: Coordinates, curve: Curve, rows: Rows) -> Array:
    """The regressors' coordinates, a constant, and h."""
    return np.column_stack([on_X(rows.X), np.ones(len(rows)), curve.values(rows.X)])


def _parts(columns: Columns, net_columns: Columns, T: Array, rows: Rows) -> Array:
    net_x, net_h = (net_columns(rows) @ T).T
    return np.column_stack([net_x, columns(rows)[:, -1] - net_h])
