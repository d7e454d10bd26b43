"""The leading average effect within each level of a categorical regressor."""

import math
from functools import partial

import numpy as np

from pynpiv._inference.blend import Means
from pynpiv._inference.estimands import Estimand, WithinLevel
from pynpiv._inference.estimate import Estimate
from pynpiv._pipeline.averages import Averages
from pynpiv._sample import Rows, categorical
from pynpiv._typing import Array


def effects_by_level(averages: Averages, effect: Estimand) -> dict[str, Array]:
    """For each category that the effect does not move, by name, the rows of `effects_by`."""
    sample = averages.sample
    columns = [j for j in categorical(sample.regressors) if j not in effect.columns]
    tables = sample.together(*(partial(_table, averages, effect, j) for j in columns))
    return {sample.regressors[j].name: table for j, table in zip(columns, tables, strict=True)}


def _table(averages: Averages, effect: Estimand, column: int) -> Array:
    sample = averages.sample
    count = len(sample.regressors[column].levels or ())
    totals = sample.total(partial(_populations, effect, column, count), "Averaging")
    # Where all of a level's rows are at the top value of a discrete regressor, it has no step.
    shares = np.where(totals > 0, totals / sample.nobs, np.nan)
    within = [WithinLevel(effect, column, level, share) for level, share in enumerate(shares)]
    means = sample.together(*(partial(averages.means, item) for item in within))
    pairs = list(zip(within, means, strict=True))
    differences = sample.together(*(partial(averages.difference, p, pairs[0]) for p in pairs[1:]))

    def reported(estimand: Estimand, means: Means) -> Estimate:
        estimate = averages.evaluator.average(sample, estimand, means).estimate
        assert estimate is not None
        return estimate

    estimates = [reported(*pair) for pair in pairs]
    rows = [[item.estimate, item.se, item.lower, item.upper, 0.0, 0.0] for item in estimates]
    for row, item, means in zip(rows[1:], estimates[1:], differences, strict=True):
        # Each level has its own weight on the reference, so the difference of the levels' blends
        # can lie a little off the blend of the difference. That distance counts as error.
        difference = item.estimate - estimates[0].estimate
        blend = reported(effect, means)
        row[-2:] = difference, blend.se and math.hypot(blend.se, difference - blend.estimate)
    return np.array(rows, dtype=float)


def _populations(effect: Estimand, column: int, count: int, rows: Rows) -> Array:
    return np.bincount(rows.X[:, column].astype(np.intp), effect.population(rows), count)
