"""Variables as standardised coordinates, for the methods that work with distances or networks."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pynpiv._linalg import square_root
from pynpiv._sample import Rows, Sample, Variable, even_points
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative

TYPICAL = 200
#: The share of a level that the subsample lacks.
RAREST = 1e-5


@record("Coordinates", eq=False)
class Coordinates:
    """Each number, and each category's dummies but the first, with mean 0 and variance 1."""

    #: For each coordinate, its column, and the category that it indicates or else -1.
    column: Array
    level: Array
    mean: Array
    scale: Array
    #: In `whitened` coordinates, what is taken from each dummy in its category's first level.
    in_first_level: Array | None = None

    @classmethod
    def of(cls, sample: Sample, letter: str, rows: Rows | None = None) -> "Coordinates":
        """The coordinates of "X" or "W", standardised over all the rows unless some are given."""
        if rows is None and (cls, letter) in sample.known:
            return sample.known[cls, letter]
        levels = (range(1, len(v.levels)) if v.levels else [-1] for v in sample.variables(letter))
        pairs = [(j, level) for j, column_levels in enumerate(levels) for level in column_levels]
        column, level = np.array(pairs).T
        raw = cls(column, level, np.zeros(len(pairs)), np.ones(len(pairs)))
        some = sample.subsample if rows is None else rows
        values = raw(getattr(some, letter))
        mean = some.weights @ values / some.weights.sum()
        variance = some.weights @ (values - mean) ** 2 / some.weights.sum()
        if rows is None and len(some) < sample.nobs:
            work = partial(_powers, replace(raw, mean=mean), letter)
            shift, square = sample.total(work, "Reading", len(pairs)) / sample.nobs
            mean = mean + shift
            variance = square - shift**2
        coordinates = cls(column, level, mean, np.sqrt(np.where(variance > 0, variance, 1.0)))
        if rows is not None:
            return coordinates
        return sample.known.setdefault((cls, letter), coordinates)

    @property
    def size(self) -> int:
        return len(self.column)

    def labels(self, variables: Sequence[Variable]) -> list[str]:
        return [variables[j].label(k) for j, k in zip(self.column, self.level, strict=True)]

    def __call__(self, X: Array) -> Array:
        values = np.empty((self.size, len(X)))
        for k, (j, level) in enumerate(zip(self.column, self.level, strict=True)):
            np.subtract(X[:, j] if level < 0 else X[:, j] == level, self.mean[k], out=values[k])
            if self.in_first_level is not None and self.in_first_level[k]:
                values[k] -= self.in_first_level[k] * (X[:, j] == 0)
            values[k] /= self.scale[k]
        return values.T

    def whitened(self) -> "Coordinates":
        """The coordinates with each category's dummies made uncorrelated.

        Another first level then only rotates them, which changes no distance and no ridge penalty.
        With shares p, the centred dummies over sqrt(p) have the covariance I - s s', for
        s = sqrt(p). Its inverse root is I + s s' / (r + r^2), where r^2 is the first level's share.
        """
        is_dummy = (self.level > 0) & (np.bincount(self.column)[self.column] > 1)
        if not is_dummy.any():
            return self
        shares = np.where(is_dummy, self.mean, 0.0)
        of_first = np.maximum(1 - np.bincount(self.column, shares)[self.column], RAREST)
        taken = shares / (np.sqrt(of_first) + of_first)
        scale = np.where(is_dummy, np.sqrt(np.maximum(shares, RAREST)), self.scale)
        return replace(self, mean=self.mean - taken * of_first, scale=scale, in_first_level=taken)

    def stretched(self, factors: Array) -> "Coordinates":
        """The coordinates with each variable multiplied by its factor."""
        return replace(self, scale=self.scale / factors[self.column])

    def slopes(self, derivative: Derivative) -> Array:
        """The first derivative of each coordinate in a continuous variable."""
        return (self.column == derivative.column) / self.scale


def _powers(coordinates: Coordinates, letter: str, rows: Rows) -> Array:
    values = coordinates(getattr(rows, letter))
    return np.array([rows.weights @ values, rows.weights @ values**2])


def instrument_coordinates(sample: Sample) -> Array:
    """The instruments and then any controls, with each term whitened on its own."""
    rows = sample.rows
    W = Coordinates.of(sample, "W").whitened()(rows.W)
    return (
        np.hstack([W, rows.controls @ control_coordinates(sample)]) if sample.control_names else W
    )


def control_coordinates(sample: Sample) -> Array:
    """The map from the whitened controls to those in which each term is whitened on its own."""
    unmix = np.linalg.inv(sample.control_whitener)
    unmix /= np.linalg.norm(unmix, axis=0)
    terms = np.array([re.sub(r"\[T\.[^]]*\]", "", name) for name in sample.control_names])
    for term in np.unique(terms):
        if np.count_nonzero(is_dummy := terms == term) > 1:
            dummies = unmix[:, is_dummy]
            unmix[:, is_dummy] = dummies @ square_root(np.linalg.inv(dummies.T @ dummies))
    return unmix


def typical_instruments(sample: Sample) -> Array:
    """A few hundred rows of the standardised instruments, whatever the order of the rows."""
    rows = sample.subsample
    Z = Coordinates.of(sample, "W", rows).whitened()(rows.W)
    ranks = ((np.arange(TYPICAL) + 0.5) / TYPICAL * len(Z)).astype(np.intp)
    return Z[np.argsort(np.einsum("ij,ij->i", Z, Z) + projection(Z))[np.unique(ranks)]]


def projection(Z: Array) -> Array:
    """One number for each row that tells distinct rows apart, to order them by content."""
    return Z @ (1 + even_points(1, Z.shape[1] + 1)[0, 1:])


def landmark_rows(Z: Array, count: int) -> Array:
    """Distinct rows, evenly spaced in their distance from the centre. The farthest is one."""
    key, position = np.unique(np.round(np.einsum("ij,ij->i", Z, Z) + 1e-2 * projection(Z), 9), True)
    if len(key) > count:
        position = position[np.linspace(0, len(key) - 1, count).astype(np.intp)]
    return Z[position]


def content_order(rows: Rows) -> Array:
    """An order of the rows that does not depend on the order in which they came."""
    order = np.argsort(rows.y)
    return order if np.diff(rows.y[order]).all() else np.lexsort((*rows.X.T, *rows.W.T, rows.y))
