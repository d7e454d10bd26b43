"""The fine sieve against which any method's curve is judged.

Each regressor has a stand-in among the instruments, so the two bases have the same shape.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pynpiv._bases.coordinates import Coordinates
from pynpiv._bases.pairwise import Pairwise, pairs_in
from pynpiv._bases.products import Additive, Indicators, Tensor
from pynpiv._bases.spline import Spline, mixed_breaks
from pynpiv._sample import Sample, Variable
from pynpiv._sieves.level import Level
from pynpiv._typing import Array

#: The most columns of a basis with all interactions, and of one without.
MOST_COLUMNS, MOST_ADDITIVE = 450, 200

Groups = Sequence[Sequence[int]]


@dataclass(frozen=True, eq=False)
class FineSieve:
    """The sample's instruments must be indexes, or one number for one endogenous regressor."""

    sample: Sample
    #: The regressors that may bend and interact, in groups. Any others enter h linearly.
    groups: Groups
    degree: int
    #: The most segments that an instrument gets.
    instrument_segments: int

    def level(self) -> tuple[Level, bool]:
        """The finest sieve that the rows can bear, and whether it has every interaction."""
        n = self.sample.nobs
        finest = min(16 * 2 ** max(math.floor(math.log10(n / 1000)), 0), 64)
        return self.within(finest, 4, min(max(n / 3, 8), MOST_COLUMNS), min(n / 3, MOST_ADDITIVE))

    def within(
        self, finest: int, coarsest: int, most: float, additive: float
    ) -> tuple[Level, bool]:
        """The finest level with `most` columns, or else `additive` without the interactions."""

        def halving(first: int) -> list[int]:
            return [first >> k for k in range((first // coarsest).bit_length())]

        for segments in halving(finest):
            if self._size(self.groups, segments) <= most:
                return self._level(self.groups, segments, ()), True
        apart = [[j] for group in self.groups for j in group]
        for segments in halving(min(finest, 16)):
            if self._size(apart, segments) <= additive:
                break
        interacting = [group for group in self.groups if len(group) > 1]
        return self._level(apart, segments, interacting), not interacting

    def _size(self, groups: Groups, segments: int) -> int:
        sizes = [len(v.levels or ()) or segments + self.degree for v in self.sample.regressors]
        return sum(math.prod(sizes[j] for j in group) for group in groups)

    def _level(self, groups: Groups, segments: int, interacting: Groups) -> Level:
        sample = self.sample
        rows = self.sample.subsample
        curved = {j for group in groups for j in group}
        blocks = [*groups, *([j] for j in range(len(sample.regressors)) if j not in curved)]
        W_segments = min(self.instrument_segments, segments)

        def regressor(j: int) -> Any:
            shape = (self.degree, segments) if j in curved else (1, 1)
            return _factor(sample.regressors[j], j, rows.X[:, j], *shape)

        def instrument(j: int) -> Any:
            first, *others = columns = self._stand_ins(j)
            if j in dict(sample.exogenous):
                if isinstance(factor := regressor(j), Spline):
                    return replace(factor, column=first)
                return replace(factor, columns=(first,))
            shapes = dict.fromkeys(columns, (1, 1))
            if j in curved and not sample.regressors[j].is_category:
                shapes = {first: (self.degree + 1, W_segments)} | dict.fromkeys(others, (2, 1))
            parts = [_factor(sample.instruments[k], k, rows.W[:, k], *shapes[k]) for k in columns]
            return Additive(tuple(parts)) if others else parts[0]

        mirrored = [[k for j in group for k in self._stand_ins(j)] for group in interacting]
        Psi = _sum(regressor, blocks, _products(sample, "X", interacting))
        B = _sum(instrument, blocks, _products(sample, "W", mirrored))
        return Level(segments, W_segments, Psi, B)

    def _stand_ins(self, j: int) -> list[int]:
        """A regressor itself, or its indexes, or the one excluded instrument."""
        sample = self.sample
        if (instrument := dict(sample.exogenous).get(j)) is not None:
            return [instrument]
        if sample.indexed:  # an index of the scale has no regressor of its own
            return [k for k, role in enumerate(sample.indexed) if role == j or role < 0]
        return [sample.instruments.index(sample.excluded[0])]


def _factor(item: Variable, column: int, values: Array, degree: int, segments: int) -> Any:
    if item.levels is not None:
        return Indicators.of_column(column, len(item.levels))
    return Spline.on(column, degree, mixed_breaks(np.r_[values, item.low, item.high], segments))


def _products(sample: Sample, letter: str, interacting: Groups) -> list[Pairwise]:
    if not interacting:
        return []
    coordinates = Coordinates.of(sample, letter, sample.subsample)
    products = Pairwise(coordinates, np.empty(0, np.intp), (), pairs_in(coordinates, interacting))
    return [products] if products.size <= MOST_COLUMNS else []


def _sum(factor: Callable[[int], Any], blocks: Groups, products: list[Pairwise]) -> Tensor:
    parts = [Tensor(tuple(map(factor, block))) for block in blocks]
    return parts[0] if len(parts) == 1 else Tensor((Additive((*parts, *products)),))
