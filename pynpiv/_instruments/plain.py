"""A model's variables as they are, in standardised columns, for lines fitted apart from a stage."""

from dataclasses import dataclass

import numpy as np

from pynpiv._bases.coordinates import Coordinates
from pynpiv._sample import Rows, Sample
from pynpiv._typing import Array


@dataclass(frozen=True, eq=False)
class Plain:
    """The outcome, a constant, and the coordinates of the regressors and of the instruments."""

    outcome: tuple[float, float]
    on_X: Coordinates
    on_W: Coordinates

    @classmethod
    def of(cls, sample: Sample) -> "Plain":
        on_X, on_W = (Coordinates.of(sample, letter, sample.subsample) for letter in "XW")
        return cls((sample.y_mean, sample.y_scale), on_X, on_W)

    @property
    def size(self) -> int:
        return 2 + self.on_X.size + self.on_W.size

    @property
    def positions(self) -> list[Array]:
        """Where each of those four lies among the columns."""
        return np.split(np.arange(self.size), [1, 2, 2 + self.on_X.size])

    def __call__(self, rows: Rows) -> Array:
        y = (rows.y - self.outcome[0]) / self.outcome[1]
        return np.column_stack([y, np.ones(len(rows)), self.on_X(rows.X), self.on_W(rows.W)])
