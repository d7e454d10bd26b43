"""The first stage's one pass over the data: a Gram matrix for each fold."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pynpiv._sample import Rows, Sample
from pynpiv._sample.partial import Columns
from pynpiv._tuning.folds import by_position
from pynpiv._typing import Array

#: With more folds the index moves less with the seed. But not single rows: within one judge a
#: leave-one-out mean is ordered by the row's own regressor, and a flexible basis finds that.
FOLDS, FEWER_FOLDS = 30, 10


@dataclass(frozen=True, eq=False)
class Folds:
    """Folds that follow from the seed, and from a row's cluster or its place in the sample."""

    seed: int
    count: int
    of_cluster: Array | None

    @classmethod
    def of(cls, sample: Sample, seed: int, is_costly: bool) -> "Folds":
        count, units = FEWER_FOLDS if is_costly else FOLDS, sample.units[0]
        if sample.preview.clusters is None:
            return cls(seed, count, None)
        # Periods go in runs, since neighbours share their errors.
        runs = units if sample.errors.lags is None else min(units, count)
        fold = np.random.default_rng(seed).permutation(runs) % count
        return cls(seed, count, fold[np.arange(units) * runs // units])

    def by_row(self) -> "Folds":
        return replace(self, of_cluster=None)

    def __call__(self, rows: Rows) -> Array:
        if self.of_cluster is not None:
            return self.of_cluster[rows.clusters]
        return by_position(self.seed, self.count, rows)


def fold_grams(sample: Sample, columns: Columns, width: int, folds: Folds) -> Array:
    """Each fold's part of the weighted mean products of the columns."""
    # With wide columns, small chunks would cost more in Gram matrices than they save in rows.
    work, width = partial(_grams, columns, folds), min(4 * width, 512)
    return sample.total(work, "First stage", width) / sample.nobs


def _grams(columns: Columns, folds: Folds, rows: Rows) -> Array:
    fold = folds(rows)
    ordered = (columns(rows).T * np.sqrt(rows.weights)).take(np.argsort(fold, kind="stable"), 1)
    ends = np.cumsum(np.bincount(fold, minlength=folds.count))
    return np.array([block @ block.T for block in np.split(ordered, ends[:-1], axis=1)])
