"""The columns that the first stage works with: the variables, and smooth functions of them."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from pynpiv._bases.cells import cells
from pynpiv._bases.coordinates import Coordinates
from pynpiv._bases.tails import TAIL, hermite
from pynpiv._errors import NPIVError
from pynpiv._options import MAX_COLUMNS
from pynpiv._sample import Rows, Sample, Variable
from pynpiv._typing import Array

#: Only so many variables get powers, and only so many products with each other.
MOST_POWERS, MOST_PRODUCTS = 100, 25
#: A category with more levels than this enters by its indicators alone.
FEW_LEVELS = 10
#: Up to so many controls are multiplied in pairs.
MOST_MULTIPLIED = 12


@dataclass(frozen=True, eq=False)
class NormalScores:
    """A rising map that makes a variable about standard normal, so that its tails do not rule."""

    knots: Array
    scores: Array

    @classmethod
    def of(cls, values: Array) -> "NormalScores":
        line = np.sort(values)
        shares = np.concatenate([[0], ndtr(np.linspace(-3, 3, 25)), [1]])
        knots = np.unique(line[np.rint(shares * (len(line) - 1)).astype(np.intp)])
        ranks = np.searchsorted(line, knots) + np.searchsorted(line, knots, "right")
        scores = ndtri(ranks / (2 * len(line)))
        seen = np.interp(line, knots, scores)
        return cls(knots, (scores - seen.mean()) / (seen.std() or 1.0))

    def __call__(self, values: Array) -> Array:
        if len(values) < 4000:  # for more, its search costs more than a table of slots
            return np.interp(values, self.knots, self.scores)
        cell = cells(self.knots, values)
        slopes = np.concatenate([[0], np.diff(self.scores) / np.diff(self.knots), [0]])
        knots, scores = (np.append(ends[0], ends) for ends in (self.knots, self.scores))
        return scores.take(cell) + slopes.take(cell) * (values - knots.take(cell))


@dataclass(frozen=True, eq=False)
class Bends:
    """The square and the cube of the normal scores of each of some leading columns."""

    scores: tuple[NormalScores, ...]

    @classmethod
    def of(cls, values: Array) -> "Bends":
        return cls(tuple(map(NormalScores.of, values.T)))

    @property
    def size(self) -> int:
        return 2 * len(self.scores)

    def __call__(self, values: Array) -> Array:
        powers = [
            hermite(normal_scores(x))[1:]
            for normal_scores, x in zip(self.scores, values.T, strict=False)
        ]
        return np.reshape(powers, (self.size, len(values))).T

    def kinks(self, values: Array | None) -> list[Array]:
        """The normal scores' absolute values. The spread of a product has such a kink."""
        if values is None:
            return []
        return [np.abs(scores(x)) for scores, x in zip(self.scores, values.T, strict=False)]


@dataclass(frozen=True, eq=False)
class ControlBends:
    """Each numeric control's square and cube and, if the controls are few, their products."""

    powers: Bends
    has_products: bool

    @classmethod
    def of(cls, sample: Sample, products: bool = True) -> "ControlBends":
        rows = sample.subsample
        powers = Bends.of(rows.controls[:, :0] if rows.numbers is None else rows.numbers)
        return cls(powers, products and 2 <= len(sample.control_names) <= MOST_MULTIPLIED)

    def __call__(self, rows: Rows) -> list[Array]:
        powers = [] if rows.numbers is None else [self.powers(rows.numbers)]
        return [*powers, *_products(rows.controls)] if self.has_products else powers


def _products(controls: Array) -> list[Array]:
    """The terms of a quadratic form in the whitened controls c: c_i c_j, and c_i^2 / sqrt(2).

    A ridge on those is the same under any rotation of c. So it does not matter which level of a
    category comes first, or in what order the controls were typed. For the same reason the
    tails are bounded by shrinking a row's whole c.
    """
    distance = np.sqrt(np.mean(controls**2, axis=1))
    factors = controls.T * (TAIL / np.maximum(distance, TAIL))
    squares = [factor**2 / np.sqrt(2) for factor in factors]
    return [*squares, *(a * b for a, b in itertools.combinations(factors, 2))]


class Features:
    """Standardised columns. The attributes that end this constructor are positions among them."""

    def __init__(self, sample: Sample) -> None:
        if (count := sample.instrument_columns) > MAX_COLUMNS:
            raise NPIVError(
                f"The instruments have {count:,} columns, and the limit is {MAX_COLUMNS:,}. "
                "Merge the rarest categories."
            )
        rows = sample.subsample
        self._y = (sample.y_mean, sample.y_scale)
        self.on_X = Coordinates.of(sample, "X", rows)
        self.on_W = Coordinates.of(sample, "W", rows)
        shared_X, shared_W = ([pair[k] for pair in sample.exogenous] for k in (0, 1))
        self._endogenous = np.flatnonzero(~np.isin(self.on_X.column, shared_X))
        self._targets = [NormalScores.of(x) for x in self.endogenous_at(rows)]
        self._factors = self.on_W.whitened()
        Z = self._factors(rows.W)
        owner = self.on_W.column
        items = [sample.instruments[j] for j in owner]
        numeric = [k for k, item in enumerate(items) if _has_powers(item)][:MOST_POWERS]
        self._scores = {k: NormalScores.of(Z[:, k]) for k in numeric}
        factors = [k for k, item in enumerate(items) if _has_products(item)]
        pairs = itertools.combinations(factors if len(factors) <= MOST_PRODUCTS else (), 2)
        self._pairs = [(a, b) for a, b in pairs if owner[a] != owner[b]]

        shared = np.isin(owner, shared_W)
        m = len(self._targets)
        is_exogenous = [shared[k] for k in numeric for _ in range(3)]
        is_exogenous += [shared[a] and shared[b] for a, b in self._pairs]
        self._control_bends = None
        if sample.control_names and not all(is_exogenous):
            self._control_bends = ControlBends.of(sample, products=bool(self._pairs))
            self._loadings = np.linalg.lstsq(
                rows.weighted(rows.controls, 0.5), rows.weighted(Z, 0.5), rcond=None
            )[0]
        self._ncurvatures = sample.nobs // 10
        self.size = self(rows[:1]).shape[1]
        ends = np.cumsum([2, len(owner), m, m, len(is_exogenous)])
        _, linear, self.endogenous, self.targets, self.nonlinear, rest = np.split(
            np.arange(self.size), ends
        )
        #: Curved functions of the controls alone, which are no instruments.
        self.curvatures = rest
        #: Those of them that do not depend on the instruments.
        self.control_bends = rest[: len(self._own_bends(rows[:1]))]
        self.constant = np.array([0])
        self.outcome = 1
        self.exogenous = linear[shared]
        self.excluded = linear[~shared]
        #: The smooth functions of the exogenous regressors alone.
        self.exogenous_nonlinear = self.nonlinear[np.array(is_exogenous, bool)]
        #: The regressor to which each endogenous column belongs.
        self.regressor = self.on_X.column[self._endogenous]

    def __call__(self, rows: Rows) -> Array:
        Z = self.on_W(rows.W).T
        X = self.endogenous_at(rows)
        columns = [np.ones(len(rows)), (rows.y - self._y[0]) / self._y[1], *Z, *X]
        columns += [scores(x) for scores, x in zip(self._targets, X, strict=True)]
        if self._pairs and self._factors is not self.on_W:
            Z = self._factors(rows.W).T
        return np.array([*columns, *self._nonlinear(Z), *self._curvatures(rows)]).T

    def _nonlinear(self, Z: Array) -> list[Array]:
        """The powers and products of the instruments, which are the rows of Z."""
        factors = list(Z)
        powers = []
        for k, scores in self._scores.items():
            factors[k] = scores(Z[k])
            powers += hermite(factors[k])
        return powers + [factors[a] * factors[b] for a, b in self._pairs]

    def _curvatures(self, rows: Rows) -> list[Array]:
        """The controls' own bends, and the nonlinear features at their fit to the instruments.

        The square of an instrument that follows a control, or is a product with one, follows that
        control's square. It would predict a regressor that is curved in the control.
        """
        if self._control_bends is None:
            return []
        at_fit = self._nonlinear((rows.controls @ self._loadings).T)
        return [*self._own_bends(rows), *at_fit][: self._ncurvatures]

    def _own_bends(self, rows: Rows) -> list[Array]:
        if self._control_bends is None:
            return []
        bends = [row for item in self._control_bends(rows) for row in np.atleast_2d(item.T)]
        return bends + self._control_bends.powers.kinks(rows.numbers)

    def endogenous_at(self, rows: Rows) -> Array:
        return self.on_X(rows.X).T[self._endogenous]

    def regressor_columns(self, sample: Sample) -> tuple[Array, Array]:
        """The column that holds each of the regressors' coordinates, and that column's scale."""
        shared = dict(sample.exogenous)
        on_X = self.on_X
        on_W = self.on_W
        columns = np.empty(on_X.size, np.intp)
        scales = on_X.scale.copy()
        columns[self._endogenous] = self.endogenous
        for k in np.flatnonzero(np.isin(on_X.column, list(shared))):
            same = (on_W.column == shared[on_X.column[k]]) & (on_W.level == on_X.level[k])
            columns[k], scales[k] = 2 + same.argmax(), on_W.scale[same.argmax()]
        return columns, scales


def _has_powers(item: Variable) -> bool:
    return not (item.is_category or item.is_slope)


def _has_products(item: Variable) -> bool:
    return not item.is_slope and item.ncolumns < FEW_LEVELS
