"""Simulated data of the kinds that applied economists bring, each with a known average slope."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from formulaic import model_matrix
from scipy.signal import lfilter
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
    "jump": lambda x: x + (x > 0),
    "step": lambda x: 1.0 * (x > 0.3),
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
    #: A count, or "judges", "zeros", "binary", "three values", "lognormal", "curved" or "slopes".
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
        if kind == "binary":
            w = 1.0 * (normal() > 0)
            return "w", {"w": w}, 2 * w - 1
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


@dataclass(frozen=True)
class Design(Case):
    """A case with a layout of its own, such as a short panel or a time series."""

    #: The name of the method that draws the instruments, the latent regressor and the error.
    layout: str = ""
    #: Rows to a unit, or the persistence of a series, or the spread of the log weights.
    size: float = 0

    def draw(self, seed):
        rng = np.random.default_rng(seed)
        normal = rng.standard_normal
        instruments, columns, signal, v, e, options = getattr(self, self.layout)(rng, normal)
        x = self.r2**0.5 * signal + (1 - self.r2) ** 0.5 * v + columns.get("effect", 0) / 2
        u = self.endogeneity * v + (1 - self.endogeneity**2) ** 0.5 * e + columns.get("effect", 0)
        data = pd.DataFrame({"y": CURVES[self.curve](x) + u, "x": x, **columns})
        return f"y ~ x | {instruments}", data, options

    def short_panel(self, rng, normal):
        unit, W = np.arange(self.n) // int(self.size), normal((self.instruments, self.n))
        columns = {f"w{j}": w for j, w in enumerate(W)}
        extra = {"unit": unit, "effect": normal(self.n)[unit]}
        options = {"absorb": "unit"} if self.absorb else {"controls": "C(unit)"}
        signal = W.sum(axis=0) / len(W) ** 0.5
        return " + ".join(columns), columns | extra, signal, *normal((2, self.n)), options

    def sorted_panel(self, rng, normal):
        w = normal(self.n) * (np.arange(self.n) % self.size > 0)
        return "w", {"w": w}, w, *normal((2, self.n)), {}

    def dockets(self, rng, normal, cluster="docket"):
        docket = rng.integers(10 * self.levels, size=self.n)
        v, e = (normal((2, self.n)) + normal((2, 10 * self.levels))[:, docket]) / 2**0.5
        columns, signal = {"judge": docket // 10, "docket": docket}, normal(self.n)[docket // 10]
        return "C(judge)", columns, signal, v, e, {"cluster": cluster}

    def dockets_by_judge(self, rng, normal):
        return self.dockets(rng, normal, "judge")

    def series(self, rng, normal):
        shocks = normal((3, self.n + 200)) * (1 - self.size**2) ** 0.5
        w, v, e = lfilter([1], [1, -self.size], shocks)[:, 200:]
        return "w", {"w": w, "t": np.arange(self.n)}, w, v, e, {"hac": "t"}

    def populations(self, rng, normal):
        w, v, e, k = normal((4, self.n))
        return "w", {"w": w, "people": np.exp(self.size * k)}, w, v, e, {"weights": "people"}

    def curved_control(self, rng, normal, controls="c"):
        c, w, v, e = normal((4, self.n))
        w, e = 0.6 * c + 0.8 * w, e + self.size * (c * c - 1)
        return "w", {"w": w, "c": c}, w, v, e, {"controls": controls}

    def spline_control(self, rng, normal):
        return self.curved_control(rng, normal, "cr(c, df=4)")

    def unit_trends(self, rng, normal):
        unit, t = np.divmod(np.arange(self.n), 20)
        trend = normal(self.n)[unit] * ((t - 9.5) / 5) ** 2
        w, v, e = normal((3, self.n)) + np.outer([1, 0, 1], trend)
        options = {"controls": "C(unit):year + C(unit):I(year^2)", "absorb": "unit"}
        columns = {"w": w, "unit": unit, "year": 2000 + t}
        return "w", columns, w, v, e, options | {"cluster": "unit"}


@dataclass(frozen=True)
class Confounded(Case):
    """A case in which E[u | W] = 0, but the confounding is not simply through one residual."""

    n: int = 2000
    curve: str = "line"
    kind: str = ""

    def draw(self, seed):
        w, c, v, e = np.random.default_rng(seed).standard_normal((4, self.n))
        usual, complies = 0.6 * v + 0.8 * e, c < -0.253
        x, u = {
            "moving-spread": (0.55 * w + 0.8 * np.exp(0.3 * w.clip(-2.5, 2.5)) * v, usual),
            "varying-response": ((0.55 + 0.25 * c) * w + 0.6 * (c + v), 0.8 * c + 0.6 * e),
            "censored": (np.maximum(0.55 * w + 0.83 * v + 0.4, 0), usual),
            "curved-control": (0.5 * w + 0.6 * (c + v), 0.4 * (c * c - 1) + usual),
            "two-regimes": (0.55 * w + 0.83 * v, np.where(w > 0.3, 0.9, -0.2) * v + 0.6 * e),
            "few-compliers": (
                complies * (1.3 * w + 0.5) + 0.6 * v,
                complies - 0.4 + 0.4 * v + 0.7 * e,
            ),
        }[self.kind]
        data = pd.DataFrame({"y": CURVES[self.curve](x) + u, "x": x, "w": w, "c": c})
        return "y ~ x | w", data, {"controls": "c"} if self.kind == "curved-control" else {}


@dataclass(frozen=True)
class Hard(Case):
    """A case that strains a curve, as a skewed confounder, a mass point or a step does."""

    n: int = 3000
    kind: str = ""

    def draw(self, seed):
        rng = np.random.default_rng(seed)
        w, v, e = rng.standard_normal((3, self.n))
        skewed, judge = rng.exponential(size=self.n) - 1, rng.integers(50, size=self.n)
        usual = 0.6 * v + 0.8 * e
        x, u, w = {
            "skewed-confounder": (
                0.4 * w + skewed + 0.3 * v,
                skewed + 0.3 * (skewed**2 - 1) + 0.3 * e,
                w,
            ),
            "logarithm": (np.exp(0.7 * w + 0.7 * v), 0.3 * (v + e), w),
            "many-zeros": (np.maximum(0.3 * w + v - 0.3, 0) ** 2, 0.5 * v + e, w),
            "step": (0.7 * w + 0.7 * v, usual, w),
            "binary-instrument": (0.6 * (w > 0) + v, usual, 1 * (w > 0)),
            "modest-instrument": (0.1 * w + v, usual, w),
            "50-judges": (
                0.28 * np.linspace(-1.7, 1.7, 50)[judge] + v,
                usual,
                pd.Categorical(judge),
            ),
        }[self.kind]
        return "y ~ x | w", pd.DataFrame({"y": CURVES[self.curve](x) + u, "x": x, "w": w}), {}


def true_best_line(h, data, options):
    """By dense least squares, with a dummy for each absorbed effect."""
    terms = ["1", options.get("controls"), "absorb" in options and f"C({options['absorb']})"]
    held = model_matrix(" + ".join(filter(None, terms)).replace("^", "**"), data).to_numpy()
    root = np.sqrt(data[options["weights"]].to_numpy() if "weights" in options else 1.0)
    design = (root * np.column_stack([data.x, held]).T).T
    return np.linalg.lstsq(design, root * h(data.x.to_numpy()), rcond=None)[0][0]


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
#: Everyday designs that strain the first stage or the errors. In most the curve is a line.
DESIGNS = {
    "sorted-panel": Design(40_000, "s", r2=0.64, layout="sorted_panel", size=2),
    "pairs": Design(1200, "line", instruments=20, absorb=True, layout="short_panel", size=2),
    "triples-as-dummies": Design(300, "line", instruments=10, r2=0.5, layout="short_panel", size=3),
    "two-periods": Design(2000, instruments=3, r2=0.6, absorb=True, layout="short_panel", size=2),
    "dockets": Design(3000, "line", r2=0.2, endogeneity=0.8, layout="dockets"),
    "dockets-by-judge": Design(3000, "line", r2=0.2, endogeneity=0.8, layout="dockets_by_judge"),
    "series-0.7": Design(150, "line", r2=0.5, layout="series", size=0.7),
    "series-0.95": Design(400, "line", r2=0.5, layout="series", size=0.95),
    "populations": Design(1000, "line", r2=0.36, layout="populations", size=2),
    "curved-control": Design(2000, "line", r2=0.5, layout="curved_control", size=0.6),
    "faintly-curved-control": Design(2000, "line", r2=0.5, layout="curved_control", size=0.08),
    "spline-control": Design(2000, "line", r2=0.5, layout="spline_control", size=0.6),
    "unit-trends": Design(600, "line", r2=0.5, layout="unit_trends"),
}
#: Few rows or clusters, for the small-sample correction.
SMALL = {
    "40-rows": Case(n=40, r2=0.6, curve="line"),
    "small": CASES["small"],
    "200-rows": Case(n=200, controls=3, spread=0.4),
    "20-clusters": CASES["20-clusters"],
    "clusters": CASES["clusters"],
    "50-units": Case(n=500, units=50, absorb=True, instruments=2),
}
HARD_CURVES = {
    kind: Hard(kind=kind, curve=curve)
    for kind, curve in {
        "skewed-confounder": "line",
        "logarithm": "ln",
        "many-zeros": "line",
        "step": "step",
        "binary-instrument": "concave",
        "modest-instrument": "concave",
        "50-judges": "line",
    }.items()
}
#: Kinds that strain a control function. In the last two its assumption fails badly.
CONFOUNDED = {
    kind: Confounded(kind=kind, curve="concave" if kind == "censored" else "line")
    for kind in (
        "moving-spread",
        "varying-response",
        "censored",
        "curved-control",
        "two-regimes",
        "few-compliers",
    )
}
