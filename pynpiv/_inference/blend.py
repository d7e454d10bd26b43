"""The one rule for a reported average: the method's own, blended with the reference's."""

import math
from typing import Any, NamedTuple

import numpy as np

from pynpiv._inference.estimate import Estimate, percentile_estimate, wald
from pynpiv._inference.means import Mean
from pynpiv._sample import Sample
from pynpiv._storage.records import stored
from pynpiv._typing import Array


@stored("Average")
class Average(NamedTuple):
    """A reported average, and the influence values whose mean is its error."""

    estimate: Estimate | None
    influence: Array | None = None
    #: The plotted curve's own average. None in a fit that was stored without it.
    of_curve: float | None = None
    #: The weight of the reference, from 0 to 1.
    weight: float = 0.0


class ReferenceMean(NamedTuple):
    """The reference's estimate of an average, and how far it may be off besides its noise."""

    mean: Mean
    #: The standard deviation of its penalty's bias.
    bias: float
    #: Its likely bias toward OLS, in standard errors.
    pull: float
    #: The share of the rows that crowd too closely for a curve tuned over the whole range.
    crowded: float
    #: For an average step, the largest share of the rows at one value. One step then decides much
    #: of it, and a kink there would not show in the gap.
    heaped: float = 0.0


def blend(
    sample: Sample, own: Mean, finer: ReferenceMean | None, plotted: float, alpha: float
) -> Average:
    """The average to report. `plotted` is that of the reported curve, which may be constrained."""
    w = 0.0 if finer is None else _weight(sample, own, finer)
    centre = own.estimate
    se = own.se
    influence = own.influence
    if finer and (w or finer.heaped) and own.se is not None and influence is not None:
        other = finer.mean
        gap = finer.mean.estimate - own.estimate
        assert other.se is not None and other.influence is not None
        centre += w * gap
        # The variance of a mixture of the two.
        se = math.sqrt((1 - w) * own.se**2 + w * (other.se**2 + finer.bias**2 + (1 - w) * gap**2))
        if finer.heaped:
            share = finer.heaped / (1 + finer.pull**4)
            finest = other.se**2 + finer.bias**2
            variance = (1 - share) * own.se**2 + share * (finest + ((1 - w) * gap) ** 2)
            se = max(se, math.sqrt(variance))
        mixed = (1 - w) * influence + w * other.influence
        size = np.linalg.norm(influence) * se / own.se if own.se else None
        influence = _scaled(mixed, np.linalg.norm(mixed), size)
    if own.draws is None:
        constraint = (1 - w) * (plotted - own.of_curve)
        estimate = wald(centre + constraint, se, alpha, own.dof, centre)
    else:
        draws = centre + _scaled(own.draws - own.estimate, own.se, se) if w else own.draws
        estimate = percentile_estimate(centre, draws, alpha)
    if influence is not None and sample.in_memory:
        return Average(estimate, influence - sample.rows.weights * influence.mean(), plotted, w)
    return Average(estimate, None, plotted, w)


def _weight(sample: Sample, own: Mean, finer: ReferenceMean) -> float:
    other = finer.mean
    if own.influence is None or other.influence is None:
        return 0.0
    a, b = (sample.subsampled(values) for values in (own.influence, other.influence))
    correlation = a @ b / max(math.sqrt(a @ a) * math.sqrt(b @ b), np.finfo(float).tiny)
    # Uncorrected errors, so that `small_sample` never changes an estimate.
    s, t = own.uncorrected, other.uncorrected
    variance = s * s + t * t - 2 * correlation * s * t + finer.bias**2 + (finer.pull * t) ** 2
    if not variance > 0:
        return 0.0
    # A reference that leans toward OLS by more than its error is no judge.
    gap = other.estimate - own.estimate
    return reference_weight(gap, variance, finer.crowded) / (1 + finer.pull**4)


def reference_weight(gap: float, variance: float, crowded: float) -> float:
    """None up to a gap of one standard deviation, and all from two.

    Where rows crowd, a bias too small to show in the gap is likely, so it starts with their share.
    """
    by_gap = float(np.clip(abs(gap) / math.sqrt(max(variance, 1e-300)) - 1, 0, 1))
    return by_gap + (1 - by_gap) * crowded


def _scaled(values: Array, old: Any, new: Any) -> Array:
    return values * (new / old) if old and new else values
