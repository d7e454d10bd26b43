"""Designs in which the unknown is a curve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from pynpiv import _options
from pynpiv._errors import NPIVError
from pynpiv._typing import Array, Frame, Seed


@dataclass(frozen=True, eq=False)
class CurveDesign:
    """A sample from Y = h(X) + u, with the truth behind it.

    Attributes
    ----------
    data : pandas.DataFrame
        The sample.
    formula : str
        The model. Its first regressor is the one to differentiate in.
    h : callable
        The true curve, which takes a frame or dict of the regressors.
    avg_deriv : float or None
        The population's average derivative, where it is known exactly.
    """

    data: pd.DataFrame
    formula: str
    h: Callable[[Frame], Array]
    avg_deriv: float | None = None


def sieve_design(
    n: int,
    curve: Callable[[Array], Array] | None = None,
    *,
    strength: float = 0.8,
    seed: Seed = 0,
) -> CurveDesign:
    """Draw a uniform regressor and instrument with a normal copula, and errors of sd 0.3.

    Parameters
    ----------
    n : int
        The number of rows.
    curve : callable, optional
        h as a function of an array on [0, 1]; by default sin(4x).
    strength : float
        The copula's correlation.
    seed : int or numpy.random.Generator
        The source of the draws.

    Examples
    --------
    >>> sieve_design(100).formula
    'y ~ x | w'
    """
    n = _options.integer("n", n, 1)
    rng = _options.generator(seed)
    strength = _correlation("strength", strength)

    def h(frame: Frame) -> Array:
        x = np.asarray(frame["x"], dtype=float)
        return np.sin(4 * x) if curve is None else curve(x)

    w = rng.random(n)
    v, e = rng.standard_normal((2, n))
    data = {"x": ndtr(_mix(strength, ndtri(w), v)), "w": w}
    return CurveDesign(pd.DataFrame({"y": h(data) + 0.3 * _mix(0.5, v, e), **data}), "y ~ x | w", h)


def spline_design(
    n: int,
    curve: Literal["g1", "g2", "g3"] = "g1",
    *,
    rho_u: float = 0.5,
    rho_w: float = 0.9,
    seed: Seed = 0,
) -> CurveDesign:
    """Draw from a reconstruction of the design of Beyhum, Lapenta and Lavergne.

    Parameters
    ----------
    n : int
        The number of rows.
    curve : {"g1", "g2", "g3"}
        A parabola, a damped wave, or an increasing curve; each has unit variance.
    rho_u, rho_w : float
        The correlations of the error with the first-stage error, and of x with the instrument.
    seed : int or numpy.random.Generator
        The source of the draws.

    Examples
    --------
    >>> spline_design(200, "g2").data.shape
    (200, 3)
    """
    n = _options.integer("n", n, 1)
    rng = _options.generator(seed)
    curve = _options.one_of("curve", curve, ["g1", "g2", "g3"])

    def h(frame: Frame) -> Array:
        x = np.asarray(frame["x"], dtype=float)
        if curve == "g1":
            return x**2 / np.sqrt(2)
        if curve == "g2":
            return np.sqrt(3 * np.sqrt(3)) * x * np.exp(-(x**2) / 2)
        return (np.sqrt(10 / 3) * np.log1p(np.abs(x - 1)) * np.sign(x - 1) - 0.6 * x + 2 * x**3) / 8

    w, v, e = rng.standard_normal((3, n))
    data = {"x": _mix(_correlation("rho_w", rho_w), w, v), "w": w}
    y = h(data) + _mix(_correlation("rho_u", rho_u), v, e)
    return CurveDesign(pd.DataFrame({"y": y, **data}), "y ~ x | w", h)


def derivative_design(
    n: int,
    design: Literal["2", "3a", "3b", "5"] = "2",
    *,
    q: int = 0,
    rho: float = 0.0,
    version: Literal["printed", "coded", "authors"] = "printed",
    seed: Seed = 0,
) -> CurveDesign:
    """Draw from a design of Chen, Chen and Tamer. The average derivative is 1 in all of them.

    Parameters
    ----------
    n : int
        The number of rows.
    design : {"2", "3a", "3b", "5"}
        The paper's name for it.
    q : int
        The number of further exogenous regressors: 0, or at least 2.
    rho : float
        How strongly they depend on the instruments.
    version : {"printed", "coded", "authors"}
        Designs 2 and 3 as the paper prints them, or with the outcome's error in the first
        regressor, where the authors' code has it. That is harder. "authors" also takes their
        correlations among the further regressors, and is the design behind the paper's tables.
    seed : int or numpy.random.Generator
        The source of the draws.

    Examples
    --------
    >>> derivative_design(1000, "3a").formula
    'y ~ r1 + r2 + x2 | x1 + x2 + x3'
    """
    n = _options.integer("n", n, 1)
    rng = _options.generator(seed)
    name = _options.one_of("design", str(design), ["2", "3a", "3b", "5"])
    if _options.integer("q", q, 0) == 1:
        raise NPIVError("q must be 0, or at least 2.")
    version = _options.one_of("version", version, ["printed", "coded", "authors"])
    extra = [f"z{j + 1}" for j in range(q)]
    U1, U2, U3, V2, V3, V = rng.standard_normal((6, n))
    x1 = ndtr(V2)
    x2 = rng.random(n)
    x3 = ndtr(V3)
    scale = np.sqrt((x1**2 + x2**2 + x3**2) / 3)
    data = {"x1": x1, "x2": x2, "x3": x3}
    if name == "5":
        u = U1 * scale
        regressors = ["x1", "r", "x2"]
        data["r"] = x1 + x2 + x3 + 0.9 * u + np.sqrt(0.1) * V
    else:
        u = (U1 + U2 + U3) / 3 * scale
        regressors = ["r1", "r2", "x2"]
        data["r1"] = x1 + 0.5 * U2 + (np.sqrt(0.1) * V if version == "printed" else u)
        data["r2"] = ndtr(V3 + 0.5 * U3)
    if q:
        # This matrix is part of the design, so its seed is fixed.
        source = np.random.RandomState(9999) if version == "authors" else np.random.default_rng(0)
        A = source.standard_normal((q, q))
        root = np.linalg.cholesky(np.eye(q) + A.T @ A)
        T = (root / np.linalg.norm(root, axis=1, keepdims=True)) @ rng.standard_normal((q, n))
        data |= dict(zip(extra, ndtr(_mix(_correlation("rho", rho), x1 + x2 + x3, T)), strict=True))

    def h(frame: Frame) -> Array:
        first, second, x2, *z = (np.asarray(frame[k], dtype=float) for k in regressors + extra)
        if name == "3a":
            first = first**2
        if name == "3b":
            density = expit(16 * x2 - 1) * expit(1 - 16 * x2)
            first = first**2 / 2 + first * density / (2 * (expit(15) - expit(-1)) / 16)
        g = 5 * z[0] ** 3 + z[1] * np.maximum(0.5, np.max(z, 0)) + 0.5 * np.exp(-z[-1]) if z else 0
        return first + expit(second) + np.log1p(x2) + g

    formula = f"y ~ {' + '.join(regressors + extra)} | {' + '.join(['x1', 'x2', 'x3', *extra])}"
    return CurveDesign(pd.DataFrame({"y": h(data) + u, **data}), formula, h, 1.0)


def _mix(rho: float, shared: Array, independent: Array) -> Array:
    return rho * shared + np.sqrt(1 - rho**2) * independent


def _correlation(name: str, value: Any) -> float:
    if _options.positive(name, value, or_zero=True) > 1:
        raise NPIVError(f"{name} is a correlation, so it must lie between 0 and 1; got {value!r}.")
    return float(value)
