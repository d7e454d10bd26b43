"""Linear IV among the first stage's columns: coefficients from their Gram matrix, and scores."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc, chdtri, fdtrc, fdtri

from pynpiv._inference.scores import Scores, dense, with_controls
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.ridge import net_of, orthonormal_span, whitener
from pynpiv._sample import Net, Remembered, Sample, gram_of
from pynpiv._sample.partial import Columns
from pynpiv._typing import Array


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Variables are combinations of the `columns`, which are net of the controls and effects."""

    sample: Sample
    columns: Remembered[Array]
    gram: Array
    #: If so, the controls are among the columns, which are net of the effects alone.
    holds_controls: bool = False

    @property
    def ncontrols(self) -> int:
        """How many controls follow the columns in the scores."""
        return 0 if self.holds_controls else len(self.sample.control_names)

    @classmethod
    def of(cls, sample: Sample, columns: Columns, width: int) -> "LinearModel":
        net = Remembered(Net.of(sample, columns, width), width)
        gram = sample.total(partial(gram_of, net), "First stage", 4 * width) / sample.nobs
        return cls(sample, net, gram)

    @property
    def net(self) -> Net:
        """What takes the controls and effects out of the columns, in a model that `of` made."""
        assert isinstance(self.columns.columns, Net)
        return self.columns.columns

    def of_combinations(self, T: Array) -> "LinearModel":
        """The model whose columns are these combinations of this one's."""
        columns = self.columns
        combined = Remembered(lambda rows: (T.T @ columns(rows).T).T, T.shape[1])
        return LinearModel(self.sample, combined, T.T @ self.gram @ T)

    def pick(self, *positions: Array | list[int]) -> Array:
        return np.eye(len(self.gram))[:, np.concatenate(positions)]

    def beyond(self, columns: Array, given: Array, least: float = 0.0) -> Array:
        """Orthonormal combinations that span the columns, net of the given ones.

        Directions with a variance below `least` are left out.
        """
        return orthonormal_span(self.gram, net_of(self.gram, columns, given), least)

    def fit(self, y: Array, X: Array, Z: Array) -> tuple[Array, Array, Scores]:
        """The coefficients of 2SLS, its residual and its scores."""
        Z = orthonormal_span(self.gram, Z)
        fitted = Z @ (Z.T @ self.gram @ X)
        root = whitener(fitted.T @ self.gram @ fitted)
        S = root @ (fitted @ root).T
        coefficients = S @ (self.gram @ y)
        residual = y - X @ coefficients
        return coefficients, residual, self.scores(S, X, residual)

    def scores(self, S: Array, X: Array, residual: Array) -> Scores:
        """For the coefficients `S @ gram @ y` of the regressors X, and then the controls'."""
        S = (block_diag(S, np.eye(self.ncontrols)) if self.ncontrols else S) / self.sample.nobs
        columns = self.columns
        beside = dense if self.holds_controls else with_controls
        return Scores(
            S=S,
            features=beside(columns),
            residuals=lambda rows: columns(rows) @ residual,
            regressors=beside(lambda rows: columns(rows) @ X),
            width=4 * S.shape[1],
            regressors_are_net=True,
        )


def wald_statistic(coefficients: Array, covariance: Array) -> float:
    """NaN if the covariance is singular, as it is with more instruments than clusters."""
    if not len(coefficients):
        return 0.0
    size = float(np.trace(covariance))
    if size < 1e-24:
        return math.inf
    root = whitener(covariance / size)
    is_regular = len(root) == root.shape[1]
    return float(np.sum((coefficients @ root) ** 2) / size) if is_regular else math.nan


def wald_limit(count: int, dof: float, alpha: float) -> float:
    """A Wald statistic's critical value: chi-squared, or Hotelling's with few `dof`."""
    if math.isinf(dof):
        return float(chdtri(count, alpha))
    denominator, factor = _hotelling(count, dof)
    return float(fdtri(count, denominator, 1 - alpha) * factor)


def wald_test(null: str, values: Array, covariance: Array, dof: float, alpha: float) -> ShapeTest:
    statistic = wald_statistic(values, covariance)
    count = len(values)
    pvalue = chdtrc(count, statistic)
    if math.isfinite(dof):
        denominator, factor = _hotelling(count, dof)
        pvalue = fdtrc(count, denominator, statistic / factor)
    return ShapeTest(null, statistic, wald_limit(count, dof, alpha), float(pvalue), alpha, count)


def _hotelling(count: int, dof: float) -> tuple[float, float]:
    """d and c such that a Wald statistic of `count` restrictions is c times an F(count, d).

    With fewer degrees of freedom than restrictions there is no such F, and the widest one is taken.
    """
    dof = max(dof, count)
    return dof - count + 1, max(count * dof, 1) / (dof - count + 1)
