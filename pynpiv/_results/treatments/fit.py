"""What `marginal_treatment_effect` hands to `TreatmentResult`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pynpiv._bases.curves import Curve, LinearCurve
from pynpiv._call import warn
from pynpiv._errors import DataError, ExtrapolationWarning
from pynpiv._frames.containers import as_pandas, is_frame
from pynpiv._inference.blend import Means
from pynpiv._inference.estimate import Estimate, wald
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.diagnostics import Diagnostics
from pynpiv._results.curves.fit import AS_PUBLISHED
from pynpiv._results.evaluator import Evaluator
from pynpiv._results.powers import Powers, powers_of
from pynpiv._results.treatments.gains import Gains, PropensityShift
from pynpiv._sample import Points, Rows, Sample
from pynpiv._storage.records import record
from pynpiv._typing import Array

MARGIN = "Margin reached"
METHOD = "Marginal treatment effect"
#: The resistances at which the curve is reported, if the caller gives none.
GRID_POINTS = 101


@record("Reach", eq=False)
class MarginReached:
    #: The ends of the central propensities, and the share of the rows that lie between them.
    low: float
    high: float
    share: float
    #: The mean propensity if everyone had the instruments at either end of that central share.
    least: float
    most: float
    #: For the untreated and the treated, the share of all rows in each of some even bins.
    histogram: Array

    def shares_outside(self, sample: Sample, moves: Sequence[PropensityShift]) -> Array:
        """For each move, the share of the people moved whose resistance is beyond the ends."""
        inside, total = sample.total(partial(self._moved, moves), "Averaging", 4).T
        return (1 - inside / total).clip(0, 1)

    def _moved(self, moves: Sequence[PropensityShift], rows: Rows) -> Array:
        sums = []
        for move in moves:
            ends = move.a.at(rows), move.b.at(rows)
            a, b = (end.clip(self.low, self.high) for end in ends)
            sums.append([(rows.weights * np.abs(gap)).sum() for gap in (b - a, ends[1] - ends[0])])
        return np.array(sums)


@record("TreatmentFit", eq=False)
class TreatmentFit:
    #: That of the curve at the controls' means, whose one argument is the resistance.
    evaluator: Evaluator
    gains: Gains
    #: By the names in `effects`: each average, and the share of it that is beyond the reach.
    averages: dict[str, Estimate]
    extrapolated: dict[str, float]
    reach: MarginReached
    #: Each row's propensity, and the controls' part of its index. None on Dask.
    p: Array | None
    q: Array | None
    #: The test of a constant effect, or why there is none.
    test: ShapeTest | str
    diagnostics: Diagnostics
    tuning: Any
    notes: tuple[str, ...] = ()
    #: As in a curve's `Report`.
    steps: tuple[str, ...] = ()
    software: str = ""

    @property
    def is_published(self) -> bool:
        return self.tuning.approach is not None

    @property
    def title(self) -> str:
        return METHOD + AS_PUBLISHED * self.is_published

    @property
    def powers(self) -> Powers | None:
        """The coefficients of the powers of u, if the curve is a polynomial."""
        degree = 1 if self.tuning.shape == "linear" else self.tuning.degree
        return None if degree is None else powers_of(self.evaluator, degree, 0.0, 1.0)

    def estimates(self, alpha: float | None = None) -> dict[str, Estimate]:
        """The averages, with intervals at the fit's own level or at another."""
        alpha = alpha or self.evaluator.alpha
        dof = self.evaluator.dof
        return {k: wald(item.estimate, item.se, alpha, dof) for k, item in self.averages.items()}


@dataclass(frozen=True, eq=False)
class AtResistances:
    """The family of the curve's values at some resistances, one to a row."""

    u: Array

    def values(self, curve: Curve) -> Array:
        return curve.values(self.u)

    def gradients(self, curve: LinearCurve, members: Array) -> Array:
        return curve.basis.matrix(self.u[members]).toarray()


def reported(sample: Sample, evaluator: Evaluator, move: PropensityShift, means: Means) -> Estimate:
    estimate = evaluator.average(sample, move, means).estimate
    assert estimate is not None
    return estimate


def resistances(reach: MarginReached, newdata: Any) -> Points:
    """The points that the caller gave, or a grid over the reach."""
    if newdata is None:
        grid = np.linspace(reach.low, reach.high, GRID_POINTS)[:, None]
        return Points(grid, pd.RangeIndex(GRID_POINTS), is_default=True)
    frame = as_pandas(newdata, "newdata") if is_frame(newdata) else None
    if frame is None or "u" not in frame.columns or not len(frame):
        raise DataError(
            'newdata gives the resistances at which to report the curve, as in {"u": [0.25, 0.5]}.'
        )
    u = pd.to_numeric(frame["u"], errors="coerce").to_numpy(float, copy=True)
    if not (is_valid := (u > 0) & (u < 1)).all():
        raise DataError(
            "A resistance is a number strictly between 0 and 1, but newdata has "
            f"u = {frame['u'].iloc[is_valid.argmin()]}."
        )
    occupied = np.flatnonzero(reach.histogram.sum(axis=0))
    low, high = (occupied[[0, -1]] + [0, 1]) / reach.histogram.shape[1]
    if count := int(np.count_nonzero((u < low) | (u > high))):
        warn(
            f"newdata has {count:,} value{'s' * (count > 1)} of u beyond the propensities that "
            f"occur, which lie within {low:.2f} to {high:.2f}. There the curve is extrapolated.",
            ExtrapolationWarning,
        )
    return Points(u[:, None], frame.index.copy())
