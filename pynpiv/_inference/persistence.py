"""The default lag of HAC errors, from how long the scores of a fit stay correlated."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pynpiv._call import warn
from pynpiv._frames.chunks import GroupSums
from pynpiv._inference.scores import Scores
from pynpiv._sample import Rows, Sample
from pynpiv._sample.grouping import FEW_CLUSTERS
from pynpiv._typing import Array

#: The lags span at most this share of the periods.
LONGEST = 1 / 3


def with_default_lags(sample: Sample, scores: Scores, slopes: slice) -> Sample:
    """The sample with lags for the most persistent of the scores.

    Bartlett's weights miss a share m / L of the variance, where m is twice the mean lag of the
    autocorrelations, and its estimate has a variance of about L / T. So L is the root of m T.
    The `slopes` are the scores whose persistence is warned of.
    """
    assert sample.errors.lags is not None
    sums = sample.total(partial(_by_period, scores.without_parents()), "Errors", scores.width)
    T = sample.units[0]
    series = sums[0].sums
    # Effects of time leave the level's scores nothing but rounding error.
    seen = (series**2).sum(axis=0) > 1e-12 * sums[1]
    pairs = zip(series.T, seen, strict=True)
    ratio, reach = np.array(
        [_persistence(one_series) if ok else (1, 0) for one_series, ok in pairs]
    ).T
    lags = max(int(min(math.sqrt(reach.max() * T), LONGEST * T - 1)), sample.errors.lags)
    if (independent := T / ratio[slopes].max(initial=1)) < FEW_CLUSTERS <= T:
        warn(
            f"The series are so persistent that the {T:,} periods count as about "
            f"{independent:.0f} independent ones. Below about {FEW_CLUSTERS}, errors and bands can "
            "be too narrow. If they trend or wander, fit their differences."
        )
    return replace(sample, errors=replace(sample.errors, lags=lags))


def _by_period(scores: Scores, rows: Rows) -> tuple[GroupSums, Array]:
    values = scores.at(rows)
    return GroupSums.of(values, rows.ways[0]), (values**2).sum(axis=0)


def _persistence(series: Array) -> tuple[float, float]:
    """The long-run variance over the variance, and m. As Geyer does, it stops at the first dip."""
    power = np.abs(np.fft.rfft(series - series.mean(), 2 * len(series))) ** 2
    covariances = np.fft.irfft(power)[: len(series)]
    positive = covariances[: np.argmax(covariances <= 0)]
    if not len(positive):
        return 1.0, 0.0
    ratio = 2 * positive.sum() / positive[0] - 1
    return ratio, 2 * (np.arange(len(positive)) @ positive) / positive[0] / ratio
