"""Finds the levels of absorbed effects in which the outcome is always zero.

Under a log link such a level's effect would be minus infinity, and its rows tell nothing of h.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from pynpiv._linalg import slices
from pynpiv._sample.rows import Rows
from pynpiv._sample.sample import Sample
from pynpiv._typing import Array


def empty_levels(sample: Sample, labels: Sequence[pd.Index]) -> tuple[tuple[int, pd.Index], ...]:
    """The labels of such levels, with the position of each effect that has some."""
    if not sample.effect_names:
        return ()
    is_empty = sample.total(partial(_nonzero_rows, sum(sample.effect_sizes)), "Reading") == 0
    by_effect = (labels[k][is_empty[at]] for k, at in enumerate(slices(sample.effect_sizes)))
    return tuple((k, levels) for k, levels in enumerate(by_effect) if len(levels))


def _nonzero_rows(nlevels: int, rows: Rows) -> Array:
    assert rows.effects is not None
    return np.bincount(rows.effects[rows.y != 0].ravel(), minlength=nlevels)
