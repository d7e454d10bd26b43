"""Uniform confidence bands from the multiplier bootstrap."""

from collections.abc import Callable

import numpy as np

from pynpiv._bases.curves import LinearCurve
from pynpiv._call import track
from pynpiv._inference.draws import Draws
from pynpiv._linalg import EPSILON
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative

#: Neighbouring points whose studentised errors differ by less than this count as one.
THINNING_ANGLE = 0.08

#: Gives the gradients, in a curve's coefficients, of the functions of h that some items stand for.
Loadings = Callable[[LinearCurve, Array], Array]


@record("Process", eq=False)
class Process:
    """A curve, and bootstrap draws of its coefficients' error."""

    curve: LinearCurve
    #: Curves that share their multipliers share these too. This one's rows start at `first`.
    draws: Draws | Array
    first: int = 0

    @classmethod
    def gaussian(
        cls, curve: LinearCurve, count: int, rng: np.random.Generator, dof: float
    ) -> "Process":
        return cls(curve, Draws.of(curve.covariance, count, rng, dof))

    @property
    def errors(self) -> Array:
        """The curve's own draws, one to a column."""
        values = self.draws.values if isinstance(self.draws, Draws) else self.draws
        return values[self.first : self.first + len(self.curve.coefficients)]

    @property
    def stacked(self) -> Array:
        """The estimate as the first column, then the draws, so that one product serves both."""
        return np.column_stack([self.curve.coefficients, self.errors])

    def studentised(self, loadings: Array) -> Array:
        """Linear functions of the coefficients, one to a row, scaled to unit variance."""
        return loadings / self._standard_errors(loadings, loadings @ self.curve.covariance)[:, None]

    def suprema(self, X: Array, loadings: Loadings, thin: bool) -> Array:
        """Each draw's largest absolute studentised error over the points."""
        largest = np.zeros(self.errors.shape[1])
        starts = range(0, len(X), 2048)
        for start in track(starts, "Band") if len(starts) > 8 else starts:
            psi = loadings(self.curve, X[start : start + 2048])
            psi_V = psi @ self.curve.covariance
            se = self._standard_errors(psi, psi_V)[:, None]
            psi = psi / se
            psi_V = psi_V / se
            psi = psi[_distinct(psi, psi_V)] if thin else psi
            np.maximum(largest, largest_absolute(psi, self.errors), out=largest)
        return largest

    def _standard_errors(self, loadings: Array, psi_V: Array) -> Array:
        variance = np.einsum("ij,ij->i", loadings, psi_V)
        # Where the terms of a variance cancel, what is left is rounding error.
        noise = 1e-11 * loadings**2 @ np.abs(np.diag(self.curve.covariance))
        return np.sqrt(np.maximum(np.maximum(variance, noise), np.finfo(float).tiny / EPSILON))


@record("Band", eq=False)
class Band:
    """The critical value is a quantile of the supremum over `processes`, plus `allowance`."""

    processes: tuple[Process, ...]
    allowance: float = 0.0
    thin: bool = True

    def critical_value(self, X: Array, derivative: Derivative | None, alpha: float) -> float:
        return self.over(X, lambda curve, x: curve.basis.matrix(x, derivative).toarray(), alpha)

    def over(self, X: Array, loadings: Loadings, alpha: float) -> float:
        """The critical value for any linear functions of h, one for each row of X."""
        suprema = [process.suprema(X, loadings, self.thin) for process in self.processes]
        return quantile(np.max(suprema, axis=0), 1 - alpha) + self.allowance


def largest_absolute(loadings: Array, draws: Array) -> Array:
    """The largest |loadings @ draws| in each column, from blocks that stay in the cache."""
    size = 16 if len(draws) < 32 else 128
    largest = np.zeros(draws.shape[1])
    buffer = np.empty((size, draws.shape[1]))
    for start in range(0, len(loadings), size):
        block = loadings[start : start + size]
        paths = np.matmul(block, draws, out=buffer[: len(block)])
        np.maximum(largest, np.abs(paths, out=paths).max(axis=0), out=largest)
    return largest


def quantile(values: Array, probability: float) -> float:
    return float(np.quantile(values, probability, method="hazen"))


def _distinct(psi: Array, psi_V: Array) -> Array:
    """Which of the points to keep, so that each is within a small angle of a kept one."""
    correlation = np.einsum("ij,ij->i", psi[1:], psi_V[:-1])
    path = np.cumsum(np.sqrt(np.maximum(2 - 2 * correlation, 0.0)))
    moved = np.diff(path // THINNING_ANGLE, prepend=0.0) > 0
    return np.append(True, moved) | np.append(moved, True)
