"""Coverage and width of every estimator's band, on the kinds of data that users bring."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from common import covers, header, replicate, row, run, slope_of, tables
from scipy import special

from pynpiv import average_derivative, npiv, smoothing_spline_iv, vmm_iv

#: Of a position that runs from 0.05 to 0.95 over the central 90% of the regressor.
CURVES = {
    "line": lambda t: t,
    "sin(4t)": lambda t: np.sin(4 * t),
    "logistic": lambda t: special.expit(12 * (t - 0.5)),
    "bump": lambda t: np.exp(-((t - 0.4) ** 2) / 0.03),
    "kink": lambda t: np.logaddexp(0, 12 * (0.4 - t)) / 6,
    "ripple": lambda t: t + 0.25 * np.sin(8 * t),
    "dip": lambda t: np.tanh(3 * t) - 0.6 * np.exp(-((t - 0.65) ** 2) / 0.04),
    "parabola": lambda t: 2 * t - 1.2 * t**2,
    "plateau": lambda t: np.arctan(7 * (t - 0.25)) / 2,
    "damped wave": lambda t: np.cos(7 * t) / (1.5 + 3 * t**2),
    "valley": lambda t: np.sqrt((t - 0.55) ** 2 + 0.02) * 2,
    # The rest played no part in shaping the band or setting any constant.
    "late rise": lambda t: 1.2 * np.exp(-np.exp(-7 * (t - 0.6))),
    "hump": lambda t: 1 / (1 + 12 * (t - 0.3) ** 2) + 0.3 * t,
    "chirp": lambda t: 0.5 * np.sin(6.5 * t**2 / np.sqrt(1 + t**2 / 4)),
}
TUNED, FRESH = list(CURVES)[:11], list(CURVES)[11:]
MARGINALS = {
    "uniform": lambda z: special.ndtr(z),
    "normal": lambda z: z,
    "skewed": lambda z: np.exp(0.6 * z),
}
NOISE = 0.3


@dataclass(frozen=True)
class Design:
    n: int = 1000
    marginal: str = "uniform"
    #: The correlation of the latent regressor with the instruments' signal.
    strength: float = 0.8
    instruments: int = 1
    judges: int = 0
    #: A second regressor, which interacts with the first: "exogenous" or "endogenous".
    second: str = ""
    controls: int = 0
    #: Absorbed effects, which are correlated with the instrument and the outcome.
    units: int = 0
    #: Of the variance of the instrument and of each error, 0.3 is the cluster's.
    clusters: int = 0
    #: How fast the log of the error's spread rises with the instrument.
    uneven: float = 0.0

    def position(self, x):
        low, high = MARGINALS[self.marginal](special.ndtri(np.array([0.05, 0.95])))
        return 0.05 + 0.9 * (x - low) / (high - low)

    def h(self, curve, x, z):
        t = self.position(x)
        return CURVES[curve](t) + bool(self.second) * (np.sin(3 * z) / 2 + t * z / 2)

    @property
    def grid(self):
        line = np.linspace(*MARGINALS[self.marginal](special.ndtri(np.array([0.05, 0.95]))), 50)
        if not self.second:
            return pd.DataFrame({"x": line, "z": 0.0})
        return pd.DataFrame({"x": np.tile(line[::3], 5), "z": np.linspace(0.1, 0.9, 5).repeat(17)})

    def draw(self, rng, curve):
        """A formula, a frame, the options to fit them with, and the mean of what h leaves out."""
        n, rho, options = self.n, self.strength, {}
        town, unit = rng.integers(max(self.clusters, 1), size=n), np.arange(n) % max(self.units, 1)

        def normal():
            share, common = 0.3 * bool(self.clusters), rng.standard_normal(town.max() + 1)[town]
            return share**0.5 * common + (1 - share) ** 0.5 * rng.standard_normal(n)

        columns = {f"w{j}": normal() for j in range(self.instruments)}
        effect = bool(self.units) * rng.standard_normal(unit.max() + 1)[unit]
        if self.units:
            columns["w0"] = 0.8 * columns["w0"] + 0.6 * effect
        loading = 0.8 ** np.arange(self.instruments)
        signal = loading @ list(columns.values()) / np.linalg.norm(loading)
        if self.marginal == "uniform":
            columns = {name: special.ndtr(w) for name, w in columns.items()}
        if self.judges:
            judge = rng.integers(self.judges, size=n)
            signal, columns = (
                special.ndtri((judge + 0.5) / self.judges),
                {"judge": pd.Categorical(judge)},
            )
        v, e, second = normal(), normal(), normal()
        x, z = (
            MARGINALS[self.marginal](rho * signal + (1 - rho**2) ** 0.5 * v),
            special.ndtr(second),
        )
        u, names = 0.5 * v + 0.75**0.5 * e, list(columns)
        if self.second == "endogenous":
            z, columns["w1"] = (
                special.ndtr(0.8 * second + 0.6 * (0.4 * e + 0.84**0.5 * normal())),
                z,
            )
        names += {"": [], "exogenous": ["z"], "endogenous": ["w1"]}[self.second]
        C = 0.4 * signal + rng.standard_normal((self.controls, n))
        rest, columns = (
            0.3 * C.sum(axis=0) + effect,
            columns | {f"c{j}": c for j, c in enumerate(C)},
        )
        spread = NOISE * np.exp(self.uneven * np.clip(signal, -2, 2))
        y = self.h(curve, x, z) + rest + spread * u
        columns["quartile"] = y - spread * special.ndtri(
            QUANTILE
        )  # whose lower quartile curve is h
        options |= {"controls": [f"c{j}" for j in range(self.controls)]} if self.controls else {}
        options |= {"absorb": "unit", "cluster": "unit"} if self.units else {}
        options |= {"cluster": "town"} if self.clusters else {}
        data = pd.DataFrame({"y": y, "x": x, "z": z, "town": town, "unit": unit, **columns})
        formula = f"y ~ x{' + z' * bool(self.second)} | {' + '.join(names)}"
        return formula, data, options, rest.mean()


DESIGNS = {
    "uniform": Design(),
    "normal": Design(marginal="normal"),
    "skewed": Design(marginal="skewed"),
    "200 rows": Design(n=200, marginal="normal"),
    "8,000 rows": Design(n=8000),
    "modest instrument": Design(marginal="normal", strength=0.4),
    "uneven noise": Design(uneven=0.5),
    "six instruments": Design(n=2000, instruments=6, strength=0.7),
    "50 judges": Design(n=2500, judges=50, strength=0.5, marginal="normal"),
    "five controls": Design(controls=5, marginal="skewed"),
    "300 absorbed effects": Design(n=1500, units=300),
    "30 clusters": Design(n=1500, clusters=30),
    "second regressor, exogenous": Design(second="exogenous"),
    "second regressor, endogenous": Design(second="endogenous"),
}
QUANTILE = 0.25
ESTIMATORS = {
    "npiv, robust": partial(npiv, band="robust"),
    "npiv, bias-aware": partial(npiv, band="bias-aware"),
    "average_derivative": average_derivative,
    "smoothing_spline_iv": smoothing_spline_iv,
    "vmm_iv": vmm_iv,
    "vmm_iv, quartile": partial(vmm_iv, quantile=QUANTILE),
}


OTHERS = {
    "npiv, cck": npiv,
    "average_derivative, plain": partial(average_derivative, band="plain"),
    "smoothing_spline_iv, plain": partial(smoothing_spline_iv, band="plain"),
    "vmm_iv, plain": partial(vmm_iv, band="plain"),
    "average_derivative, network": partial(average_derivative, sieve="ann"),
    "vmm_iv, network": partial(vmm_iv, critic="neural"),
}


def applies(name, design):
    if name.startswith("smoothing"):
        return not design.second
    return not (design.units and "quartile" in name)


def judged(estimator, design, curve, sample, rng):
    """Whether the bands cover h and its derivative, their mean widths, and the curve's MSE."""
    (formula, data, options, level), grid = sample, design.grid
    if "quantile" in getattr(estimator, "keywords", {}):
        data = data.assign(y=data.quartile)
    fit = estimator(formula, data, grid, seed=rng, **options)
    h = partial(design.h, curve, z=grid.z)
    return [
        covers(fit.h_lower, h(grid.x) + level, fit.h_upper),
        covers(fit.h_lower_deriv, slope_of(h, grid.x), fit.h_upper_deriv),
        np.mean(fit.h_upper - fit.h_lower),
        np.mean(fit.h_upper_deriv - fit.h_lower_deriv),
        np.mean((fit.h - h(grid.x) - level) ** 2),
    ]


def one_sample(rng, name, curve, estimators):
    design, everything = DESIGNS[name], ESTIMATORS | OTHERS
    sample, seed = design.draw(rng, curve), int(rng.integers(2**32))
    return [
        judged(everything[each], design, curve, sample, seed)
        if applies(each, design)
        else [np.nan] * 5
        for each in estimators
    ]


def measured(args, name, curves, estimators, samples):
    """By curve, estimator and figure. The widths and RMSE are over those of the first estimator."""
    each = partial(replicate, one_sample, args=args, samples=samples, estimators=estimators)
    means = np.array([each((name, curve)).mean(axis=0) for curve in curves])
    means[..., 4] **= 0.5
    means[..., 2:] /= means[:, :1, 2:]
    return means


MEASURES = {
    "The share of bands that cover h": ".2f",
    "The share that cover its derivative": ".2f",
    "The width of h's band, over that of npiv's robust band": ".1f",
    "The same for the derivative": ".1f",
}


def by_design(args, curves, samples):
    names = list(ESTIMATORS)
    figures = {}
    worst = []
    for name in args.designs.split(";") if args.designs else DESIGNS:
        means = measured(args, name, curves, names, samples // len(curves))
        worst.append(means[..., :2].min(axis=0))
        figures[name] = dict(zip(names, means.mean(axis=0), strict=True))
    lowest = np.pad(np.nanmin(worst, axis=0), ((0, 0), (0, 2)), constant_values=np.nan)
    figures["the worst single curve"] = dict(zip(names, lowest, strict=True))
    tables("data", names, MEASURES, figures)


def fresh(args):
    by_design(args, FRESH, 105)


def tuned(args):
    by_design(args, TUNED, 55)


def overview(args):
    names = ["npiv, robust", "npiv, bias-aware", *list(OTHERS)[:4], *list(ESTIMATORS)[2:5]]
    designs = ("uniform", "normal", "skewed")
    means = np.vstack([measured(args, name, [*FRESH, "line"], names, 100) for name in designs])
    lines, means = means[3::4].mean(axis=0), np.delete(means, np.s_[3::4], axis=0)
    covered = "covers h", "covers its slope", "covers h, at worst"
    header("band", *covered, "width", "width on a line", "curve's RMSE")
    for name, mean, low, line in zip(names, means.mean(0), means.min(0), lines, strict=True):
        shares = (f"{share:.2f}" for share in (mean[0], mean[1], low[0]))
        row(name, *shares, f"{mean[2]:.1f}", f"{line[2]:.1f}", f"{mean[4]:.2f}")


def networks(args):
    names = ["npiv, robust", *list(OTHERS)[4:]]
    figures = {
        name: dict(zip(names, measured(args, name, FRESH, names, 4).mean(axis=0), strict=True))
        for name in ("normal", "second regressor, exogenous")
    }
    tables("data", names[1:], MEASURES, figures)


if __name__ == "__main__":
    run(
        __doc__,
        {part.__name__: part for part in (overview, fresh, tuned, networks)},
        designs="by default all; join by semicolons",
    )
