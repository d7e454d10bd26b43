"""Average derivatives: bias, coverage and speed, and the gasoline elasticity."""

import numpy as np
import pandas as pd
from common import header, in_fresh_process, peak_megabytes, replicate, row, run, seconds

from pynpiv import SplineSieve, average_derivative, simulate

ESTIMATORS = {name.upper(): {"estimator": name} for name in ("p-ismd", "op-osmd", "is", "es")}
CROSS_FITTED = {f"{name}-X": ESTIMATORS[name] | {"cross_fit": 2} for name in ("IS", "ES")}


def one_sample(rng, sieve, names, design, n, q):
    drawn = simulate.derivative_design(n, design, q=q, rho=0.5 if q else 0.0, seed=rng)
    results = []
    for name in names:
        options = (ESTIMATORS | CROSS_FITTED)[name]
        fit = average_derivative(
            drawn.formula, drawn.data, sieve=sieve, boot_num=2, seed=rng, progress=False, **options
        )
        slope = fit.avg_deriv
        results.append([slope.estimate - 1, slope.se, slope.lower <= 1 <= slope.upper])
    return results


def table(args, sieve, names, cells, samples):
    header("design", "n", "q", "estimator", "bias", "sd", "RMSE", "median se", "coverage")
    for cell in cells:
        results = replicate(one_sample, (sieve, names, *cell), args, samples)
        for name, (error, se, covered) in zip(names, results.transpose(1, 2, 0), strict=True):
            figures = error.mean(), error.std(), np.sqrt(np.mean(error**2)), np.median(se)
            row(*cell, name, *(f"{value:.3f}" for value in (*figures, covered.mean())))


def splines(args):
    cells = [(design, 1000, q) for q in (0, 10) for design in ("2", "3a")]
    table(args, "spline", tuple(ESTIMATORS), cells, 300)
    print()
    table(args, "spline", ("P-ISMD", "OP-OSMD"), [("2", 5000, 0), ("2", 5000, 10)], 100)


def networks(args):
    table(args, "ann", ("P-ISMD", "OP-OSMD", "ES-X"), [("2", 1000, 0), ("2", 1000, 10)], 100)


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


def gasoline(args):
    if args.gasoline is None:
        print("Skipped: give the data's path as --gasoline.")
        return
    data = pd.read_csv(args.gasoline)
    exogenous = "log_y + log_hhsize + log_driver + log_hhr_age + total_wrkr + publictransit_d"
    formula = f"log_q ~ {exogenous} | log_p | distance_oil1000"
    unshrunk = {f"degree {k}, no shrinkage": SplineSieve(k, shrinkage=0) for k in (1, 2)}
    fits = [(name, sieve, "p-ismd") for name, sieve in unshrunk.items()]
    fits += [(f"default {s}", s, e) for s in ("spline", "ann") for e in ("p-ismd", "op-osmd")]
    header("sieve", "estimator", "elasticity", "se", "se, clustered by state")
    for name, sieve, estimator in fits:
        plain, clustered = (
            average_derivative(
                formula, data, sieve=sieve, estimator=estimator, cluster=cluster, progress=False
            ).avg_deriv
            for cluster in (None, "state_fips")
        )
        row(
            name, estimator.upper(), *(f"{v:.3f}" for v in (plain.estimate, plain.se, clustered.se))
        )


if __name__ == "__main__":
    parts = {"splines": splines, "networks": networks, "speed": speed, "gasoline": gasoline}
    run(__doc__, parts, gasoline="the CSV of Blundell, Horowitz and Parey's gasoline data")
