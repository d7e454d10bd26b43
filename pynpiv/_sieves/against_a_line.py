"""The reference as it is tested against a straight line.

The reference has many functions of the instruments, and most of them predict nothing. They pull
its bends toward those of OLS, which a skewed confounder makes large. A band can allow for that, but
a test that did would have little power. So the test keeps only the smoothest of those functions.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from pynpiv._bases.curves import LinearCurve
from pynpiv._bases.roughness import curvature, free_and_penalised, roughness
from pynpiv._inference.covariance import covariance_of
from pynpiv._linalg import inverse_root, scaled_inverse_root, simultaneous_diagonal
from pynpiv._sample import Sample, continuous
from pynpiv._sieves.penalised import PenalisedSieve
from pynpiv._sieves.scores import scores_of
from pynpiv._typing import Array


def fit_against_a_line(sample: Sample, fit: PenalisedSieve, undersmoothing: float) -> LinearCurve:
    """With P the projection on the kept instruments and R the penalty, the coefficients are

        line + (Psi'P Psi + R)^-1 Psi'P u,

    where the line is that of 2SLS, and u are its residuals. R is without the reference's
    undersmoothing, which guards a band and would here only add noise.

    The covariance is that under the null, from u. The fit's own residuals would shrink whenever
    it strayed toward OLS, which is just when it looks bent.
    """
    solution = fit.solution
    sums = solution.sums
    basis = solution.level.Psi
    kept = _smoothest_instruments(sample, fit)
    A = kept.T @ sums.BPsi
    root = scaled_inverse_root(A.T @ A + undersmoothing * fit.roughness + fit.ridge)
    S = root @ (kept @ (A @ root)).T

    lines, _ = free_and_penalised(roughness(basis, curvature))
    lines = block_diag(lines, np.eye(A.shape[1] - basis.size))
    of_lines = scaled_inverse_root(lines.T @ (A.T @ A + fit.ridge) @ lines)
    line = lines @ of_lines @ (A @ lines @ of_lines).T @ (kept.T @ sums.By)
    rows = sample.for_variances()
    V = covariance_of(rows, scores_of(replace(solution, S=S, coefficients=line)))
    # A fitted index holds the other rows' errors, which ties the rows' scores together.
    V = V[: basis.size, : basis.size] * sample.nobs / rows.nobs * math.sqrt(sample.index_noise)
    coefficients = line + S @ (sums.By - sums.BPsi @ line)
    return LinearCurve(basis, solution.spline_part(coefficients), V)


def _smoothest_instruments(sample: Sample, fit: PenalisedSieve) -> Array:
    """Orthonormal combinations of the instruments' columns: the smoothest, and the controls."""
    sums = fit.solution.sums
    basis = fit.solution.level.instruments
    ncontrols = len(sums.BB) - basis.size
    root_B = inverse_root(sums.BB)
    correlations = np.linalg.svd(root_B.T @ sums.BPsi @ inverse_root(sums.PsiPsi), compute_uv=False)
    # By chance alone, n r^2 / (1 - r^2) reaches about 4 K for the largest canonical correlation r.
    seen = np.count_nonzero(sample.nobs * correlations**2 > 4 * basis.size * (1 - correlations**2))
    gram = sums.BB[: basis.size, : basis.size]
    penalty = roughness(basis, curvature)
    _, roughest_first = simultaneous_diagonal(
        gram, penalty * np.trace(gram) / (np.trace(penalty) or 1)
    )
    # Keep as many as are seen, or as lines take, and for bends as many more as lines take.
    for_lines = free_and_penalised(penalty)[0].shape[1]
    count = max(int(seen) - ncontrols, for_lines) + for_lines
    if len(continuous(sample.regressors)) > 1 and not sample.is_regression:
        # The smoothest functions of several instruments are not those that are seen best.
        count = min(count, 3 * for_lines)
    kept = block_diag(roughest_first[:, -count:], np.eye(ncontrols))
    return kept @ inverse_root(kept.T @ sums.BB @ kept)
