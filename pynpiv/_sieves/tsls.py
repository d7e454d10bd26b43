"""Two-stage least squares at one level, from its cross-products."""

from dataclasses import dataclass

import numpy as np

from pynpiv._linalg import any_inverse_root, inverse_root
from pynpiv._sieves.level import Level
from pynpiv._sieves.sums import Sums
from pynpiv._typing import Array

FINE_CUTOFF = 1e-14


@dataclass(frozen=True, eq=False)
class Solution:
    """The coefficients `S @ B'y` of y less `offset`: the splines', then the controls'."""

    level: Level
    offset: float
    sums: Sums
    coefficients: Array
    S: Array
    #: The criterion is |A c - b|^2.
    A: Array
    b: Array
    rank_Psi: int
    #: The canonical correlations of Psi and B, largest first.
    correlations: Array

    @property
    def rank_B(self) -> int:
        return len(self.A)

    @property
    def surplus(self) -> int:
        return self.rank_B - self.rank_Psi

    @property
    def has_full_rank(self) -> bool:
        return self.rank_Psi == len(self.coefficients)

    @property
    def strength(self) -> float:
        """The smallest canonical correlation, over the directions of Psi that the data touch."""
        return float(self.correlations[-1]) if self.rank_B >= self.rank_Psi else 0.0

    def spline_part(self, coefficients: Array) -> Array:
        """The coefficients of h itself, with the offset put back."""
        basis = self.level.Psi
        return coefficients[: basis.size] + self.offset * basis.constant


def solve(level: Level, sums: Sums, offset: float) -> Solution:
    root_B = any_inverse_root(sums.BB)
    A = root_B.T @ sums.BPsi
    b = root_B.T @ sums.By
    if level.B is None:
        rank = len(A)
        S = root_B @ root_B.T
        correlations = np.ones(rank)
    else:
        root = any_inverse_root(A.T @ A)
        root_Psi = any_inverse_root(sums.PsiPsi)
        rank = root_Psi.shape[1]
        S = root @ (root_B @ (A @ root)).T
        correlations = np.minimum(np.linalg.svd(A @ root_Psi, compute_uv=False), 1.0)
    return Solution(level, offset, sums, S @ sums.By, S, A, b, rank, correlations)


def solve_finely(level: Level, sums: Sums, offset: float) -> Solution:
    """`solve` without R's cutoff, which a polynomial in several bell-shaped variables trips."""
    root_B, root_Psi = (inverse_root(gram, FINE_CUTOFF) for gram in (sums.BB, sums.PsiPsi))
    A = root_B.T @ sums.BPsi
    b = root_B.T @ sums.By
    S = root_Psi @ np.linalg.pinv(A @ root_Psi, 1e-9) @ root_B.T
    correlations = np.minimum(np.linalg.svd(A @ root_Psi, compute_uv=False), 1.0)
    return Solution(level, offset, sums, S @ sums.By, S, A, b, root_Psi.shape[1], correlations)
