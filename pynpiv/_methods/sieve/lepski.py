"""Steps 2 to 4 of the choice of J: the coarsest level that no finer one contradicts."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pynpiv._inference.bands import Process, largest_absolute, quantile
from pynpiv._typing import Array

TOLERANCE = 1.1


@dataclass(frozen=True)
class LevelComparison:
    theta: float
    #: For each level, its largest studentised contrast with a finer one; NaN for the last.
    contrasts: tuple[float, ...]

    @property
    def first_accepted(self) -> int:
        return next(k for k, Z in enumerate(self.contrasts) if not TOLERANCE * self.theta < Z)


def compare_levels(
    processes: Sequence[Process], V: Array, where: list[slice], grid: Array, J_max: int, sd: float
) -> LevelComparison:
    """`V[where[l], where[k]]` is the covariance of levels l and k, and `sd` is the outcome's."""
    if len(processes) == 1:
        return LevelComparison(0.0, (math.nan,))
    psi = [item.curve.basis.matrix(grid).toarray() for item in processes]
    stacked = [item.stacked for item in processes]

    def moment(j: int, k: int) -> Array:
        return np.einsum("ij,ij->i", psi[j] @ V[where[j], where[k]], psi[k])

    variances = [moment(k, k) for k in range(len(psi))]
    largest = np.zeros((len(psi) - 1, stacked[0].shape[1]))
    for j, k in itertools.combinations(range(len(psi)), 2):
        both = variances[j] + variances[k]
        # Below these floors a variance is rounding error, from cancellation or an exact fit.
        floor = np.maximum(1e-10 * both, (1e-9 * sd) ** 2)
        se = np.sqrt(np.maximum(both - 2 * moment(j, k), floor))
        loadings = np.hstack([psi[j], -psi[k]]) / se[:, None]
        contrast = largest_absolute(loadings, np.vstack([stacked[j], stacked[k]]))
        largest[j] = np.maximum(largest[j], contrast)
    level = 1 - min(0.5, math.sqrt(math.log(J_max) / J_max))
    theta = quantile(largest[:, 1:].max(axis=0), level)
    return LevelComparison(theta, (*largest[:, 0].tolist(), math.nan))
