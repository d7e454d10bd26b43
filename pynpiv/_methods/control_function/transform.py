"""The increasing transform t under which the first stage's residual is about standard normal."""

import numpy as np
from scipy.special import ndtri

from pynpiv._sample import Variable
from pynpiv._typing import Array


def latent_scores(item: Variable) -> tuple[Array, Array]:
    """Each value stands for a stretch of a normal variable, as in an ordered probit: its mean."""
    shares = np.array(item.shares)
    cuts = ndtri(np.cumsum(shares[:-1]).clip(1e-12, 1 - 1e-12))
    means = -np.diff(np.pad(np.exp(-(cuts**2) / 2), 1)) / shares
    return np.array(item.values), np.interp(means, means[[0, -1]], [item.low, item.high])


def likeliest(left: Array, slopes: Array, shares: Array, a: Array) -> tuple[Array, Array]:
    """Maximise the mean of log t' less half of a' left a, by Newton's method from a line."""
    shares = shares + 1e-4 / len(shares)  # so that t rises where there are no rows too
    left = left + 1e-12 * np.trace(left) * np.eye(len(left))
    a = a / np.sqrt(a @ left @ a)
    for _ in range(100):
        ratios = slopes / (slopes @ a)[:, None]
        hessian = left + (ratios.T * shares) @ ratios
        gradient = shares @ ratios - left @ a
        step = np.linalg.solve(hessian, gradient)
        a = a + step / max(1, -(ratios @ step).min() / 0.8)
        if step @ gradient < 1e-22:
            break
    return a, hessian
