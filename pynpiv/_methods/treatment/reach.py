"""Which resistances the data reach, and a warning where the controls leave nothing to reach."""

from functools import partial

import numpy as np

from pynpiv._call import warn
from pynpiv._errors import ExtrapolationWarning
from pynpiv._methods.treatment.index import Index
from pynpiv._results.questions import TRIM
from pynpiv._results.treatment_fit import Reach
from pynpiv._sample import Columns, Rows, Sample
from pynpiv._typing import Array

#: The bins of the propensities' histogram, over (0, 1).
BINS = 50
#: A treatment is certain if its propensity stays this near 0 or 1 whatever the instruments are.
CERTAIN = 1e-3
#: That is warned of if it holds for this share of the rows.
WARNED_SHARE = 0.005


def reach_of(sample: Sample, index: Index, rest: Array, p: Columns) -> Reach:
    """`rest` is the controls' part of the index in the subsample, and p the propensity."""
    rows = sample.subsample
    low, high = _central(p(rows), rows.weights)
    shifts = index(rows) - rest
    probability = index.link.probability
    least, most = (
        float(np.average(probability(rest + end), weights=rows.weights))
        for end in _central(shifts, rows.weights)
    )
    is_never = probability(rest + shifts.max()) < CERTAIN
    is_always = probability(rest + shifts.min()) > 1 - CERTAIN
    _warn_of_certainty(sample, is_never | is_always)
    counts = sample.total(partial(_histogram, p), "Propensity", 4)
    return Reach(low, high, least, most, counts / sample.nobs)


def _central(values: Array, weights: Array) -> list[float]:
    """The weighted quantiles that leave out `TRIM` at each end."""
    order = np.argsort(values)
    shares = np.cumsum(weights[order]) / weights.sum()
    return values[order[np.searchsorted(shares, [TRIM, 1 - TRIM])]].tolist()


def _histogram(p: Columns, rows: Rows) -> Array:
    cells = (p(rows) * BINS).astype(np.intp) + BINS * rows.X[:, 0].astype(np.intp)
    return np.bincount(cells, rows.weights, 2 * BINS).reshape(2, BINS)


def _warn_of_certainty(sample: Sample, is_certain: Array) -> None:
    rows = sample.subsample
    share = np.average(is_certain, weights=rows.weights)
    if share < WARNED_SHARE:
        return
    culprit = "The absorbed effects"
    if sample.control_names:
        controls = rows.controls @ np.linalg.inv(sample.control_whitener)
        sizes = np.maximum(controls.std(axis=0), np.finfo(float).tiny)
        gaps = np.abs(controls[is_certain]).mean(axis=0) / sizes
        culprit = f"The controls, above all {sample.control_names[gaps.argmax()]!r},"
        if sample.effect_names:
            culprit = culprit.replace("The controls", "The absorbed effects and the controls")
    warn(
        f"{culprit} put the propensity of {sample.regressors[0].name!r} at 0 or 1 for {share:.1%} "
        "of the rows, whatever the instruments are. Such rows are seen only treated or only "
        "untreated, so their effect is extrapolated from the others. Leave them out with subset=, "
        "or merge rare categories.",
        ExtrapolationWarning,
    )
