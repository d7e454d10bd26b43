"""Simulated data of the kinds that applied economists bring, each with a known average slope."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

CURVES = {
    "flat": lambda x: 0 * x,
    "line": lambda x: x,
    "concave": lambda x: x - 0.15 * x**2,
    "log": lambda x: 2 * np.log1p(x),
    "s": lambda x: 3 * expit(2.5 * x),
    "wave": lambda x: x + 0.5 * np.sin(1.5 * x),
    "tanh": lambda x: 2 * np.tanh(x),
    "ln": np.log,
}
MARGINALS = {
    "normal": lambda t: t,
    "uniform": lambda t: 4 * ndtr(t) - 2,
    "skewed": lambda t: np.exp(0.7 * t),
    "lognormal": np.exp,
    "heavy": lambda t: np.sinh(1.2 * t) / 1.6,
}


@dataclass(frozen=True)
class Case:
    n: int = 1000
    curve: str = "concave"
    marginal: str = "normal"
    #: A count, or "judges", "zeros", "three values", "lognormal", "curved" or "slopes".
    instruments: int | str = 1
    #: Of the judges, or of the groups in which the instrument has its own slope.
    levels: int = 50
    #: The instruments' share of the latent regressor's variance.
    r2: float = 0.3
    endogeneity: float = 0.6
    controls: int = 0
    #: Regressors of h that are exogenous, and whether it has a second endogenous one.
    exogenous: int = 0
    second: bool = False
    #: Of unequal size. Most of the instrument and half of each error is the cluster's.
    clusters: int = 0
    #: Fixed effects, correlated with everything, and whether they are absorbed or dummies.
    units: int = 0
    absorb: bool = False
    #: Heteroskedasticity, in the first control if there is one.
    spread: float = 0.0
    weighted: bool = False

    def slope(self, x):
        return (CURVES[self.curve](x + 1e-5) - CURVES[self.curve](x - 1e-5)) / 2e-5

    def excluded(self, rng, normal):
        """The instruments' terms and columns, and their standardised effect on the regressor."""
        kind, effects = self.instruments, np.linspace(-1.7, 1.7, self.levels)
        if kind in ("judges", "slopes"):
            level = rng.integers(self.levels, size=self.n)
            names = [f"j{j}" for j in level]
            if kind == "judges":
                return "judge", {"judge": names}, effects[level]
            w = normal()
            return "w:group", {"w": w, "group": names}, w * (1 + effects[level]) / 2**0.5
        if kind == "three values":
            w = rng.integers(3, size=self.n)
            return "w", {"w": w}, (w - 1) * 1.5**0.5
        if kind == "zeros":
            w = np.maximum(normal() - 0.52, 0)
            return "w", {"w": w}, (w - 0.192) / 0.406
        W = np.array([normal() for _ in range(3 if isinstance(kind, str) else kind)])
        loading = 0.75 ** np.arange(len(W))
        signal = loading @ W / np.linalg.norm(loading)
        if kind == "curved":
            signal = (W[0] ** 2 - 1 + W[1] * W[2]) / 3**0.5
        columns = {f"w{j + 1}": np.exp(w) if kind == "lognormal" else w for j, w in enumerate(W)}
        return " + ".join(columns), columns, signal

    def draw(self, seed):
        """A formula, a frame and the options to fit them with."""
        rng, n, options = np.random.default_rng(seed), self.n, {}
        sizes = np.linspace(1, 5, max(self.clusters, 1))
        town = rng.choice(len(sizes), n, p=sizes / sizes.sum())

        def normal(shared):
            shared, common = shared * bool(self.clusters), rng.standard_normal(len(sizes))[town]
            return shared**0.5 * common + (1 - shared) ** 0.5 * rng.standard_normal(n)

        instruments, columns, signal = self.excluded(rng, lambda: normal(0.9))
        v, e = normal(0.5), normal(0.5)
        latent = self.r2**0.5 * signal + (1 - self.r2) ** 0.5 * v
        u = self.endogeneity * v + (1 - self.endogeneity**2) ** 0.5 * e
        C = 0.3 * signal + rng.standard_normal((self.controls, n))
        u = u * np.exp(self.spread * np.clip(C[0] if self.controls else signal, -2, 2))
        terms = {f"c{j + 1}": c for j, c in enumerate(C)}
        latent, u = latent + 0.15 * C.sum(0), u + 0.5 * C.sum(0)
        controls, regressors = list(terms), "x"
        for j in range(self.exogenous):
            z = columns[f"z{j + 1}"] = rng.standard_normal(n)
            latent, u = latent + 0.4 * np.tanh(z), u + 0.5 * np.sin(z)
            regressors, instruments = f"{regressors} + z{j + 1}", f"{instruments} + z{j + 1}"
        if self.second:
            columns["x2"] = 0.3 * columns["w1"] - 0.6 * columns["w2"] + 0.5 * (v + e)
            regressors, u = f"{regressors} + x2", u + np.tanh(columns["x2"])
        if self.units:
            unit = np.arange(n) % self.units
            effect, first = rng.standard_normal(self.units)[unit], next(iter(columns))
            columns[first] = columns[first] + 0.7 * effect
            latent, u = latent + 0.5 * effect, u + effect
            columns["unit"], options["cluster"] = unit, "unit"
            options |= {"absorb": "unit"} if self.absorb else {}
            controls += [] if self.absorb else ["C(unit)"]
        if self.clusters:
            columns["town"], options["cluster"] = town, "town"
        if self.weighted:
            columns["weight"], options["weights"] = np.exp(0.6 * rng.standard_normal(n)), "weight"
        if controls:
            options["controls"] = " + ".join(controls)
        x = MARGINALS[self.marginal](latent)
        data = pd.DataFrame({"y": CURVES[self.curve](x) + u, "x": x, **columns, **terms})
        return f"y ~ {regressors} | {instruments}", data, options


@cache
def truth(case):
    samples = range(10**6, 10**6 + 400_000 // case.n)
    return float(np.mean([case.slope(case.draw(seed)[1].x).mean() for seed in samples]))


CASES = {
    "plain": Case(),
    "two-instruments": Case(instruments=2, r2=0.15),
    "eight-instruments": Case(n=2000, instruments=8, r2=0.15),
    "judges": Case(n=2500, instruments="judges", r2=0.08, curve="line"),
    "controls": Case(controls=5),
    "uneven-noise": Case(controls=2, spread=0.6),
    "skewed": Case(n=2000, marginal="skewed", curve="log", r2=0.5),
    "s-curve": Case(n=4000, curve="s", r2=0.6),
    "mostly-zero": Case(instruments="zeros"),
    "modest-F": Case(r2=0.03),
    "small": Case(n=80, r2=0.35, curve="line"),
    "clusters": Case(n=2000, clusters=40, r2=0.5),
    "panel": Case(n=1500, units=300),
    "irrelevant": Case(n=2000, clusters=40, r2=0.0, curve="line"),
    "20-clusters": Case(n=1500, clusters=20, r2=0.6),
    "absorbed": Case(n=1500, units=300, absorb=True),
    "200-judges": Case(n=3000, instruments="judges", levels=200, r2=0.15),
    "twenty-instruments": Case(n=600, instruments=20, r2=0.15, endogeneity=0.8),
    "lognormal-instruments": Case(instruments="lognormal", curve="wave"),
    "curved-first-stage": Case(instruments="curved", marginal="uniform"),
    "slopes-by-group": Case(instruments="slopes", levels=12, r2=0.2, weighted=True),
    "exogenous-regressors": Case(instruments=2, exogenous=2, r2=0.1),
    "two-endogenous": Case(n=1500, instruments=4, second=True, r2=0.4),
    "skewed-three": Case(instruments=3, marginal="skewed", curve="log", r2=0.25),
}
#: Kinds on which a tuned curve's own average is biased.
STRAINED = {
    "three-values": Case(n=5000, instruments="three values", curve="tanh", r2=0.64),
    "heavy-tailed": Case(marginal="heavy", curve="tanh", r2=0.5),
    "lognormal": Case(marginal="lognormal", curve="ln", r2=0.5),
    "many-rows": Case(n=100_000, curve="s", r2=0.64),
}
