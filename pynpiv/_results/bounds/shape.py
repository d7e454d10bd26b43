"""The broken line that stands for h, and the shape that the user states for it."""

import math

import numpy as np

from pynpiv._inference.estimands import Estimand
from pynpiv._references import listed
from pynpiv._results.tables.text import number
from pynpiv._sample import Rows
from pynpiv._storage.records import record
from pynpiv._typing import Array


@record("BrokenLine", eq=False)
class BrokenLine:
    """A curve that is straight between its knots. Its unknowns are its slopes s, one to a piece.

    The knots span the data. A ray on either side is a piece too, of which only the shape is known.
    """

    knots: Array

    @property
    def size(self) -> int:
        return len(self.knots) + 1

    def ramps(self, x: Array) -> Array:
        """How much of each piece lies between the first knot and x, so that h(x) = ramps(x) @ s."""
        starts = np.append(self.knots[0], self.knots)
        least = np.append(-math.inf, np.zeros(len(self.knots)))
        most = np.r_[0.0, np.diff(self.knots), math.inf]
        return np.clip(x - starts[:, None], least[:, None], most[:, None]).T

    def sums_of_ramps(self, x: Array, weights: Array) -> Array:
        """`weights @ ramps(x)`, for a matrix of weights with a column for each x."""
        piece = np.searchsorted(self.knots, x, "right")
        into_piece = x - np.append(self.knots[0], self.knots)[piece]
        lengths = np.r_[0.0, np.diff(self.knots), 0.0]
        sums = []
        for row in weights:
            beyond = row.sum() - np.bincount(piece, row, self.size).cumsum()
            sums.append(lengths * beyond + np.bincount(piece, row * into_piece, self.size))
        return np.array(sums)

    def sum_of(self, estimand: Estimand, rows: Rows) -> Array:
        """What multiplies s in the rows' sum of an average. At a knot, the slope is the next."""
        total = np.zeros(self.size)
        for weights, points, derivative in estimand.terms(rows):
            x = points[:, 0]
            if derivative is None:
                total += self.sums_of_ramps(x, weights[None])[0]
            else:
                rounding = 1e-9 * np.diff(self.knots).min()
                piece = np.searchsorted(self.knots[:-1], x + rounding, "right")
                total += np.bincount(piece, weights, self.size)
        return total


@record("StatedShape")
class StatedShape:
    #: 1 if h rises, -1 if it falls, and 0 if neither is assumed.
    monotone: int
    #: 1 if h is convex, -1 if it is concave, and 0 if neither is assumed.
    convexity: int
    #: The most by which two slopes may differ.
    gap: float

    def generators(self, size: int) -> Array:
        """G such that the slopes of this shape are s = G (a, t) for some t >= 0.

        The slope nearest to breaking monotonicity is a. If h is concave or convex, each t is a
        change of slope at a knot. Otherwise it is how far one piece's slope lies from a.
        """
        direction = self.monotone or 1
        by_curvature = {0: np.eye(size), 1: np.tri(size, k=-1), -1: np.tri(size, k=-1).T}
        return direction * np.column_stack(
            [np.ones(size), by_curvature[direction * self.convexity]]
        )

    @property
    def adjectives(self) -> list[str]:
        words = {1: "increasing", -1: "decreasing"}, {1: "convex", -1: "concave"}
        signs = self.monotone, self.convexity
        return [by_sign[sign] for by_sign, sign in zip(words, signs, strict=True) if sign]

    @property
    def is_stated(self) -> bool:
        return bool(self.adjectives) or math.isfinite(self.gap)

    @property
    def label(self) -> str:
        """A few words, for a legend or a table."""
        gap = [f"slope gap {self.gap:.4g}"] * math.isfinite(self.gap)
        return ", ".join(self.adjectives + gap) or "any shape"

    def in_words(self, regressor: str) -> str:
        """A clause such as "h is increasing and concave in x"."""
        adjectives = self.adjectives + ["linear"] * (self.gap == 0)
        clauses = [f"h is {listed(adjectives)} in {regressor}"] * bool(adjectives)
        if 0 < self.gap < math.inf:
            slopes = "its slopes" if clauses else f"the slopes of h in {regressor}"
            clauses.append(f"no two of {slopes} differ by more than {number(self.gap)}")
        return ", and ".join(clauses) or "h may have any shape"
