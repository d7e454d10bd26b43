"""The generalised method of moments on features F of the instruments."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from pynpiv._linalg import inverse_root
from pynpiv._typing import Array

MAX_EVALUATIONS = 400


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted means of F times a residual, stacked by component."""

    F: Array
    weights: Array

    def __call__(self, rho: Array) -> Array:
        """g = F' rho / n for rho of shape (n, m), or G for a Jacobian of shape (n, m, p)."""
        n, m = rho.shape[:2]
        means = self.F.T @ (self.weights[:, None] / n * rho.reshape(n, -1))
        return means.reshape(-1, m, *rho.shape[2:]).swapaxes(0, 1).reshape(-1, *rho.shape[2:])

    def gram(self, scale: Array) -> Array:
        return (self.F.T * (self.weights * scale / len(scale))) @ self.F

    def whitener(self, rho: Array, regularization: float) -> Array:
        """A with A'A the inverse of C = F' diag(rho^2) F / n + alpha I, a block for each pair."""
        size = self.size(rho)
        unit = (rho / size).T
        C = np.block([[self.gram(a * b) for b in unit] for a in unit])
        root = inverse_root(C + regularization * np.eye(len(C)), 1e-13)
        return root.T / np.repeat(size, self.F.shape[1])

    def size(self, rho: Array) -> Array:
        """Each component's root mean square, kept above zero."""
        size = np.sqrt(np.average(rho**2, axis=0, weights=self.weights))
        return np.where(size > 0, size, 1.0)


def minimise(
    function: Callable[[Array], Array], jacobian: Callable[[Array], Array], start: Array
) -> tuple[Array, bool]:
    """The least sum of squares of a function, and whether the search converged."""
    # From the start and in units of the Jacobian, so that the search is the same in any units.
    norms = np.linalg.norm(jacobian(start), axis=0)
    size = float(np.linalg.norm(function(start))) or 1.0
    unit = size / np.where(norms > 0, norms, size)
    result = least_squares(
        lambda x: function(start + unit * x) / size,
        np.zeros(len(start)),
        lambda x: jacobian(start + unit * x) * (unit / size),
        x_scale="jac",
        ftol=1e-12,
        xtol=1e-12,
        gtol=1e-14,
        max_nfev=MAX_EVALUATIONS,
    )
    # Gauss-Newton can crawl through the last digits; what counts is what a full step would gain.
    gain = result.jac @ np.linalg.lstsq(result.jac, result.fun, rcond=None)[0]
    settled = result.status > 0 or gain @ gain < 1e-4 * (result.fun @ result.fun)
    return start + unit * result.x, bool(settled)


def pseudo_solve(G: Array) -> Array:
    """(G'G)^-1 G', whatever the scales of G's columns."""
    norms = np.linalg.norm(G, axis=0)
    return np.linalg.pinv(G / norms, 1e-12) / norms[:, None]
