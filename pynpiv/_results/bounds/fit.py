"""What `bounds` hands to `BoundsResult`."""

import math
from functools import cached_property

import numpy as np

from pynpiv._inference.estimate import Estimate
from pynpiv._instruments.diagnostics import Diagnostics
from pynpiv._results.bounds.programme import SIDES, Unrejected, WhitenedMoments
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
        """The ends for h(x) less the mean of h, with a row for each x."""
        return np.column_stack([self._edge(self._outward(x, side), side) for side in SIDES])

    def contrast(self, new: Array, base: Array) -> Array:
        """The ends for h(new) - h(base), with a row for each pair."""
        ends = []
        for side in SIDES:
            first, second = self._outward(new, side), self._outward(base, -side)
            # Within one piece, those can cross although the points' order is known.
            is_crossed = (new == base) | ((first - second) * (new - base) < 0)
            second = np.where(is_crossed, first, second)
            ends.append(self.kept.ends(self.line.ramps(first) - self.line.ramps(second), side))
        return np.column_stack(ends)

    def _edge(self, x: Array, side: int) -> Array:
        """Between knots the upper edge is convex and the lower concave, so chords hold them."""
        points = np.unique(x[~np.isnan(x)])
        if len(points) <= MOST_POINTS:
            return self.kept.ends(self.line.ramps(x) - self.of_mean, side)
        points = np.union1d(self.line.knots, points[[0, -1]])
        return np.interp(x, points, self.kept.ends(self.line.ramps(points) - self.of_mean, side))

    def _outward(self, x: Array, side: int) -> Array:
        """Where to read the broken line for the least or the greatest value of h(x).

        A curve that is only monotone may jump anywhere in a piece, so that is at one of its knots.
        """
        shape = self.shape
        if not shape.monotone or shape.convexity or math.isfinite(shape.gap):
            return x
        knots = self.line.knots
        if side == shape.monotone:
            return np.maximum(x, knots[np.searchsorted(knots, x).clip(max=len(knots) - 1)])
        return np.minimum(x, knots[(np.searchsorted(knots, x, "right") - 1).clip(0)])
