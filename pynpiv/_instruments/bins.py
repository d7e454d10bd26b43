"""The first stage as binned means, for its plot."""

from functools import partial

import numpy as np

from pynpiv._bases.cells import cells
from pynpiv._instruments.index import Index
from pynpiv._instruments.records import Bins
from pynpiv._instruments.ridge import net_of
from pynpiv._instruments.strength import Stage
from pynpiv._sample import Rows, Sample
from pynpiv._typing import Array

MOST_BINS = 20
FEWEST_ROWS = 15


def binned(sample: Sample, stage: Stage) -> tuple[Bins, ...]:
    """The bins of each endogenous column. The exogenous regressors are held fixed."""
    f = stage.features
    index = stage.index
    given = np.append(f.constant, f.exogenous)
    tables = []
    columns = f.regressor_columns(sample)[0].tolist()
    labels = f.on_X.labels(sample.regressors)
    for column, prediction in zip(f.endogenous, index.predictions, strict=True):
        k = columns.index(column)
        w = f.excluded[0] - 2
        name = "Index of the instruments"
        mean = 0.0
        scale = 1.0
        if len(f.excluded) == 1:
            prediction = f.excluded[0]
            name = f.on_W.labels(sample.instruments)[w]
            mean = f.on_W.mean[w]
            scale = f.on_W.scale[w]
        scales = np.array([scale, f.on_X.scale[k]])
        centre = np.array([mean, f.on_X.mean[k]]) + index.gram[0, [prediction, column]] * scales
        T = net_of(index.gram, np.array([prediction, column]), given) * scales
        (square, product), _ = T.T @ index.gram @ T
        slope = float(product / square) if square > 0 else 0.0
        count = min(MOST_BINS, sample.nobs // FEWEST_ROWS)
        edges = _edges(index.values(sample.subsample) @ T[:, 0], count)
        weight, *sums = sample.total(partial(_sums, index, T, edges), "First stage", 4 * len(T))
        means = np.array(sums).T[weight > 0] / weight[weight > 0, None] + centre
        intercept = float(centre[1] - slope * centre[0])
        tables.append(Bins(int(f.on_X.column[k]), labels[k], name, means, intercept, slope))
    return tuple(tables)


def _edges(values: Array, count: int) -> Array:
    """Halfway between distinct values, so that ties stay together and few values stay apart."""
    distinct = np.unique(np.round(values / (values.std() or 1.0), 9)) * (values.std() or 1.0)
    halfway = (distinct[1:] + distinct[:-1]) / 2
    if len(distinct) <= max(count, 4):
        return halfway
    quantiles = np.quantile(values, np.linspace(0, 1, max(count, 4) + 1)[1:-1])
    return halfway[np.unique(np.searchsorted(halfway, quantiles).clip(max=len(halfway) - 1))]


def _sums(index: Index, T: Array, edges: Array, rows: Rows) -> Array:
    values = T.T @ index.values(rows).T
    bin_of = cells(edges, values[0])
    return np.array([np.bincount(bin_of, rows.weights * v, len(edges) + 1) for v in (1, *values)])
