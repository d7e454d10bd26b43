"""Sigma(W), the conditional variance by which the efficient estimators weigh the rows."""

import math
from typing import NamedTuple

from pynpiv._methods.average_derivative.problem import AverageProblem
from pynpiv._tuning.variance import floored, nearest_variance, neighbour_variance
from pynpiv._typing import Array

#: The neighbours that Chen, Chen and Tamer take in the criterion.
PUBLISHED_NEIGHBOURS = 5


class ConditionalVariance(NamedTuple):
    #: The options `variance` and `neighbours`.
    method: str
    neighbours: int | None
    is_published: bool

    @property
    def fixed_neighbours(self) -> int | None:
        """The neighbours in the criterion, unless they follow from the rows or there are none."""
        is_fixed = self.is_published and self.method == "neighbours"
        return self.neighbours or (PUBLISHED_NEIGHBOURS if is_fixed else None)

    def __call__(self, problem: AverageProblem, u: Array) -> Array:
        """The variance in the criterion, from the residuals of the unweighted fit."""
        return self._estimated(problem, u, PUBLISHED_NEIGHBOURS)

    def in_the_score(self, problem: AverageProblem, u: Array) -> Array:
        return self._estimated(problem, u, neighbours_in_the_score(problem.n))

    def _estimated(self, problem: AverageProblem, u: Array, published: int) -> Array:
        if self.method == "projection":
            return floored(problem.project(u**2), u, problem.w)
        if self.is_published:
            return nearest_variance(problem.W, u, problem.w, self.neighbours or published)
        return neighbour_variance(problem.W, u, problem.w, self.neighbours)


def neighbours_in_the_score(n: int) -> int:
    """The power of n that passes through the paper's 50 at 1,000 rows and 100 at 5,000."""
    return round(50 * (n / 1000) ** math.log(2, 5))
