"""Which resistances the data reach, and a warning where the controls leave nothing to reach."""

from functools import partial

import numpy as np

from pynpiv._call import warn
from pynpiv._errors import ExtrapolationWarning, IdentificationError
from pynpiv._methods.treatment.index import Index
from pynpiv._results.questions import TRIM
from pynpiv._results.treatment_fit import Reach
from pynpiv._sample import Columns, Rows, Sample
from pynpiv._typing import Array

#: The bins of the propensities' histogram, over (0, 1).
BINS = 50
#: The tails are left out only if the other rows keep this share of the instruments' variance.
LEAST_KEPT = 0.1
#: A row's arm is certain if, whatever the instruments are, its chance of the other arm is below
#: this share of everyone's.
CERTAIN = 2e-3
#: That is warned of if it holds for this share of the rows.
WARNED_SHARE = 0.005


def reach_of(sample: Sample, index: Index, rest: Array, p: Columns) -> Reach:
    """`rest` is the controls' part of the index in the subsample, and p the propensity."""
    rows = sample.subsample
    shifts = index(rows) - rest
    # A rare instrument, such as a twin birth, would be trimmed away with the tails.
    kept = shifts.clip(*_quantiles(shifts, rows.weights, TRIM))
    trim = TRIM if kept.var() > LEAST_KEPT * shifts.var() else 0.0
    low, high = _quantiles(p(rows), rows.weights, trim)
    ends = _quantiles(shifts, rows.weights, trim)
    least, most = (index.link.probability(rest + end) for end in ends)
    if not high - low > 1e-9:
        raise IdentificationError(
            f"The instruments do not move the share with {sample.regressors[0].name!r} at all, so "
            "they identify no effect. Find stronger instruments."
        )
    share = np.average(rows.X[:, 0], weights=rows.weights)
    _warn_of_certainty(sample, (most < CERTAIN * share) | (1 - least < CERTAIN * (1 - share)))
    return Reach(
        low=low,
        high=high,
        share=1 - 2 * trim,
        least=float(np.average(least, weights=rows.weights)),
        most=float(np.average(most, weights=rows.weights)),
        histogram=sample.total(partial(_histogram, p), "Propensity", 4) / sample.nobs,
    )


def _quantiles(values: Array, weights: Array, trim: float) -> tuple[float, float]:
    """The weighted quantiles that leave out a share at each end."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    positions = np.searchsorted(cumulative, np.array([trim, 1 - trim]) * cumulative[-1])
    low, high = values[order[positions]].tolist()
    return low, high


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
        subject = "The absorbed effects and the controls" if sample.effect_names else "The controls"
        culprit = f"{subject}, above all {sample.control_names[gaps.argmax()]!r},"
    warn(
        f"{culprit} put the propensity of {sample.regressors[0].name!r} at 0 or 1 for {share:.1%} "
        "of the rows, whatever the instruments are. Such rows are seen only treated or only "
        "untreated, so their effect is extrapolated from the others. Leave them out with subset=, "
        "or merge rare categories.",
        ExtrapolationWarning,
    )
