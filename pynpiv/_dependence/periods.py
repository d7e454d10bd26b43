"""Errors that are correlated within periods, and between periods that are near each other."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pynpiv import _references as works
from pynpiv._call import warn
from pynpiv._dependence.base import FEW_CLUSTERS, Errors, Summed, in_runs, is_persistent
from pynpiv._errors import DataError
from pynpiv._storage.records import record
from pynpiv._typing import Array

#: The default lags span at most this share of the periods.
LONGEST = 1 / 3


@record("Periods")
class Periods(Errors):
    """Newey-West and Driscoll-Kraay errors, with K_gh = max(1 - |g - h| / (L + 1), 0)."""

    #: L. Until the data have chosen it, the least that they may.
    lags: int = 0
    chooses_lags: bool = False

    kind = "HAC"
    noun = "period"
    argument = "hac"

    def with_lags(self, lags: int | None) -> "Periods":
        """The errors with the caller's lags, or else with the textbook's as the least."""
        if lags is None:
            least = math.floor(4 * (self.units[0] / 100) ** (2 / 9))
            return replace(self, lags=least, chooses_lags=True)
        return replace(self, lags=lags)

    def summed(self, shares: Sequence[Any]) -> Summed:
        """K_gh is the share of the windows of L + 1 periods around g that hold h too.

        So the covariance is the sum of the squares of the windows' sums, over L + 1.
        """
        width = self.lags + 1
        running = np.cumsum(np.pad(shares[0].sums, ((width, width - 1), (0, 0))), axis=0)
        windows = running[width:] - running[:-width]
        return Summed(windows.T @ windows / width)

    @property
    def chooses_reach(self) -> bool:
        return self.chooses_lags

    def with_reach(self, sums: Array, warned_of: Array) -> "Periods":
        """The lags for the most persistent of the scores.

        Bartlett's weights miss a share m / L of the variance, where m is twice the mean lag of the
        autocorrelations, and its estimate has a variance of about L / T. So L is the root of m T.
        """
        T = self.units[0]
        ratios, mean_lags = np.reshape([_persistence(series) for series in sums.T], (-1, 2)).T
        lags = int(min(math.sqrt(mean_lags.max(initial=0) * T), LONGEST * T - 1))
        independent = T / ratios[warned_of].max(initial=1)
        if is_persistent(independent, T):
            warn(
                f"The series are so persistent that the {T:,} periods count as about "
                f"{independent:.0f} independent ones. Below about {FEW_CLUSTERS}, errors and bands "
                "can be too narrow. If they trend or wander, fit their differences."
            )
        return replace(self, lags=max(lags, self.lags))

    @property
    def blocks(self) -> float:
        """How many times the chosen lags fit into the periods."""
        if self.chooses_lags and self.small_sample != "none":
            return max(self.units[0] / (self.lags + 1), 2)
        return math.inf

    def fold_of_each_unit(self, way: int, count: int, seed: int) -> Array:
        return in_runs(np.arange(self.units[0]), count, seed)

    @property
    def description(self) -> str:
        return f"HAC ({self.names[0]}; {self.units[0]:,} periods, {self.lags} lags)"

    @property
    def in_a_sentence(self) -> str:
        rule = " The lags follow this package's own rule." * self.chooses_lags
        return (
            f"Standard errors sum the scores within each {self.names[0]}, as in "
            f"{works.DRISCOLL_KRAAY}, and allow for {self.lags} lags with the weights of "
            f"{works.NEWEY_WEST}.{rule}"
        )

    @property
    def table_rows(self) -> dict[str, str]:
        return {"HAC lags": str(self.lags)}

    @property
    def for_maketables(self) -> dict[str, Any]:
        return {"vcov_type": "HAC"}

    def check(self) -> None:
        super().check()
        if self.lags >= self.units[0]:
            raise DataError(
                f"hac_lags is {self.lags}, and must be less than the {self.units[0]} periods."
            )


def _persistence(series: Array) -> tuple[float, float]:
    """The long-run variance over the variance, and m.

    As Geyer does, it counts the autocorrelations up to their first dip below zero. Beyond that it
    counts those that chance would not give, as a season's are. Among T independent periods, a t of
    sqrt(3 log T) at any lag has a chance of about 0.001.
    """
    T = len(series)
    centred = series - series.mean()
    covariances = _lagged_products(centred)
    if not covariances[0] > 0:
        return 1.0, 0.0
    correlations = covariances / covariances[0]
    is_early = np.arange(T) < np.argmax(covariances <= 0)
    # Bartlett's variance of a sample autocovariance, made robust to heavy tails.
    variances = _lagged_products(centred**2).clip(0) * (2 * (correlations[is_early] ** 2).sum() - 1)
    stands_out = covariances > np.sqrt(3 * math.log(T) * variances)
    stands_out[int(LONGEST * T) :] = False
    counted = correlations * (is_early | stands_out)
    ratio = 2 * counted.sum() - 1
    return ratio, 2 * (np.arange(T) @ counted) / ratio


def _lagged_products(series: Array) -> Array:
    """sum_t x_t x_(t + l), for each lag l."""
    power = np.abs(np.fft.rfft(series, 2 * len(series))) ** 2
    return np.fft.irfft(power)[: len(series)]
