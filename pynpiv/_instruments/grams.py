"""The first stage's one pass over the data: a Gram matrix for each fold."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pynpiv._dependence.base import at_random
from pynpiv._sample import Rows, Sample
from pynpiv._sample.partial import Columns
from pynpiv._tuning.folds import by_position
from pynpiv._typing import Array

WAYS = ("clusters", "second")


@dataclass(frozen=True, eq=False)
class Folds:
    """Folds that follow from the seed, and from a row's unit or its place in the sample."""

    seed: int
    count: int
    #: The member of `Rows` that holds the units which stay whole, and each unit's fold.
    unit: str | None = None
    of_unit: Array | None = None

    @classmethod
    def of(cls, sample: Sample, seed: int, count: int, unit: str) -> "Folds":
        if unit == "groups":
            return cls(seed, count, unit, at_random(sample.ngroups, count, seed))
        return cls(
            seed, count, unit, sample.errors.fold_of_each_unit(WAYS.index(unit), count, seed)
        )

    def __call__(self, rows: Rows) -> Array:
        if self.unit and self.of_unit is not None:
            return self.of_unit[getattr(rows, self.unit)]
        return by_position(self.seed, self.count, rows)


def units_to_keep_whole(sample: Sample) -> list[str]:
    """The members of `Rows` whose units share their errors, the most important first.

    Taking out a unit's mean spreads each row's error over the unit's few others.
    """
    ways = list(WAYS[: len(sample.preview.ways)])
    return ["groups", *ways] if sample.ngroups and not sample.groups_are_clustered else ways


def fold_grams(sample: Sample, columns: Columns, width: int, folds: Folds) -> Array:
    """Each fold's part of the weighted mean products of the columns."""
    # With wide columns, small chunks would cost more in Gram matrices than they save in rows.
    work, width = partial(_grams, columns, folds), min(4 * width, 512)
    return sample.total(work, "First stage", width) / sample.nobs


def _grams(columns: Columns, folds: Folds, rows: Rows) -> Array:
    fold = folds(rows)
    ordered = rows.weighted(columns(rows), 0.5).T.take(np.argsort(fold, kind="stable"), 1)
    ends = np.cumsum(np.bincount(fold, minlength=folds.count))
    return np.array([block @ block.T for block in np.split(ordered, ends[:-1], axis=1)])
