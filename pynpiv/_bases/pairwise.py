"""A sieve that grows with the square of the dimension: one spline a variable, and products."""

import itertools
from collections.abc import Collection, Sequence

import numpy as np

from pynpiv._bases.coordinates import Coordinates
from pynpiv._bases.local import LocalMatrix
from pynpiv._bases.spline import Spline
from pynpiv._sample import Sample, quantiles
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative


@record("Pairwise", eq=False)
class Pairwise:
    """A constant, the `straight` coordinates, the splines without their first, and products."""

    coordinates: Coordinates
    straight: Array
    splines: tuple[Spline, ...]
    pairs: Array

    @classmethod
    def of(
        cls,
        sample: Sample,
        letter: str,
        degree: int | Sequence[int],
        knots: int,
        curved: Collection[int],
        interacting: Sequence[Collection[int]] = (),
    ) -> "Pairwise":
        """Splines for the `curved` variables, and products within each `interacting` group."""
        variables = sample.variables(letter)
        coordinates = Coordinates.of(sample, letter)
        splined = [j for j in sorted(curved) if not variables[j].is_category]
        degrees = np.broadcast_to(degree, len(variables)).tolist()
        splines = [Spline.on(j, degrees[j], _breaks(sample, letter, j, knots)) for j in splined]
        straight = np.flatnonzero(~np.isin(coordinates.column, splined))
        return cls(coordinates, straight, tuple(splines), pairs_in(coordinates, interacting))

    @property
    def size(self) -> int:
        return 1 + len(self.straight) + sum(s.size - 1 for s in self.splines) + len(self.pairs)

    def matrix(self, X: Array, derivative: Derivative | None = None) -> LocalMatrix:
        Z = self.coordinates(X)
        a, b = self.pairs.T
        if derivative is None:
            first = [np.ones((len(X), 1)), Z[:, self.straight]]
            products = Z[:, a] * Z[:, b]
        else:
            slopes = self.coordinates.slopes(derivative) * (derivative.order == 1)
            first = [np.tile(np.append(0.0, slopes[self.straight]), (len(X), 1))]
            products = slopes[a] * Z[:, b] + Z[:, a] * slopes[b]
        splines = [
            item.matrix(X, derivative).toarray()[:, 1:]
            if derivative is None or derivative.column == item.column
            else np.zeros((len(X), item.size - 1))
            for item in self.splines
        ]
        return LocalMatrix.dense(np.hstack([*first, *splines, products]))


def pairs_in(coordinates: Coordinates, interacting: Sequence[Collection[int]]) -> Array:
    owner = coordinates.column
    together = [{*group} for group in interacting]
    every = itertools.combinations(range(coordinates.size), 2)
    pairs = [(a, b) for a, b in every if any(len({owner[a], owner[b]} & g) == 2 for g in together)]
    return np.array(pairs, dtype=np.intp).reshape(-1, 2)


def _breaks(sample: Sample, letter: str, column: int, knots: int) -> Array:
    """Equal quantiles, with ties merged."""
    steps = np.linspace(0, 1, knots + 2)
    key = (_breaks, letter, column, knots)
    if key not in sample.known:
        breaks = np.unique(quantiles(sample, letter, column, steps))
        # An instrument's extra degree makes up for one lost knot. A mass of zeros may take more.
        is_excluded = letter == "W" and column not in [j for _, j in sample.exogenous]
        if is_excluded and len(breaks) <= knots:
            breaks = np.quantile(np.unique(sample.subsample_of(letter)[:, column]), steps)
        sample.known[key] = breaks
    return sample.known[key]
