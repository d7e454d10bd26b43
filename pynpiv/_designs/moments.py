"""The designs of Bennett and Kallus, in which the unknown is a parameter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pynpiv import _options
from pynpiv._typing import Array, Seed

_UNTREATED = np.array([0, 1, -1, 0.5, 0, 1.5])
_TREATED = np.array([0.5, -3, 0.5, 2, -2.5, 0.5])
_SELECTION = np.array([-0.5, -0.75, -0.5, 0.5, -0.25, 0.75])


@dataclass(frozen=True, eq=False)
class MomentDesign:
    """A sample from a conditional moment model, with the arguments of `conditional_moments`.

    Attributes
    ----------
    residual : callable
        rho(theta, data).
    start : dict
        Named starting values, which do not use the truth.
    data : pandas.DataFrame
        The sample.
    instruments : list of str
        The columns to condition on.
    theta : numpy.ndarray or None
        The true parameters, where the model holds exactly.
    """

    residual: Callable[[Array, pd.DataFrame], Array]
    start: dict[str, float]
    data: pd.DataFrame
    instruments: list[str]
    theta: Array | None


def simple_iv(n: int, *, seed: Seed = 0) -> MomentDesign:
    """Draw from SimpleIV: a quadratic in a strongly confounded treatment.

    Examples
    --------
    >>> simple_iv(100).theta
    array([ 0.5,  3. , -0.5])
    """
    n = _options.integer("n", n, 1)
    rng = _options.generator(seed)
    Z = rng.uniform(-5, 5, n)
    H = rng.normal(0, 5, n)
    eta = rng.normal(0, 0.2, n)
    t = 0.3 * (-2.5 * Z - 2) + 0.7 * (H + eta)
    theta = np.array([0.5, 3.0, -0.5])
    y = _quadratic(theta, t) - 2 * H + 0.1 * rng.standard_normal(n)
    data = pd.DataFrame({"y": y, "t": t, "z": np.sin(np.pi * Z / 10)})
    return MomentDesign(_simple, {"constant": 0.0, "t": 0.0, "t^2": 0.0}, data, ["z"], theta)


def heteroskedastic_iv(n: int, *, seed: Seed = 0) -> MomentDesign:
    """Draw from HeteroskedasticIV: a smoothed hinge, with two instruments.

    Examples
    --------
    >>> list(heteroskedastic_iv(100).start)
    ['hinge', 'level', 'slope_below', 'slope_above']
    """
    n = _options.integer("n", n, 1)
    rng = _options.generator(seed)
    z1, z2 = rng.uniform(-5, 5, (2, n))
    H = rng.normal(0, 5, n)
    eta = rng.normal(0, 0.2, n)
    S = z1 + np.abs(z2)
    t = 0.75 * S + 0.25 * (H + eta)
    theta = np.array([2.0, 3.0, -0.5, 3.0])
    y = _hinge(theta, t) + H + 0.1 * _softplus(S) * rng.standard_normal(n)
    start = {"hinge": 0.0, "level": 0.0, "slope_below": 0.0, "slope_above": 1.0}
    data = pd.DataFrame({"y": y, "t": t, "z1": z1, "z2": z2})
    return MomentDesign(_heteroskedastic, start, data, ["z1", "z2"], theta)


def policy_learning(n: int, *, seed: Seed = 0) -> MomentDesign:
    """Draw from PolicyLearning: a logistic surrogate for the best rule of treatment.

    The column `psi` is the doubly robust score of the treatment effect, with the true outcome
    means and propensities. Judge estimates by `policy_regret`.

    Examples
    --------
    >>> list(policy_learning(100).data)
    ['z1', 'z2', 'treated', 'y', 'psi']
    """
    n = _options.integer("n", n, 1)
    rng = _options.generator(seed)
    z1, z2 = rng.standard_normal((2, n))
    q = _features(z1, z2)
    untreated_share = expit(q @ _SELECTION)
    treated = rng.random(n) > untreated_share
    noise = rng.standard_normal(n) * np.where(treated, _softplus(1.0), _softplus(q.sum(axis=1)))
    y = np.where(treated, q @ _TREATED, q @ _UNTREATED) + noise
    psi = q @ (_TREATED - _UNTREATED) + noise / (treated - untreated_share)
    data = pd.DataFrame({"z1": z1, "z2": z2, "treated": treated, "y": y, "psi": psi})
    start = dict.fromkeys(["constant", "z1", "z2", "2 z1 z2", "z1^2", "z2^2"], 0.0)
    return MomentDesign(_policy, start, data, ["z1", "z2"], None)


def policy_regret(theta: Any) -> float:
    """The mean outcome lost in PolicyLearning by treating where q'theta > 0.

    Examples
    --------
    >>> policy_regret([0.5, -4, 1.5, 1.5, -2.5, -1])  # the true effect
    0.0
    """
    line = np.linspace(-5, 5, 401)
    z1, z2 = (axis.ravel() for axis in np.meshgrid(line, line))
    q = _features(z1, z2)
    effect = q @ (_TREATED - _UNTREATED)
    mistaken = (q @ np.asarray(theta, dtype=float) > 0) != (effect > 0)
    return float(np.average(np.abs(effect) * mistaken, weights=np.exp(-(z1**2 + z2**2) / 2)))


def _softplus(t: Any) -> Array:
    return np.logaddexp(0.0, t)


def _quadratic(theta: Array, t: Array) -> Array:
    return theta[0] + theta[1] * t + theta[2] * t**2


def _hinge(theta: Array, t: Array) -> Array:
    hinge, level, below, above = theta
    return level + below * (t - hinge) + (above - below) * _softplus(2 * (t - hinge)) / 2


def _features(z1: Array, z2: Array) -> Array:
    return np.column_stack([np.ones_like(z1), z1, z2, 2 * z1 * z2, z1**2, z2**2])


def _simple(theta: Array, data: pd.DataFrame) -> Array:
    return data["y"].to_numpy() - _quadratic(theta, data["t"].to_numpy())


def _heteroskedastic(theta: Array, data: pd.DataFrame) -> Array:
    return data["y"].to_numpy() - _hinge(theta, data["t"].to_numpy())


def _policy(theta: Array, data: pd.DataFrame) -> Array:
    psi = data["psi"].to_numpy()
    q = _features(data["z1"].to_numpy(), data["z2"].to_numpy())
    return np.abs(psi) * (2 * expit(q @ theta) - 2 * (psi > 0))
