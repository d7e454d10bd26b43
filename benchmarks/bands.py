"""Coverage of the uniform bands and of functionals."""

import numpy as np
import pandas as pd
from common import band_coverage, header, replicate, row, run
from scipy import special
from scipy.stats import norm

from pynpiv import npiv, simulate

X = np.linspace(0.05, 0.95, 100)
CURVES = {
    "x": lambda x: x,
    "sin(4x)": lambda x: np.sin(4 * x),
    "sin(4x) log(x + 0.05)": lambda x: np.sin(4 * x) * np.log(x + 0.05),
    "sin(pi (2x - 1))": lambda x: np.sin(np.pi * (2 * x - 1)),
    "logistic(12 (x - 0.5))": lambda x: special.expit(12 * (x - 0.5)),
    "exp(-3x)": lambda x: np.exp(-3 * x),
    "bump": lambda x: np.exp(-((x - 0.4) ** 2) / 0.03),
    "sin(10x) / 2": lambda x: np.sin(10 * x) / 2,
    "sqrt(x + 0.01)": lambda x: np.sqrt(x + 0.01),
    # These four played no part in setting the robust band's two constants.
    "x^2 sin(7x)": lambda x: x**2 * np.sin(7 * x),
    "arctan(6 (x - 0.3)) / 2": lambda x: np.arctan(6 * (x - 0.3)) / 2,
    "exp(-2x) cos(6x)": lambda x: np.exp(-2 * x) * np.cos(6 * x),
    "softplus(15 (x - 0.6)) / 8": lambda x: np.logaddexp(0, 15 * (x - 0.6)) / 8,
    "0": lambda x: 0 * x,
    "x^2 / 2": lambda x: x**2 / 2,
    "logistic(25 (x - 0.3)) / 2": lambda x: special.expit(25 * (x - 0.3)) / 2,
}
NAMES = list(CURVES)
CELLS = [(curve, n, 0.8, "normal") for curve in NAMES[:6] for n in (1000, 4000)]
CELLS += [(curve, 2000, 0.8, "normal") for curve in NAMES[6:13]]
CELLS += [(NAMES[k], 2000, strength, "normal") for k in (1, 4) for strength in (0.6, 0.95)]
CELLS += [("sin(4x)", 2000, 0.8, errors) for errors in ("t(3)", "skewed", "heteroskedastic")]
CELLS += [("sin(4x)", 250, 0.8, "normal"), ("sin(4x)", 16_000, 0.8, "normal")]


def draw(rng, curve, n, strength=0.8, errors="normal"):
    design = simulate.sieve_design(n, CURVES[curve], strength=strength, seed=rng)
    data = design.data
    z = (data.y - design.h(data)) / 0.3
    u = {
        "normal": z,
        "t(3)": z / np.sqrt(rng.chisquare(3, n)),
        "skewed": -np.log(norm.sf(z)) - 1,
        "heteroskedastic": z * (0.3 + 1.3 * data.w),
    }[errors]
    return data.assign(y=design.h(data) + 0.3 * u)


def one_sample(rng, curve, *cell):
    data = draw(rng, curve, *cell)
    cck, robust = (npiv("y ~ x | w", data, {"x": X}, band=b, seed=rng) for b in ("cck", "robust"))
    flagged = "contradicts" in cck.summary(details=True).as_text()
    return [
        *band_coverage(cck, CURVES[curve], X),
        *band_coverage(robust, CURVES[curve], X),
        flagged,
    ]


def coverage_table(args, cells):
    header("h(x)", "n", "strength", "errors", "default covers", "robust covers", "width ratio")
    pooled = []
    for cell in cells:
        pooled.append(replicate(one_sample, cell, args, 500))
        cck, robust = pooled[-1].mean(axis=0)[:8].reshape(2, 4)
        pairs = ("{:.2f} / {:.2f}".format(*pair) for pair in (cck[:2], robust[:2]))
        row(*cell, *pairs, "{:.1f} / {:.1f}".format(*robust[2:] / cck[2:]))
    return np.vstack(pooled)


def coverage(args):
    results = coverage_table(args, CELLS)
    covered, flagged = results[:, :2].all(axis=1), results[:, 8]
    print(
        f"\nThe summary flags {flagged[~covered].mean():.0%} of the {np.sum(~covered):,} samples "
        f"in which a default band misses, and {flagged[covered].mean():.0%} of the "
        f"{covered.sum():,} in which both cover."
    )


def limit(args):
    """A step too sharp for the instrument to see."""
    coverage_table(args, [(NAMES[-1], 4000, 0.8, "normal")])


def one_clustered(rng, segments, within):
    """50 clusters of 40. Of the errors' variance 0.7 is the cluster's, of the others' `within`."""
    group = np.repeat(np.arange(50), 40)

    def correlated(share):
        shared = rng.standard_normal(50)[group]
        return np.sqrt(share) * shared + np.sqrt(1 - share) * rng.standard_normal(len(group))

    z, v, e = correlated(within), correlated(within), correlated(0.7)
    x = norm.cdf(0.8 * z + 0.6 * v)
    y = x**2 / 2 + 0.3 * (0.5 * v + np.sqrt(0.75) * e)
    data = pd.DataFrame({"y": y, "x": x, "w": norm.cdf(z), "group": group})
    errors = *({"cluster": "group", "small_sample": kind} for kind in ("jackknife", "none")), {}
    fits = (npiv("y ~ x | w", data, {"x": X}, J_x_segments=segments, **kind) for kind in errors)
    return [value for fit in fits for value in band_coverage(fit, CURVES["x^2 / 2"], X)[:2]]


def clusters(args):
    header(
        "segments",
        "correlation of x and w within clusters",
        "clustered",
        "uncorrected",
        "unclustered",
    )
    for cell in [(segments, within) for segments in (1, 2) for within in (0.0, 0.2, 0.5)]:
        means = replicate(one_clustered, cell, args, 1000).mean(axis=0)
        row(*cell, *("{:.2f} / {:.2f}".format(*pair) for pair in means.reshape(3, 2)))


FINE = np.linspace(0.2, 0.8, 61)
FUNCTIONALS = {
    "h(0.8) - h(0.2)": lambda h, slope: h(0.8) - h(0.2),
    "elasticity of 2 + h at 0.5": lambda h, slope: 0.5 * slope(0.5) / (2 + h(0.5)),
    "integral of exp(h), 0.2 to 0.8": lambda h, slope: 0.6 * np.exp(h(FINE)).mean(),
}


def one_functional(rng, curve, n):
    fit = npiv("y ~ x | w", draw(rng, curve, n), {"x": X}, J_x_segments=4, boot_num=2)
    h, results = CURVES[curve], []
    for f in FUNCTIONALS.values():
        interval = fit.functional(lambda fitted, f=f: f(fitted, fitted.deriv))
        truth = f(h, lambda x: (h(x + 1e-6) - h(x - 1e-6)) / 2e-6)
        results.append(interval.lower <= truth <= interval.upper)
    return results


def functionals(args):
    header("h(x)", "n", *FUNCTIONALS)
    for cell in [(curve, n) for curve in ("sin(4x)", "exp(-3x)") for n in (1000, 4000)]:
        row(*cell, *(f"{v:.2f}" for v in replicate(one_functional, cell, args, 500).mean(axis=0)))


if __name__ == "__main__":
    parts = [coverage, limit, clusters, functionals]
    run(__doc__, {part.__name__: part for part in parts})
