"""The default cutoff of spatial errors, from how far apart the scores stay correlated."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from pynpiv._dependence import sphere
from pynpiv._frames.chunks import GroupSums
from pynpiv._typing import Array

#: The correlations are measured between at most so many groups of neighbouring places.
MOST_GROUPS = 2048
#: The cutoff leaves at least so many independent areas, and at most so many.
FEWEST_AREAS = 3
MOST_AREAS = 200
#: A place's weights sum to at least this, as those of the shortest default lag about do.
LEAST_WEIGHT = 4
#: The cutoffs that are tried grow by this factor, and so many of them make one ring of distances.
GROWTH = 2 ** (1 / 8)
RING = 4


class ChosenCutoff(NamedTuple):
    cutoff_km: float
    #: For each of the scores, how many independent places all the places are worth.
    independent: Array


def reach_of(points: Array, sums: Array) -> ChosenCutoff:
    """The cutoff for the most persistent of some scores, whose `sums` have a row for each place.

    Bartlett's weights miss a share m / c of the variance, where c is the cutoff and m the mean
    distance between places, weighted by their covariance. The variance's estimate has a relative
    variance of about 1 / B, where B = n^2 / sum_gh K_gh counts the independent areas. So c is the
    shortest cutoff with m / c <= 1 / B. On a line that is the rule for the default lag.
    """
    nplaces = len(points)
    by_place = (sums**2).sum(axis=0)
    if nplaces > MOST_GROUPS:
        groups = sphere.ranks_by_place(points) * MOST_GROUPS // nplaces
        points = sphere.centres(points, groups)
        sums = GroupSums.of(sums, groups).sums
    n = len(points)
    distances = sphere.kilometres(pdist(points)).clip(1e-3)
    # Each pair is counted at the first cutoff that is beyond it.
    steps = (np.log(distances / distances.min()) / np.log(GROWTH)).astype(np.intp)
    cutoffs = distances.min() * GROWTH ** np.arange(1, steps.max() + 2)
    within = np.cumsum(np.bincount(steps)) - np.cumsum(np.bincount(steps, distances)) / cutoffs
    areas = n**2 / (n + 2 * within)
    longest = max(int(np.sum(areas >= FEWEST_AREAS)) - 1, 0)
    shortest = min(int(np.sum(areas > min(MOST_AREAS, n / LEAST_WEIGHT))), longest)
    rings = (np.arange(len(cutoffs)) - shortest + RING - 1).clip(0) // RING
    variances = []
    mean_distances = [0.0]
    i, j = np.triu_indices(n, 1)
    for scores in sums.T.copy():
        products = 2 * scores[i] * scores[j]
        by_ring = np.bincount(rings, np.bincount(steps, products))
        times_distance = np.bincount(rings, np.bincount(steps, products * distances))
        before_a_dip = np.logical_and.accumulate(by_ring > 0)
        variances.append(scores @ scores + by_ring[before_a_dip].sum())
        mean_distances.append(times_distance[before_a_dip].sum() / variances[-1])
    too_short = np.flatnonzero(max(mean_distances) / cutoffs > 1 / areas)
    chosen = np.clip(too_short.max(initial=-1) + 1, shortest, longest)
    return ChosenCutoff(float(f"{cutoffs[chosen]:.2g}"), nplaces * by_place / variances)
