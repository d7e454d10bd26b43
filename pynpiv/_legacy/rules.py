"""Rules as they were when the fits that use them were stored. These copies must never change."""

import math

import numpy as np

from pynpiv._bases.spline import Spline, mixed_breaks
from pynpiv._inference.blend import AverageRule, Means
from pynpiv._inference.means import Mean
from pynpiv._sample import Sample
from pynpiv._storage.records import record


def crowded_share_in_1_3(sample: Sample, column: int) -> float:
    """The share of the rows that lie in a sliver of a regressor's range."""
    item = sample.regressors[column]
    rows = sample.subsample
    if item.is_category:
        return 0.0
    spline = Spline.on(column, 1, mixed_breaks(np.r_[rows.X[:, column], item.low, item.high], 16))
    crowding = np.interp(np.diff(spline.breaks) * 16, (0.2, 0.4), (1, 0))
    return float(np.average(crowding[spline.cells(rows.X)], weights=rows.weights))


def reference_weight_in_1_3(gap: float, variance: float, crowded: float) -> float:
    """The crowded share up to a gap of one standard deviation, and one from a gap of two."""
    by_gap = float(np.clip(abs(gap) / math.sqrt(max(variance, 1e-300)) - 1, 0, 1))
    return by_gap + (1 - by_gap) * crowded


@record("AverageRule")
class AverageRuleOf13(AverageRule):
    """In version 1.3 the reference's pull toward OLS also counted in the variance of the gap."""

    def crowded_share(self, sample: Sample, column: int) -> float:
        return crowded_share_in_1_3(sample, column)

    def _weight_and_trust(
        self, means: Means, reference: Mean, crowded: float, uneven: float
    ) -> tuple[float, float]:
        if self.reference_gives_errors:
            return 0.0, 1.0
        variance = means.variance_of_gap + (self.pull * reference.uncorrected) ** 2
        gap = reference.estimate - means.method.estimate
        weight = reference_weight_in_1_3(gap, variance, crowded) if variance > 0 else 0.0
        discount = 1 + self.pull**4
        return weight / discount, max(weight, uneven) / discount
