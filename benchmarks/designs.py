"""Designs that are not in `simulate`: on random networks, on unshipped data, and for quantiles."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, ndtri

from pynpiv.simulate import CurveDesign, spline_design

EXOGENOUS = ["log_y", "log_hhsize", "log_driver", "log_hhr_age", "total_wrkr", "publictransit_d"]
ELASTICITY = -1.43


def regression(rng, n, noise, p=2):
    """Chen, Chen and Tamer's 1a: a tanh network of 40 units, and noise relative to it."""
    fixed, names = np.random.default_rng(0), [f"x{j}" for j in range(p)]
    A, shift, a = fixed.standard_normal((p, 40)), *fixed.standard_normal((2, 40))

    def h(frame):
        return np.tanh(frame[names].to_numpy() @ A + shift) @ a

    data = pd.DataFrame(rng.standard_normal((n, p)), columns=names)
    data["y"] = h(data) + np.sqrt(noise * h(data).var()) * rng.standard_normal(n)
    return CurveDesign(data, f"y ~ {' + '.join(names)} | {' + '.join(names)}", h)


def network_first_stage(rng, n, p, draw):
    """1b: h is linear in r and p covariates. `draw` fixes the network, and so the strength."""
    fixed, names = np.random.default_rng(draw), [f"w{j}" for j in range(p)]
    A, a, b = (fixed.standard_normal(shape) for shape in ((4, p + 2), 4, p))
    data = pd.DataFrame(rng.standard_normal((n, p + 2)), columns=[*names, "z1", "z2"])
    v, e = rng.standard_normal((2, n))
    data["r"] = np.tanh(data.to_numpy() @ A.T) @ a + v

    def h(frame):
        return frame["r"].to_numpy() + frame[names].to_numpy() @ b

    data["y"] = h(data) + 0.9 * v + np.sqrt(1 - 0.9**2) * e
    return CurveDesign(data, f"y ~ {' + '.join(names)} | r | z1 + z2", h, 1.0)


def quantile_curve(rng, n, curve, quantile):
    """`spline_design` with an error whose scale depends on x, and the true quantile curve."""
    design = spline_design(n, curve, rho_u=0.8, rho_w=0.7, seed=rng)

    def spread(x):
        return 1.0 if quantile is None else 0.6 + 0.3 * np.tanh(x)

    def truth(x):
        return design.h({"x": x}) + spread(x) * ndtri(quantile or 0.5)

    data, h = design.data, design.h(design.data)
    data["y"] = h + spread(data.x) * (data.y - h)
    return design, truth


class Gasoline:
    """4: calibrated to the gasoline data by two networks, with an elasticity of -1.43."""

    def __init__(self, path):
        data = pd.read_csv(
            path, usecols=[*EXOGENOUS, "distance_oil1000", "log_p", "log_q"]
        ).dropna()
        XZ = data[[*EXOGENOUS, "distance_oil1000"]].to_numpy()
        self.XZ = (XZ - XZ.mean(axis=0)) / XZ.std(axis=0)
        price, rest = data.log_p.to_numpy(), (data.log_q - ELASTICITY * data.log_p).to_numpy()
        self.f, self.g = _Network(self.XZ, price), _Network(self.XZ[:, :-1], rest)
        self.left = price - self.f(self.XZ), rest - self.g(self.XZ[:, :-1])

    def draw(self, rng, n):
        rows, (e1, e2) = rng.integers(len(self.XZ), size=n), rng.standard_normal((2, n))
        XZ = self.XZ[rows] + 0.1 * rng.standard_normal((n, self.XZ.shape[1]))
        shock, g = 1.3 * self.left[0][rows] * e1, self.g(XZ[:, :-1])
        p = self.f(XZ) + shock
        slope = 0.2 * (g - g.mean()) / g.std() + 1 - 5 * np.mean(expit(p) * expit(-p))
        y = ELASTICITY * (slope * p + 5 * expit(p)) + g + 1.2 * shock + self.left[1][rows] * e2
        data = pd.DataFrame(XZ, columns=[*EXOGENOUS, "z"]).assign(p=p, y=y)
        return CurveDesign(data, f"y ~ {' + '.join(EXOGENOUS)} | p | z", None, ELASTICITY)


class _Network:
    """15 sigmoid units by least squares, with a light weight decay."""

    def __init__(self, X, y):
        self.mean, self.scale, (n, d) = y.mean(), y.std(), X.shape
        X, y = np.column_stack([X, np.ones(n)]), (y - self.mean) / self.scale

        def loss(weights):
            A, a = weights[:-16].reshape(d + 1, 15), weights[-16:]
            hidden = expit(X @ A)
            u = hidden @ a[:-1] + a[-1] - y
            inner = X.T @ (np.outer(u, a[:-1]) * hidden * (1 - hidden))
            gradient = np.concatenate([inner.ravel(), u @ hidden, [u.sum()]])
            return (u @ u + weights @ weights) / n, 2 * (gradient + weights) / n

        start = np.random.default_rng(0).standard_normal(15 * (d + 2) + 1) / 2
        self.weights = minimize(
            loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 300}
        ).x

    def __call__(self, X):
        A, a = self.weights[:-16].reshape(-1, 15), self.weights[-16:]
        return self.mean + self.scale * (expit(X @ A[:-1] + A[-1]) @ a[:-1] + a[-1])
