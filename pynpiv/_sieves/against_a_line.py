"""The reference as it is tested against a straight line, if h has one regressor.

The reference has many functions of the instruments, and most of them predict nothing. They pull
its bends toward those of OLS, which a skewed confounder makes large. A band can allow for that, but
a test that did would have little power. So the test keeps only the smoothest of those functions.
"""

import numpy as np
from scipy.linalg import block_diag

from pynpiv._bases.roughness import curvature, roughness
from pynpiv._linalg import inverse_root, scaled_inverse_root, simultaneous_diagonal
from pynpiv._sieves.penalised import Penalised
from pynpiv._typing import Array

#: The instruments keep so many functions more than the shapes of h that they plainly see.
SPARE = 2


def solver_for_a_line(fit: Penalised, nobs: int, undersmoothing: float) -> Array:
    """S, such that the coefficients to test are S B'y.

    With P the projection on the kept instruments and R the penalty, they are

        (Psi'P Psi + R)^-1 Psi'P y.

    R is without the reference's undersmoothing, which guards a band and would here only add noise.
    """
    kept = _smoothest_instruments(fit, nobs)
    A = kept.T @ fit.solution.sums.BPsi
    root = scaled_inverse_root(A.T @ A + undersmoothing * fit.roughness + fit.ridge)
    return root @ (kept @ (A @ root)).T


def _smoothest_instruments(fit: Penalised, nobs: int) -> Array:
    """Orthonormal combinations of the instruments' columns: the smoothest, and the controls."""
    sums = fit.solution.sums
    basis = fit.solution.level.instruments
    ncontrols = len(sums.BB) - basis.size
    root_B = inverse_root(sums.BB)
    correlations = np.linalg.svd(root_B.T @ sums.BPsi @ inverse_root(sums.PsiPsi), compute_uv=False)
    # By chance alone, n r^2 / (1 - r^2) reaches about 4 K for the largest canonical correlation r.
    seen = np.count_nonzero(nobs * correlations**2 > 4 * basis.size * (1 - correlations**2))
    gram = sums.BB[: basis.size, : basis.size]
    penalty = roughness(basis, curvature)
    _, roughest_first = simultaneous_diagonal(
        gram, penalty * np.trace(gram) / (np.trace(penalty) or 1)
    )
    count = max(int(seen) - ncontrols, 2) + SPARE  # a constant and a line count as seen
    kept = block_diag(roughest_first[:, -count:], np.eye(ncontrols))
    return kept @ inverse_root(kept.T @ sums.BB @ kept)
