"""The weights with which a line averages a curve's slope (Angrist and Imbens, 1995).

The weight at t is the line's coefficient when the outcome is whether the regressor reaches t.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pynpiv._bases.spline import mixed_breaks
from pynpiv._inference.covariance import variances_of
from pynpiv._inference.scores import Scores, dense
from pynpiv._instruments.linear import LinearModel
from pynpiv._instruments.plain import Plain
from pynpiv._sample import Columns, Net, Remembered, Rows, Sample
from pynpiv._typing import Array

#: The steps of the grid, for a regressor that is not discrete.
SEGMENTS = 64


def line_weights(sample: Sample) -> Array | None:
    """Four rows: the points, the weights of 2SLS, their errors, and the weights of OLS."""
    item, *others = sample.endogenous
    if others or item.ncolumns > 1:
        return None
    column = sample.regressors.index(item)
    plain = Plain.of(sample)
    if values := item.values or (item.levels and (0.0, 1.0)):
        at = np.array(values[1:])
        gaps = np.diff(values)
    else:
        at = mixed_breaks(np.append(sample.subsample.X[:, column], [item.low, item.high]), SEGMENTS)
        gaps = np.ones(len(at))

    def indicators(rows: Rows) -> Array:
        return (rows.X[:, column] >= at[:, None]).T * 1.0

    tasks = (
        partial(Net.of, sample, *columns_and_width)
        for columns_and_width in ((plain, plain.size), (indicators, len(at)))
    )
    columns, reached = sample.together(*tasks)
    work = partial(_products, columns, indicators)
    gram, cross = np.hsplit(sample.total(work, "Weights", 4 * len(at)) / sample.nobs, [plain.size])

    model = LinearModel(sample, Remembered(columns, plain.size), gram)
    _, constant, X, W = plain.positions
    regressors = model.pick(constant, X)
    k = int(np.argmax(plain.on_X.column == column))
    tsls = model.fit(gram[0], regressors, model.pick(constant, W))[2]
    ols = model.fit(gram[0], regressors, regressors)[2]
    of_tsls, of_ols = (s.S[: len(X) + 1, : plain.size] @ cross * sample.nobs for s in (tsls, ols))
    fits = regressors @ of_tsls
    net = model.columns
    scores = _transposed(sample, tsls, k + 1, lambda r: reached(r) - net(r) @ fits, len(at))
    errors = np.sqrt(variances_of(sample, scores))
    weights = np.array([of_tsls[k + 1], errors, of_ols[k + 1]]) * gaps / plain.on_X.scale[k]
    if item.levels and isinstance(item.levels[1], int | float):
        at = np.array([float(item.levels[1])])  # the value, and not its code
    return np.vstack([at, weights])


def _transposed(sample: Sample, line: Scores, slope: int, residuals: Columns, count: int) -> Scores:
    """The scores of one slope for many outcomes, whose residuals trade places with its loading.

    A correction for leverage then moves the one loading, by the transpose of the hat matrix.
    """
    of_slope = line.along(np.eye(slope + 1)[[slope]]).without_parents()
    parent = replace(line, residuals=lambda rows: of_slope.loadings(rows)[:, 0])
    loading = parent.residuals
    Psi = line.regressors
    if sample.errors.small_sample == "jackknife":  # the only hat matrix that is not symmetric
        parent = Scores(np.eye(len(line.S)), Psi, loading, dense(line.loadings), line.width)
    return Scores(np.eye(count), dense(residuals), loading, Psi, 4 * count, parent=parent)


def _products(columns: Columns, indicators: Columns, rows: Rows) -> Array:
    values = columns(rows)
    weighted = values.T * rows.weights
    return np.hstack([weighted @ values, weighted @ indicators(rows)])
