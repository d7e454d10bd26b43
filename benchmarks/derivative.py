"""Average derivatives: bias, coverage and speed on the paper's designs, and beyond them."""

import designs
import numpy as np
import pandas as pd
from common import header, in_fresh_process, peak_megabytes, replicate, row, run, seconds, slope_of
from scipy.special import ndtri

import pynpiv
from pynpiv import NeuralSieve, SplineSieve, average_derivative, simulate

ESTIMATORS = {name.upper(): {"estimator": name} for name in ("p-ismd", "op-osmd", "is", "es")}
FITS = ESTIMATORS | {
    "ES-X": {"estimator": "es", "cross_fit": 2},
    "OP-OSMD, bootstrap": {"inference": "bootstrap", "boot_num": 199},
    "OP-OSMD, r1 linear": {"sieve": SplineSieve(linear="r1")},
    "OP-OSMD, r linear": {"sieve": SplineSieve(linear="r")},
    "OP-OSMD, additive": {"sieve": SplineSieve(additive=["r1", "r2", "x2"])},
}
FITS |= {
    f"{name}, network": FITS[name] | {"sieve": "ann"} for name in ("P-ISMD", "OP-OSMD", "ES-X")
}
PLUG_IN = ("P-ISMD", "OP-OSMD")
FITS |= {
    f"{name}{sieve}, as published": FITS[name + sieve] | {"compat": "paper"}
    for name in PLUG_IN
    for sieve in ("", ", network")
}
#: The RMSE of OP-OSMD in Tables 6 and 7 of the paper, for design 2 with one sigmoid layer.
PAPER = {(1000, 0): 0.040, (1000, 10): 0.059, (5000, 0): 0.021, (5000, 10): 0.029}
FIGURES = ("bias", "RMSE", "median se", "covers")
#: A standard normal, for the truth.
NORMAL = ndtri((np.arange(50_000) + 0.5) / 50_000)


def judged(fit, design, rng, **options):
    options = {"boot_num": 2, "seed": rng, **options}
    if fit is not pynpiv.npiv:
        options["band"] = "plain"  # the average is the same
    slope = fit(design.formula, design.data, design.data[:2], **options).avg_deriv
    return (
        slope.estimate - design.avg_deriv,
        slope.se,
        slope.lower <= design.avg_deriv <= slope.upper,
    )


def figures(results):
    """For each fit, from the samples of what `judged` gives."""
    for error, se, covered in results.transpose(1, 2, 0):
        values = error.mean(), np.sqrt(np.mean(error**2)), np.median(se)
        yield *(f"{value:.3f}" for value in values), f"{covered.mean():.2f}"


def one_sample(rng, name, n, q, names, version="authors"):
    design = simulate.derivative_design(n, name, q=q, rho=0.5 * bool(q), version=version, seed=rng)
    return [judged(average_derivative, design, rng, **FITS[fit]) for fit in names]


def paper(args):
    """Design 2 with the authors' own correlations. Networks are slow, so they get few cells."""
    header("n", "q", "estimator", "samples", *FIGURES, "the paper's network")
    for (n, q), theirs in PAPER.items():
        cells = [("", 300 if n == 1000 else 100), (", as published", 100)]
        if (n, q) == (1000, 10):
            cells += [(", network", 60), (", network, as published", 60)]
        for kind, samples in cells:
            names = [f"OP-OSMD{kind}"]
            results = replicate(one_sample, ("2", n, q), args, samples, names=names)
            row(n, q, *names, len(results), *next(figures(results)), f"{theirs:.3f}")
    results = replicate(one_sample, ("3a", 1000, 10), args, 300, names=["OP-OSMD"])
    row(1000, 10, "OP-OSMD, on design 3a", len(results), *next(figures(results)), "")


def variants(args):
    header("design", "q", "estimator", "samples", *FIGURES)
    structured = "OP-OSMD, r1 linear", "OP-OSMD, additive"
    for name, q, names, samples, version in (
        ("2", 0, ("IS", "ES", "ES-X", *structured, "OP-OSMD, bootstrap"), 200, "authors"),
        ("2", 10, ("ES", "ES-X", *structured), 100, "authors"),
        *(("2", q, ("ES-X, network",), 40, "authors") for q in (0, 10)),
        *(("2", q, ("OP-OSMD",), 100, "printed") for q in (0, 10)),
        *((d, q, ("OP-OSMD",), 100, "authors") for d in ("3a", "3b", "5") for q in (0, 10)),
    ):
        results = replicate(
            one_sample, (name, 1000, q), args, samples, names=names, version=version
        )
        for fit, own in zip(names, figures(results), strict=True):
            row(name + ", as printed" * (version == "printed"), q, fit, len(results), *own)


def one_regression(rng, noise):
    design, new = (designs.regression(rng, n, noise) for n in (1000, 5000))
    truth, found = design.h(new.data), []
    for sieve in ("spline", NeuralSieve((40,), "relu", max_steps=500)):
        fit = average_derivative(design.formula, design.data, sieve=sieve, band="plain", boot_num=2)
        found.append(1 - np.mean((fit.predict(new.data) - truth) ** 2) / truth.var())
    fit = pynpiv.npiv(design.formula, design.data, design.data[:2], boot_num=2)
    return [*found, 1 - np.mean((fit.predict(new.data) - truth) ** 2) / truth.var()]


def one_network_stage(rng, draw, names):
    design = designs.network_first_stage(rng, 1000, 6, draw)
    return [judged(average_derivative, design, rng, **FITS[name]) for name in names]


def random_networks(args):
    header("1a: the noise's variance over f's", "R2 of splines", "of 40 ReLU units", "of npiv")
    for noise in (0, 0.1, 1, 10):
        row(noise, *(f"{r:.2f}" for r in replicate(one_regression, (noise,), args, 4).mean(axis=0)))
    print()
    header("1b: draw of the network", "estimator", *FIGURES)
    names = "OP-OSMD", "OP-OSMD, r linear"
    for draw in range(4):
        results = replicate(one_network_stage, (draw,), args, 100, names=names)
        for name, own in zip(names, figures(results), strict=True):
            row(draw, name, *own)


SKEWED = {"log(x)": np.log, "sqrt(x)": np.sqrt, "x / (1 + x)": lambda x: x / (1 + x)}
FOUR = pynpiv.npiv, average_derivative, pynpiv.smoothing_spline_iv, pynpiv.vmm_iv


def one_skewed(rng, curve):
    w, v, e = rng.standard_normal((3, 1000))
    x, h = np.exp(0.7 * w + 0.51**0.5 * v), SKEWED[curve]
    data = pd.DataFrame({"y": h(x) + 0.3 * v + 0.4 * e, "x": x, "w": w})
    design = simulate.CurveDesign(data, "y ~ x | w", h, slope_of(h, np.exp(NORMAL)).mean())
    return [judged(estimator, design, rng) for estimator in FOUR]


def skewed(args):
    header("h", "estimator", *FIGURES)
    for curve in SKEWED:
        results = replicate(one_skewed, (curve,), args, 200)
        for estimator, own in zip(FOUR, figures(results), strict=True):
            row(curve, estimator.__name__, *own)


def one_quantile(rng, curve, quantile):
    design, truth = designs.quantile_curve(rng, 1000, curve, quantile)
    design = simulate.CurveDesign(
        design.data, design.formula, truth, slope_of(truth, NORMAL).mean()
    )
    return [judged(pynpiv.vmm_iv, design, rng, quantile=quantile)]


def quantiles(args):
    header("h", "quantile", *FIGURES)
    for cell in (
        ("g1", 0.1),
        ("g1", 0.9),
        ("g2", 0.05),
        ("g2", 0.25),
        ("g2", 0.5),
        ("g2", 0.9),
        ("g3", 0.1),
        ("g3", 0.5),
    ):
        row(*cell, *next(figures(replicate(one_quantile, cell, args, 100))))


def plain_adam(design, steps):
    """The same network and criterion, trained as in the paper."""
    import torch

    regressors, instruments = (side.split(" + ") for side in design.formula[4:].split(" | "))
    standard = (design.data - design.data.mean()) / design.data.std()
    X, y = (torch.tensor(standard[names].to_numpy("float32")) for names in (regressors, ["y"]))
    W = standard[instruments].to_numpy()
    a, b = np.triu_indices(W.shape[1], 1)
    basis = np.hstack([np.ones((len(W), 1)), *(W**k for k in range(1, 6)), W[:, a] * W[:, b]])
    Q = torch.tensor(np.linalg.qr(basis)[0].T.astype("float32"))
    network = torch.nn.Sequential(
        torch.nn.Linear(X.shape[1], 10), torch.nn.Sigmoid(), torch.nn.Linear(10, 1)
    )
    optimiser = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(steps):
        optimiser.zero_grad()
        ((Q @ (y - network(X))).square().sum() / len(y)).backward()
        optimiser.step()


def large_fit(n):
    design = simulate.derivative_design(n, q=10, rho=0.5)
    elapsed = seconds(lambda: average_derivative(design.formula, design.data, progress=False), 1)
    return elapsed, peak_megabytes()


def speed(args):
    design = simulate.derivative_design(5000, q=10, rho=0.5, seed=args.seed)

    def fit(sieve):
        return average_derivative(
            design.formula, design.data, sieve=sieve, progress=False
        ).avg_deriv

    fit("ann"), plain_adam(design, 10)  # load torch before timing
    spline, neural = seconds(lambda: fit("spline")), seconds(lambda: fit("ann"))
    adam = seconds(lambda: plain_adam(design, 6000), 1)
    header("OP-OSMD, n = 5000, 13 regressors", "seconds", "6,000 Adam steps take")
    row("spline", f"{spline:.2f}", f"{adam / spline:.1f} times as long")
    row("neural", f"{neural:.2f}", f"{adam / neural:.1f} times as long")
    print()
    header("spline, 13 regressors: n", "seconds", "peak MB of the process")
    for n in (25_000, 50_000, 100_000):
        elapsed, megabytes = in_fresh_process(large_fit, n)
        row(f"{n:,}", f"{elapsed:.1f}", f"{megabytes:.0f}")


def one_calibrated(rng, n, source):
    design = source.draw(rng, n)
    return [judged(average_derivative, design, rng, **FITS[name]) for name in PLUG_IN]


def gasoline(args):
    if args.gasoline is None:
        print("Skipped: give the data's path as --gasoline.")
        return
    data, exogenous = pd.read_csv(args.gasoline), " + ".join(designs.EXOGENOUS)
    formula = f"log_q ~ {exogenous} | log_p | distance_oil1000"
    fits = [(f"degree {k}, as published", SplineSieve(k), "p-ismd", "paper") for k in (1, 2)]
    fits += [(f"default {s}", s, e, None) for s in ("spline", "ann") for e in ("p-ismd", "op-osmd")]
    header("sieve", "estimator", "elasticity", "se", "se, clustered by state")
    for name, sieve, estimator, compat in fits:
        plain, clustered = (
            average_derivative(
                formula, data, sieve=sieve, estimator=estimator, cluster=cluster, compat=compat
            ).avg_deriv
            for cluster in (None, "state_fips")
        )
        row(
            name, estimator.upper(), *(f"{v:.3f}" for v in (plain.estimate, plain.se, clustered.se))
        )
    print()
    header("design 4: n", "estimator", *FIGURES)
    source = designs.Gasoline(args.gasoline)
    for n in (1000, 5000):
        results = replicate(one_calibrated, (n,), args, 60, source=source)
        for name, own in zip(PLUG_IN, figures(results), strict=True):
            row(n, name, *own)


if __name__ == "__main__":
    parts = {
        f.__name__: f
        for f in (paper, variants, random_networks, skewed, quantiles, speed, gasoline)
    }
    run(__doc__, parts, gasoline="the CSV of Blundell, Horowitz and Parey's gasoline data")
