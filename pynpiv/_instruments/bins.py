"""The first stage and the reduced form as binned means, for their plots."""

from dataclasses import replace
from functools import partial

import numpy as np

from pynpiv._bases.cells import cells
from pynpiv._instruments.index import InstrumentIndex
from pynpiv._instruments.records import Bins
from pynpiv._instruments.ridge import net_of
from pynpiv._instruments.strength import Stage
from pynpiv._sample import Columns, Rows, Sample
from pynpiv._typing import Array

MOST_BINS = 20
FEWEST_ROWS = 15


def binned(sample: Sample, stage: Stage) -> tuple[Bins, ...]:
    """The bins of each endogenous column. The exogenous regressors are held fixed."""
    pairs = zip(stage.features.endogenous, stage.index.predictions, strict=True)
    return tuple(_of_column(sample, stage, *pair) for pair in pairs)


def _of_column(sample: Sample, stage: Stage, column: int, prediction: int) -> Bins:
    """A bin's height is the line's there, plus the mean of its rows' residuals from the line."""
    f = stage.features
    index = stage.index
    k = f.regressor_columns(sample)[0].tolist().index(column)
    name = "Index of the instruments"
    mean = 0.0
    scale = 1.0
    at_values_of = None
    if len(f.excluded) == 1:
        prediction = f.excluded[0]
        w = prediction - 2
        name = f.on_W.labels(sample.instruments)[w]
        mean = f.on_W.mean[w]
        scale = f.on_W.scale[w]
        if sample.excluded[0].is_category or (sample.excluded[0].distinct or np.inf) <= MOST_BINS:
            at_values_of = int(f.on_W.column[w])
    columns = np.array([prediction, column, f.outcome])
    scales = np.array([scale, f.on_X.scale[k], sample.y_scale])
    centres = np.array([mean, f.on_X.mean[k], sample.y_mean]) + index.gram[0, columns] * scales
    T = net_of(index.gram, columns, np.append(f.constant, f.exogenous)) * scales
    square, *products = T[:, 0] @ index.gram @ T
    slopes = np.array(products) / square if square > 0 else np.zeros(2)
    residuals = T[:, 1:] - np.outer(T[:, 0], slopes)

    along = partial(_position, index, T[:, 0], centres[0], at_values_of)
    count = MOST_BINS if at_values_of is not None else min(MOST_BINS, sample.nobs // FEWEST_ROWS)
    work = partial(_sums, index, along, residuals, _edges(along(sample.subsample), count))
    weight, *sums = sample.total(work, "First stage", 4 * len(T))
    positions, *of_residuals = np.array(sums)[:, weight > 0] / weight[weight > 0]
    label = f.on_X.labels(sample.regressors)[k]
    of_regressor, of_outcome = (
        Bins(
            regressor=int(f.on_X.column[k]),
            label=text,
            instrument=name,
            means=np.column_stack([positions, centre + slope * (positions - centres[0]) + rest]),
            intercept=float(centre - slope * centres[0]),
            slope=float(slope),
            at_values_of=at_values_of,
        )
        for text, centre, slope, rest in zip(
            (label, sample.outcome), centres[1:], slopes, of_residuals, strict=True
        )
    )
    return replace(of_regressor, of_outcome=of_outcome)


def _position(
    index: InstrumentIndex, net: Array, centre: float, column: int | None, rows: Rows
) -> Array:
    """An instrument with few values as it is, and any other net of what is held fixed."""
    return index.values(rows) @ net + centre if column is None else rows.W[:, column]


def _edges(values: Array, count: int) -> Array:
    """Halfway between distinct values, so that ties stay together and few values stay apart."""
    centre = values.mean()
    scale = values.std() or 1.0
    distinct = np.unique(np.round((values - centre) / scale, 9)) * scale + centre
    halfway = (distinct[1:] + distinct[:-1]) / 2
    if len(distinct) <= max(count, 4):
        return halfway
    quantiles = np.quantile(values, np.linspace(0, 1, max(count, 4) + 1)[1:-1])
    return halfway[np.unique(np.searchsorted(halfway, quantiles).clip(max=len(halfway) - 1))]


def _sums(
    index: InstrumentIndex, along: Columns, residuals: Array, edges: Array, rows: Rows
) -> Array:
    positions = along(rows)
    bin_of = cells(edges, positions)
    values = 1, positions, *(residuals.T @ index.values(rows).T)
    return np.array([np.bincount(bin_of, rows.weights * v, len(edges) + 1) for v in values])
