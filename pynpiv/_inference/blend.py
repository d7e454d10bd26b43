"""The one rule for a reported average: the method's estimate, blended with the reference's."""

import math
from typing import NamedTuple

import numpy as np

from pynpiv._bases.spline import Spline, mixed_breaks
from pynpiv._inference.estimate import Estimate, percentile_estimate, wald
from pynpiv._inference.means import Mean
from pynpiv._sample import Sample
from pynpiv._storage.records import record, stored
from pynpiv._typing import Array

#: Among so many segments of a regressor, rows count as crowded in one that is below the first share
#: of the mean width, and not at all above the second.
SEGMENTS = 16
SLIVER = 0.2, 0.4


@stored("Average")
class Average(NamedTuple):
    """A reported average, and the influence values whose mean is its error."""

    estimate: Estimate | None
    influence: Array | None = None
    #: The plotted curve's own average. None in a fit that was stored without it.
    of_curve: float | None = None
    #: The weight of the reference, from 0 to 1.
    weight: float = 0.0
    #: The degrees of freedom of its interval. None in a fit that was stored without them.
    dof: float | None = None


class Means(NamedTuple):
    """What the method and the reference each make of one average."""

    method: Mean
    #: The average of the reported curve, which may be constrained.
    plotted: float
    #: None if the method's estimate is to stand alone.
    reference: Mean | None = None
    #: The standard deviation of the bias that the reference's penalty may cause.
    bias: float = 0.0
    #: The correlation of the two estimates' errors.
    correlation: float = 0.0

    @property
    def variance_of_gap(self) -> float:
        """From uncorrected errors, so that `small_sample` never changes an estimate."""
        assert self.reference is not None
        se_a = self.method.uncorrected
        se_r = self.reference.uncorrected
        return se_a**2 + se_r**2 - 2 * self.correlation * se_a * se_r + self.bias**2


@record("Blend")
class AverageRule:
    """Blends the method's estimate a with the reference's r, whose penalty may cause a bias b.

    The estimate is a + w (r - a). Its variance is the mean squared error that it has if the
    reference is right with probability t, and the method otherwise:

        se^2 = (1 - t) [se_a^2 + w^2 (r - a)^2] + t [se_r^2 + b^2 + (1 - w)^2 (r - a)^2].

    The weight w grows with the gap r - a, and t is w or the estimand's unevenness, whichever is
    larger. With w = 0 and t = 1 this is the variance of the bias-aware band.
    """

    #: The reference's likely bias toward OLS, in standard errors.
    pull: float = 0.0
    #: How many times too small the variance of an average is, where the fit is linearised.
    nonlinearity: float = 1.0
    #: Whether the method takes its errors from the reference, so that w = 0 and t = 1.
    reference_gives_errors: bool = False

    def blend(self, means: Means, crowded: float, uneven: float, alpha: float) -> Average:
        """`uneven` is the estimand's unevenness, and `crowded` the share of rows that crowd."""
        means = self.allowing_for_linearisation(means)
        method = means.method
        if means.reference is None or method.se is None or not math.isfinite(method.estimate):
            estimate = _estimate(means, 0.0, method.estimate, method.se, alpha)
            return Average(estimate, method.influence, means.plotted, dof=method.dof)
        reference = means.reference
        assert reference.se is not None
        weight, trust = self._weight_and_trust(means, reference, crowded, uneven)
        gap = reference.estimate - method.estimate
        if_method_is_right = method.se**2 + (weight * gap) ** 2
        if_reference_is_right = reference.se**2 + means.bias**2 + ((1 - weight) * gap) ** 2
        se = math.sqrt((1 - trust) * if_method_is_right + trust * if_reference_is_right)
        estimate = _estimate(means, weight, method.estimate + weight * gap, se, alpha)
        influence = _influence(method, reference, weight, se)
        return Average(estimate, influence, means.plotted, weight, method.dof)

    def crowded_share(self, sample: Sample, column: int) -> float:
        """The share of the rows that lie in a sliver of a regressor's range: 0 if it is normal."""
        item = sample.regressors[column]
        rows = sample.subsample
        if item.is_category:
            return 0.0
        breaks = mixed_breaks(np.r_[rows.X[:, column], item.low, item.high], SEGMENTS)
        spline = Spline.on(column, 1, breaks)
        crowding = np.interp(np.diff(spline.breaks) * SEGMENTS, SLIVER, (1, 0))
        return float(np.average(crowding[spline.cells(rows.X)], weights=rows.weights))

    def allowing_for_linearisation(self, means: Means) -> Means:
        """The reference is linearised twice: in its fit, and in its scores."""
        method = means.method.inflated(math.sqrt(self.nonlinearity))
        reference = means.reference and means.reference.inflated(self.nonlinearity)
        return means._replace(method=method, reference=reference)

    def _weight_and_trust(
        self, means: Means, reference: Mean, crowded: float, uneven: float
    ) -> tuple[float, float]:
        if self.reference_gives_errors:
            return 0.0, 1.0
        gap = reference.estimate - means.method.estimate
        weight = reference_weight(gap, means.variance_of_gap, crowded)
        # A reference that leans toward OLS by more than its error is no judge.
        discount = 1 + self.pull**4
        return weight / discount, max(weight, uneven) / discount


def reference_weight(gap: float, variance: float, crowded: float) -> float:
    """Zero up to a gap of one standard deviation, and one from a gap of two.

    Where rows crowd, a bias too small to show in the gap is likely, so it starts with their share.
    """
    if not variance > 0:
        return 0.0
    by_gap = float(np.clip(abs(gap) / math.sqrt(variance) - 1, 0, 1))
    return by_gap + (1 - by_gap) * crowded


def _estimate(
    means: Means, weight: float, centre: float, se: float | None, alpha: float
) -> Estimate:
    method = means.method
    if method.draws is None:
        by_constraint = (1 - weight) * (means.plotted - method.of_curve)
        return wald(centre + by_constraint, se, alpha, method.dof, centre)
    stretch = se / method.se if se and method.se else 1.0
    return percentile_estimate(centre, centre + stretch * (method.draws - method.estimate), alpha)


def _influence(method: Mean, reference: Mean, weight: float, se: float) -> Array | None:
    """The blend of the rows' influences, stretched to give the reported error."""
    if method.influence is None or reference.influence is None:
        return None
    blended = (1 - weight) * method.influence + weight * reference.influence
    if not (method.se and blended.any()):
        return blended
    return blended * (se / method.se) * np.linalg.norm(method.influence) / np.linalg.norm(blended)
