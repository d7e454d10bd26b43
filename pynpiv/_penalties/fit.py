"""A penalised regression at given penalties, and the bias that those may cause."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pynpiv._inference.scores import Scores
from pynpiv._penalties.likelihood import PenalisedBlocks
from pynpiv._typing import Array


@dataclass(frozen=True, eq=False)
class PenalisedFit:
    """The outcome y and the fit are combinations of the model's columns."""

    blocks: PenalisedBlocks
    y: Array
    #: Each regressor's penalty.
    ridge: Array

    @cached_property
    def S(self) -> Array:
        """Such that the regressors' coefficients are `S @ gram @ y`."""
        return self.blocks.solver(self.ridge)

    @cached_property
    def coefficients(self) -> Array:
        return self.S @ self.blocks.model.gram @ self.y

    @cached_property
    def fitted(self) -> Array:
        return self.blocks.X @ self.coefficients

    def loadings(self, directions: Array) -> Array:
        """L such that `directions @ fitted` is `L @ gram @ y`."""
        return directions @ self.blocks.X @ self.S

    def response(self, directions: Array) -> Array:
        """How `directions @ fitted` follows the true combination of the columns."""
        return self.loadings(directions) @ self.blocks.model.gram

    def regression_scores(self) -> Scores:
        """The scores of the coefficients, as if no column had been estimated."""
        return self.blocks.model.scores(self.S, self.blocks.X, self.y - self.fitted)

    def prior_variances(self, noise: dict[str, float]) -> Array:
        """Those that the penalties stand for, in the blocks that have a `noise`."""
        return self.blocks.for_each(noise) / np.where(self.ridge, self.ridge, np.inf)
