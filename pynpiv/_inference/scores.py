"""Scores: what each row contributes to the error of some estimates."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from pynpiv._bases.local import LocalMatrix
from pynpiv._sample import Rows
from pynpiv._sample.effects import at_rows
from pynpiv._typing import Array


@dataclass(frozen=True, eq=False)
class Scores:
    """The error of some coefficients is the sum over rows of a_i = S b_i w_i u_i."""

    S: Array
    #: On a chunk of rows: the instruments' features b, the residuals u, and what the
    #: coefficients multiply, which is how far u falls as they rise.
    features: Callable[[Rows], LocalMatrix]
    residuals: Callable[[Rows], Array]
    regressors: Callable[[Rows], LocalMatrix]
    #: How many numbers these hold for a row.
    width: int
    #: Unless the features are net of the absorbed effects: the part of S b that those explain.
    effects: Array | None = None
    #: A further term of each row's scores, which does not pass through its residual.
    direct: Callable[[Rows], Array] | None = None
    #: In a fit of several stages, the terms that pass through the other stages' residuals.
    stages: tuple["Scores", ...] = ()
    #: If these are of functions of a fit's coefficients, the scores of the coefficients.
    parent: "Scores | None" = None
    #: What has been worked out about the fit's leverage, so that it is done once.
    known: dict[Any, Any] = field(default_factory=dict, init=False)

    @classmethod
    def in_memory(cls, S: Array, B: Array, u: Array, Psi: Array) -> "Scores":
        return cls(S, stored_rows(B), lambda rows: u[rows.span], stored_rows(Psi), B.shape[1])

    def along(self, directions: Array) -> "Scores":
        """The scores of linear functions, one to a row, of the leading coefficients."""
        count = directions.shape[1]
        effects = None if self.effects is None else self.effects[:, :count] @ directions.T
        S = directions @ self.S[:count]
        direct = self.direct and partial(_combined, self.direct, directions)
        stages = tuple(item.along(directions) for item in self.stages)
        return replace(
            self, S=S, effects=effects, direct=direct, stages=stages, parent=self.parent or self
        )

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
        return values if self.effects is None else values - at_rows(self.effects, rows)

    def at(self, rows: Rows) -> Array:
        values = self.loadings(rows) * (rows.weights * self.residuals(rows))[:, None]
        for term in (self.direct, *(item.at for item in self.stages)):
            values = values if term is None else values + term(rows)
        return values


def _combined(direct: Callable[[Rows], Array], directions: Array, rows: Rows) -> Array:
    return direct(rows)[:, : directions.shape[1]] @ directions.T


def stored_rows(matrix: Array) -> Callable[[Rows], LocalMatrix]:
    return lambda rows: LocalMatrix.dense(matrix[rows.span])
