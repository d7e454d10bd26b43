"""Scores: what each row contributes to the error of some estimates."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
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
        return replace(self, S=S, effects=effects, parent=self.parent or self)

    def loadings(self, rows: Rows) -> Array:
        """S b_i, for each row."""
        values = self.features(rows) @ self.S.T
        return values if self.effects is None else values - at_rows(self.effects, rows)

    def at(self, rows: Rows, residuals: Array | None = None) -> Array:
        u = self.residuals(rows) if residuals is None else residuals
        values = self.loadings(rows) * (rows.weights * u)[:, None]
        return values if self.direct is None else values + self.direct(rows)


def stored_rows(matrix: Array) -> Callable[[Rows], LocalMatrix]:
    return lambda rows: LocalMatrix.dense(matrix[rows.span])
