"""The averages that a fit can be asked for. Each says which points and weights it takes.

Every one has the form

    theta = (1 / n) sum_i d_i,    d_i = sum over its terms of weight_i * h(point_i),

where a term may take a derivative of h in place of h. The points need not be rows of the data.
"""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from pynpiv._bases.curves import Curve
from pynpiv._sample import Columns, Rows, Variable
from pynpiv._typing import Array, Derivative


class Term(NamedTuple):
    """For each row, so much of h, or of one of its derivatives, at a point."""

    weights: Array
    points: Array
    derivative: Derivative | None = None


class Estimand:
    """An average effect. It is sent to Dask's workers, so it must not hold the sample."""

    @property
    def columns(self) -> tuple[int, ...]:
        """The regressors that it moves."""
        raise NotImplementedError

    def terms(self, rows: Rows) -> list[Term]:
        raise NotImplementedError

    def population(self, rows: Rows) -> Array:
        """The weights of the rows that are averaged over. Their mean in the sample is one."""
        return rows.weights

    @property
    def unevenness(self) -> float:
        """How far it rests on one stretch of the curve, from 0 to 1.

        A bias in that stretch is likelier to go unseen than one that is spread over all the rows.
        """
        return 0.0

    def effects(self, curve: Curve, rows: Rows) -> Array:
        """d_i, each row's effect times its weight."""
        terms = self.terms(rows)
        values = (term.weights * curve.values(term.points, term.derivative) for term in terms)
        return reduce(np.add, values)


@dataclass(frozen=True, eq=False)
class OfOneRegressor(Estimand):
    column: int

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    def points_at(self, rows: Rows, values: Array | float) -> Array:
        """The rows' regressors, with this one set to the values."""
        points = rows.X.astype(float)
        points[:, self.column] = values
        return points


@dataclass(frozen=True, eq=False)
class Slope(OfOneRegressor):
    """The average derivative, E[a(X) h'(X)]."""

    order: int = 1
    #: The weight function a in each row of a sample in memory. Without it, a is one.
    weight: Array | None = None

    def terms(self, rows: Rows) -> list[Term]:
        weights = rows.weights if self.weight is None else rows.weights * self.weight[rows.span]
        return [Term(weights, rows.X, Derivative(self.column, self.order))]


@dataclass(frozen=True, eq=False)
class LevelEffect(OfOneRegressor):
    """The average difference between one level of a category and its first."""

    level: int

    def terms(self, rows: Rows) -> list[Term]:
        return _change(rows.weights, self.points_at(rows, self.level), self.points_at(rows, 0))


@dataclass(frozen=True, eq=False)
class AverageStep(OfOneRegressor):
    """The average slope of h from a row's value of a discrete regressor up to the next value."""

    variable: Variable

    def terms(self, rows: Rows) -> list[Term]:
        values = np.array(self.variable.values)
        above = np.searchsorted(values, rows.X[:, self.column], "right").clip(max=len(values) - 1)
        weights = self.population(rows) / np.diff(values)[above - 1]
        return _change(weights, self.points_at(rows, values[above]), rows.X)

    def population(self, rows: Rows) -> Array:
        """From the top value there is no step."""
        has_a_step = rows.X[:, self.column] < self.variable.high
        return rows.weights * has_a_step / sum(self.variable.shares[:-1])

    @property
    def unevenness(self) -> float:
        """The share of the rows at the commonest value, whose one step decides that much."""
        return max(self.variable.shares)


@dataclass(frozen=True, eq=False)
class BestLine(OfOneRegressor):
    """E[X~ h(X)] / E[X~ X], the linear approximation to h of Escanciano and Li (2021).

    X~ is the regressor net of what is held fixed: the other regressors, the controls and the
    effects. So it is the slope that OLS would find if there were no confounding.
    """

    #: Two columns: X~, and the part of the fitted h(X) that what is held fixed explains.
    parts: Columns
    #: The mean square of X~.
    variance: float

    def terms(self, rows: Rows) -> list[Term]:
        return [Term(rows.weights * self.parts(rows)[:, 0] / self.variance, rows.X)]

    def population(self, rows: Rows) -> Array:
        return rows.weights * self.parts(rows)[:, 0] ** 2 / self.variance

    def effects(self, curve: Curve, rows: Rows) -> Array:
        """The explained part of h adds nothing to their sum, and so must not add to its error."""
        net, explained = self.parts(rows).T
        return rows.weights * net * (curve.values(rows.X) - explained) / self.variance


@dataclass(frozen=True, eq=False)
class Policy(Estimand):
    """The average of h(new) - h(X), where `new` has a point for each row of a sample in memory."""

    new: Array
    #: The rows of that sample, and the regressors in it that are numbers, by their columns.
    rows: Rows
    numbers: dict[int, Variable]

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(j for j in self.numbers if (self.new[:, j] != self.rows.X[:, j]).any())

    def terms(self, rows: Rows) -> list[Term]:
        return _change(rows.weights, self.new[rows.span], rows.X)

    @property
    def unevenness(self) -> float:
        """1 - E[|D|]^2 / E[D^2] for the rows' moves D, which is 0 if all move alike.

        In a discrete regressor it is at least that of the average step.
        """
        shares = [0.0]
        for j in self.columns:
            moves = np.abs(self.new[:, j] - self.rows.X[:, j])
            mean, mean_square = self.rows.weights @ np.column_stack([moves, moves**2]) / len(moves)
            shares += [1 - mean**2 / mean_square, *self.numbers[j].shares]
        return max(shares)


@dataclass(frozen=True, eq=False)
class WithinLevel(Estimand):
    """Another average, taken over the rows that have one level of a category."""

    effect: Estimand
    column: int
    level: int
    #: That level's share of the population of the other average.
    share: float

    @property
    def columns(self) -> tuple[int, ...]:
        return self.effect.columns

    def terms(self, rows: Rows) -> list[Term]:
        scale = self._scale(rows)
        return [term._replace(weights=scale * term.weights) for term in self.effect.terms(rows)]

    def population(self, rows: Rows) -> Array:
        return self._scale(rows) * self.effect.population(rows)

    @property
    def unevenness(self) -> float:
        return self.effect.unevenness

    def _scale(self, rows: Rows) -> Array:
        return (rows.X[:, self.column] == self.level) / self.share


def _change(weights: Array, new: Array, base: Array) -> list[Term]:
    return [Term(weights, new), Term(-weights, base)]
