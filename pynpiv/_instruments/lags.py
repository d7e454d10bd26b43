"""Sets the default lags of HAC errors before any curve is fitted, from the scores of a line."""

from functools import partial

import numpy as np

from pynpiv._bases.coordinates import Coordinates
from pynpiv._inference.persistence import with_default_lags
from pynpiv._instruments.linear import LinearModel
from pynpiv._instruments.ridge import net_of
from pynpiv._sample import Rows, Sample
from pynpiv._typing import Array


def with_lags(sample: Sample) -> Sample:
    if not sample.errors.chooses_lags:
        return sample
    on_X, on_W = (Coordinates.of(sample, letter, sample.subsample) for letter in "XW")
    columns = partial(_columns, sample.y_mean, sample.y_scale, on_X, on_W)
    model = LinearModel.of(sample, columns, 2 + on_X.size + on_W.size)
    y, constant, X, W = np.split(np.arange(len(model.gram)), [1, 2, 2 + on_X.size])
    # The constant and the slopes are made orthogonal, so that each has its own persistence.
    regressors = np.hstack([model.pick(constant), net_of(model.gram, X, constant)])
    scores = model.fit(model.pick(y)[:, 0], regressors, model.pick(constant, W))[2]
    return with_default_lags(sample, scores.along(np.eye(1 + len(X))), slice(1, None))


def _columns(mean: float, scale: float, on_X: Coordinates, on_W: Coordinates, rows: Rows) -> Array:
    return np.column_stack(
        [(rows.y - mean) / scale, np.ones(len(rows)), on_X(rows.X), on_W(rows.W)]
    )
