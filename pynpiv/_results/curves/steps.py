"""The steps of a curve between the neighbouring values of a discrete regressor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pynpiv._bases.curves import Curve, LinearCurve
from pynpiv._results.evaluator import COLUMNS, Evaluator
from pynpiv._sample import Sample
from pynpiv._typing import Array


@dataclass(frozen=True, eq=False)
class Steps:
    """The family of h's slopes from each value to the next.

    Each step is averaged over the other regressors of the rows that it starts from.
    """

    column: int
    ends: Array
    #: For each step, the regressors of those rows and their shares of the weight.
    starts: list[tuple[Array, Array]]

    @classmethod
    def of(cls, sample: Sample, column: int) -> "Steps":
        rows = sample.subsample
        ends = np.array(sample.regressors[column].values)
        starts = []
        for value in ends[:-1]:
            starting = rows[rows.X[:, column] == value] if len(sample.regressors) > 1 else rows[:1]
            if not len(starting):  # a rare value may be missing from the subsample
                starting = rows
            starts.append((starting.X, starting.weights / starting.weights.sum()))
        return cls(column, ends, starts)

    def values(self, curve: Curve) -> Array:
        return self._slopes(lambda X, shares: shares @ curve.values(X), np.arange(len(self.starts)))

    def gradients(self, curve: LinearCurve, members: Array) -> Array:
        return self._slopes(lambda X, shares: curve.basis.matrix(X).column_sums(shares), members)

    def _slopes(self, mean_at: Callable[[Array, Array], Array], members: Array) -> Array:
        slopes = []
        for k in members:
            X, shares = self.starts[k]
            is_moved = np.arange(X.shape[1]) == self.column
            low, high = (
                mean_at(np.where(is_moved, end, X), shares) for end in self.ends[k : k + 2]
            )
            slopes.append((high - low) / (self.ends[k + 1] - self.ends[k]))
        return np.array(slopes)


def steps_of(sample: Sample, evaluator: Evaluator, column: int) -> pd.DataFrame:
    steps = Steps.of(sample, column)
    shares = sample.regressors[column].shares
    table = {"start": steps.ends[:-1], "end": steps.ends[1:], "share": shares[:-1]}
    return pd.DataFrame(table | dict(zip(COLUMNS, evaluator.uniform_band(steps), strict=True)))
