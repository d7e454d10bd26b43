"""Lets the scores of a fit say how far the dependence between rows reaches."""

from functools import partial

import numpy as np

from pynpiv._frames.chunks import GroupSums
from pynpiv._inference.scores import Scores
from pynpiv._sample import Rows, Sample
from pynpiv._typing import Array


def with_reach_of(sample: Sample, scores: Scores, slopes: slice) -> Sample:
    """The sample with the reach that suits the scores. Only persistent `slopes` are warned of."""
    work = partial(_by_unit, scores.without_parents())
    by_unit, squares = sample.total(work, "Errors", scores.width)
    # Effects for the units leave the level's scores nothing but rounding error.
    seen = (by_unit.sums**2).sum(axis=0) > 1e-12 * squares
    is_slope = np.zeros(len(seen), bool)
    is_slope[slopes] = True
    return sample.with_reach(sample.errors.with_reach(by_unit.sums[:, seen], is_slope[seen]))


def _by_unit(scores: Scores, rows: Rows) -> tuple[GroupSums, Array]:
    values = scores.at(rows)
    return GroupSums.of(values, rows.ways[0]), (values**2).sum(axis=0)
