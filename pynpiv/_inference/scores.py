"""Scores: what each row contributes to the error of some estimates."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pynpiv._bases.local import LocalMatrix
from pynpiv._sample import Columns, Rows, at_hand
from pynpiv._sample.effects import at_rows, sums_by_group
from pynpiv._typing import Array

Features = Callable[[Rows], LocalMatrix]


@dataclass(frozen=True, eq=False)
class Scores:
    """The error of some coefficients is the sum over rows of a_i = S b_i w_i u_i."""

    S: Array
    #: On a chunk of rows: the instruments' features b, the residuals u, and what the
    #: coefficients multiply, which is how far u falls as they rise.
    features: Features
    residuals: Columns
    regressors: Features
    #: How many numbers these hold for a row.
    width: int
    #: Unless the features are net of the absorbed effects: the part of S b that those explain.
    effects: Array | None = None
    #: A further term of each row's scores, which does not pass through its residual.
    direct: Columns | None = None
    #: In a fit of several stages, the terms that pass through the other stages' residuals.
    stages: tuple["Scores", ...] = ()
    #: If these are of functions of a fit's coefficients, the scores of the coefficients.
    parent: "Scores | None" = None
    #: Whether the regressors are net of the absorbed effects already.
    regressors_are_net: bool = False
    #: What has been worked out about the fit's leverage, so that it is done once.
    known: dict[Any, Any] = field(default_factory=dict, init=False)

    @classmethod
    def in_memory(cls, S: Array, B: Array, u: Array, Psi: Array) -> "Scores":
        return cls(S, stored_rows(B), lambda rows: u[rows.span], stored_rows(Psi), B.shape[1])

    @classmethod
    def given(cls, rows: Rows, values: Array) -> "Scores":
        """Those that are at hand for all the rows of a sample in memory."""
        return cls.in_memory(np.eye(values.shape[1]), values, 1 / rows.weights, values)

    @classmethod
    def of_columns(cls, columns: Columns, width: int) -> "Scores":
        """Those that a function gives for any chunk of rows."""
        features = dense(columns)
        return cls(np.eye(width), features, lambda rows: 1 / rows.weights, features, width)

    def along(self, directions: Array) -> "Scores":
        """The scores of linear functions, one to a row, of the leading coefficients."""
        count = directions.shape[1]
        effects = None if self.effects is None else self.effects[:, :count] @ directions.T
        S = directions @ self.S[:count]
        direct = self.direct and Combined.of(self.direct, directions)
        stages = tuple(item.along(directions) for item in self.stages)
        parent = self.parent or self
        return replace(self, S=S, effects=effects, direct=direct, stages=stages, parent=parent)

    def without_parents(self) -> "Scores":
        """What a pass over the rows needs of the scores."""
        return replace(self, parent=None, stages=tuple(s.without_parents() for s in self.stages))

    @property
    def is_simple(self) -> bool:
        """Whether a row's scores are just S b_i w_i u_i."""
        return self.effects is None and self.direct is None and not self.stages

    def loadings(self, rows: Rows) -> Array:
        """S b_i, for each row."""
        values = self.features(rows) @ self.S.T
        if self.effects is not None:
            values -= at_rows(self.effects, rows)
        return values

    def at(self, rows: Rows) -> Array:
        values = self.loadings(rows)
        values *= rows.weighted(self.residuals(rows))[:, None]
        for term in (self.direct, *(item.at for item in self.stages)):
            if term is not None:
                values += term(rows)
        return values

    def by_group(self, rows: Rows, members: LocalMatrix) -> Array:
        """The sums within groups. If those are few, it pays to apply S to the features' sums."""
        if members.width * self.S.shape[1] >= len(rows) * len(self.S):
            return members.cross_with(self.at(rows))
        u = self.residuals(rows)
        sums = members.cross(self.features(rows), rows.weighted(u)) @ self.S.T
        if self.effects is not None:
            sums -= sums_by_group(self.effects, rows, members.cell, rows.weighted(u))
        if self.direct is not None:
            sums += members.cross_with(self.direct(rows))
        return sum((item.by_group(rows, members) for item in self.stages), sums)


@dataclass(frozen=True, eq=False)
class Combined:
    """Linear functions, one to a row of `directions`, of some leading columns."""

    columns: Columns
    directions: Array

    @classmethod
    def of(cls, columns: Columns, directions: Array) -> "Combined":
        if isinstance(columns, Combined):
            return cls(columns.columns, directions @ columns.directions[: directions.shape[1]])
        return cls(columns, directions)

    def __call__(self, rows: Rows) -> Array:
        return (self.directions @ self.columns(rows).T[: self.directions.shape[1]]).T


def dense(columns: Columns) -> Features:
    return lambda rows: LocalMatrix.dense(columns(rows))


def with_controls(columns: Columns) -> Features:
    return lambda rows: LocalMatrix.dense(columns(rows)).beside(rows.controls)


def stored_rows(matrix: Array) -> Features:
    return dense(at_hand(matrix))
