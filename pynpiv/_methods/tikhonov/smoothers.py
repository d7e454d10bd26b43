"""Nadaraya-Watson smoothers with a Gaussian kernel and Silverman's bandwidth."""

import numpy as np
from scipy.special import softmax

from pynpiv._bases import kernels
from pynpiv._bases.local import LocalMatrix
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative


@record("KernelWeights", eq=False)
class KernelWeights:
    """A basis whose row at x holds the weight that the smoother gives each of the `sites`."""

    sites: Array
    weights: Array
    bandwidth: float

    @classmethod
    def of(cls, x: Array, weights: Array) -> "KernelWeights":
        sd = float(np.sqrt(np.cov(x, aweights=weights, ddof=0)))
        return cls(x, weights, 1.06 * sd * len(x) ** -0.2)

    @property
    def size(self) -> int:
        return len(self.sites)

    def matrix(self, X: Array, derivative: Derivative | None = None) -> LocalMatrix:
        gap = (self.sites - X) / self.bandwidth
        shares = softmax(np.log(self.weights) - gap**2 / 2, axis=1)
        if derivative is not None:
            shares *= (gap - np.sum(shares * gap, axis=1, keepdims=True)) / self.bandwidth
        return LocalMatrix.dense(shares)

    def factors(self) -> tuple[Array, Array]:
        """L and R with L @ R the matrix at the sites, to rounding. Their rank is a few dozen."""
        Z = (self.sites - self.sites.mean())[:, None] / self.bandwidth
        F = kernels.landmark_factor(kernels.gaussian, Z, len(Z)).features(Z)
        return F / (F @ (self.weights @ F))[:, None], F.T * self.weights
