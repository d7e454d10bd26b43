"""Errors that are correlated within periods, and between periods that are near each other."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pynpiv._call import warn
from pynpiv._dependence.base import FEW_CLUSTERS, Errors, Summed, in_runs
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
        if (independent := T / ratios[warned_of].max(initial=1)) < FEW_CLUSTERS <= T:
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
    """The long-run variance over the variance, and m. As Geyer does, it stops at the first dip."""
    power = np.abs(np.fft.rfft(series - series.mean(), 2 * len(series))) ** 2
    covariances = np.fft.irfft(power)[: len(series)]
    positive = covariances[: np.argmax(covariances <= 0)]
    if not len(positive):
        return 1.0, 0.0
    ratio = 2 * positive.sum() / positive[0] - 1
    return ratio, 2 * (np.arange(len(positive)) @ positive) / positive[0] / ratio
