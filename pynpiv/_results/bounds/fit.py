"""What `bounds` hands to `BoundsResult`."""

import math
from functools import cached_property

import numpy as np

from pynpiv._inference.estimate import Estimate
from pynpiv._instruments.diagnostics import Diagnostics
from pynpiv._results.bounds.programme import Unrejected, WhitenedMoments
from pynpiv._results.bounds.shape import BrokenLine, StatedShape
from pynpiv._storage.records import record
from pynpiv._typing import Array

METHOD = "Bounds under a stated shape"
AVERAGES = "Average slope", "Best line"
#: With more distinct points than this, the band is solved for at the knots and joined up.
MOST_POINTS = 200


@record("BoundsFit", eq=False)
class BoundsFit:
    line: BrokenLine
    shape: StatedShape
    moments: WhitenedMoments
    #: What multiplies the slopes in the mean of h, and in each of the `AVERAGES`.
    of_mean: Array
    of_averages: Array
    #: For each of those averages: its interval's two ends, and its breakdown value.
    effects: Array
    rejected: bool
    alpha: float
    #: The degrees of freedom of the first moment's critical value.
    dof: float
    diagnostics: Diagnostics
    notes: tuple[str, ...]
    #: As in a curve's `Report`.
    steps: tuple[str, ...]
    software: str

    @property
    def title(self) -> str:
        return METHOD

    @cached_property
    def kept(self) -> Unrejected:
        return Unrejected(self.moments, self.shape)

    @property
    def mean_of_regressor(self) -> float:
        return float(self.line.knots[0] + self.of_mean.sum())

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The averages' intervals, which have no point estimate and no standard error."""
        return {
            name: Estimate(math.nan, None, lower, upper, None, self.alpha)
            for name, (lower, upper, _) in zip(AVERAGES, self.effects.tolist(), strict=True)
        }

    def band(self, x: Array) -> Array:
        """The ends for h(x) less the mean of h, with a row for each x.

        Between two knots the upper end is convex and the lower one concave, so a band that is
        joined up holds the exact one.
        """
        points = np.unique(x[~np.isnan(x)])
        if not len(points):
            return np.full((len(x), 2), np.nan)
        if len(points) > MOST_POINTS:
            points = np.union1d(self.line.knots, points[[0, -1]])
        ends = self.kept.intervals(self.line.ramps(points) - self.of_mean)
        band = np.column_stack([np.interp(x, points, end) for end in ends.T])
        return np.where(np.isnan(x)[:, None], np.nan, band)
