"""Textbook formulas on dense matrices, which share no code with the package."""

import numpy as np
from scipy.interpolate import BSpline


def splines(x, degree, breaks, nu=0):
    knots = np.r_[[breaks[0]] * degree, breaks, [breaks[-1]] * degree]
    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)(np.asarray(x), nu=nu)


def uniform_splines(x, degree, segments, at=None, nu=0):
    breaks = np.linspace(np.min(x), np.max(x), segments + 1)
    return splines(x if at is None else at, degree, breaks, nu)


def tsls(y, Psi, B):
    """The coefficients, and the scores whose sum is their error."""
    fitted = B @ np.linalg.lstsq(B, Psi, rcond=None)[0]
    S = np.linalg.solve(fitted.T @ fitted, fitted.T)
    c = S @ np.asarray(y)
    return c, S.T * (np.asarray(y) - Psi @ c)[:, None]


def assert_close(actual, expected, tolerance):
    """Within a share of the largest expected value."""
    expected = np.asarray(expected, dtype=float)
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * np.nanmax(np.abs(expected))
    )
