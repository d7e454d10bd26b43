"""Rows that each stand for several. They are repeated, so that no estimator need know of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pynpiv._errors import DataError
from pynpiv._frames.columns import numbers
from pynpiv._frames.containers import per_row
from pynpiv._typing import Array

#: The most rows that a frame in memory, or one partition, may stand for.
MAX_ROWS = 20_000_000


@dataclass(frozen=True, eq=False)
class Repeats:
    frame: pd.DataFrame
    #: For each repeated row: its position in the frame, and that row's frequency. A row whose
    #: frequency is missing occurs once, so that it is dropped as any incomplete row is.
    positions: Array
    frequencies: Array

    @classmethod
    def of(cls, frequency: Any, frame: pd.DataFrame) -> "Repeats":
        given = numbers("frequency", per_row("frequency", frequency, frame))
        counts = np.where(np.isnan(given), 1.0, given)
        is_count = np.isfinite(counts) & (counts >= 0) & np.isclose(counts, np.rint(counts), 1e-12)
        if not is_count.all():
            raise DataError(
                f"frequency holds {counts[is_count.argmin()]:g}, but it counts the rows that each "
                "row stands for, so it must be a whole number from 0 up. Pass sampling weights as "
                "weights."
            )
        if (total := counts.sum()) > MAX_ROWS:
            raise DataError(
                f"frequency stands for {total:,.0f} rows, and the limit is {MAX_ROWS:,} in memory "
                "or in one partition. Pass the data as a Dask DataFrame with more partitions."
            )
        positions = np.repeat(np.arange(len(frame)), np.rint(counts).astype(np.intp))
        return cls(frame, positions, np.rint(given)[positions])

    def of_argument(self, argument: str, value: Any) -> Any:
        """An argument with a value for each row, repeated. A column's name stays as it is."""
        if value is None or isinstance(value, str):
            return value
        return per_row(argument, value, self.frame).array[self.positions]

    def successes(self, name: str, shares: Any, keep: Array) -> Any:
        """The kept rows' outcomes, with each share spelled out as so many ones and zeros."""
        if (
            not isinstance(shares, np.ndarray)
            or shares.ndim > 1
            or not ((shares >= 0) & (shares <= 1)).all()
        ):
            return shares  # the family will refuse it
        trials = self.frequencies[keep]
        counts = np.rint(shares * trials)
        if (is_fraction := np.abs(counts / trials - shares) > 1e-6).any():
            k = is_fraction.argmax()
            raise DataError(
                f'Under family="binomial", frequency counts trials. But {name!r} is {shares[k]:g} '
                f"of {trials[k]:,.0f} trials in some row, which is no whole number of successes. "
                "Compute the share from the counts, as in I(successes / trials)."
            )
        rank = np.arange(len(self.positions)) - np.searchsorted(self.positions, self.positions)
        return 1.0 * (rank[keep] < counts)
