"""Smoothing-spline IV: Table 1 of Beyhum, Lapenta and Lavergne, accuracy and speed."""

import numpy as np
from common import (
    band_coverage,
    header,
    in_fresh_process,
    peak_megabytes,
    replicate,
    row,
    run,
    seconds,
)

from pynpiv import npiv, series_iv, simulate, smoothing_spline_iv, tikhonov_iv
from pynpiv._tuning.cross_validation import SPLITS

GRID = {"x": np.linspace(-2, 2, 100)}
#: The paper's MSE for g1, g2, g3 and the monotone g3, by rho_u, rho_w and n.
PAPER = {
    (0.5, 0.9, 200): (0.069, 0.075, 0.076, 0.044),
    (0.5, 0.9, 400): (0.052, 0.054, 0.056, 0.027),
    (0.8, 0.9, 200): (0.067, 0.072, 0.073, 0.042),
    (0.8, 0.9, 400): (0.050, 0.052, 0.054, 0.026),
    (0.8, 0.7, 200): (0.099, 0.124, 0.113, 0.080),
    (0.8, 0.7, 400): (0.073, 0.090, 0.089, 0.051),
}


def mse(fit, design):
    return np.mean((fit.h - design.h(GRID)) ** 2)


def one_sample(rng, curve, rho_u, rho_w, n):
    design = simulate.spline_design(n, curve, rho_u=rho_u, rho_w=rho_w, seed=rng)
    arguments = design.formula, design.data, GRID
    fit, monotone = smoothing_spline_iv(*arguments, band="plain", progress=False), np.nan
    if curve == "g3":
        options = {"monotone": "increasing", "penalty": fit.tuning.penalty, "boot_num": 2}
        monotone = mse(smoothing_spline_iv(*arguments, progress=False, **options), design)
    coverage = band_coverage(fit, lambda x: design.h({"x": x}), GRID["x"])[:2]
    return [mse(fit, design), monotone, mse(npiv(*arguments), design), *coverage]


def table(args):
    header(
        *("rho_u, rho_w", "n", "curve", "MSE", "over the paper's", "monotone (paper)"),
        *("`npiv`: mean, median", "plain bands cover h, h'"),
    )
    ratios = []
    for (rho_u, rho_w, n), published in PAPER.items():
        for curve, paper in zip(("g1", "g2", "g3"), published, strict=False):
            results = replicate(one_sample, (curve, rho_u, rho_w, n), args, 500)
            free, monotone, sieve, level, slope = results.mean(axis=0)
            ratios.append(free / paper)
            row(
                *(f"{rho_u}, {rho_w}", n, curve, f"{free:.3f}", f"{ratios[-1]:.2f}"),
                f"{monotone:.3f} ({published[3]:.3f})" if curve == "g3" else "",
                f"{sieve:.3f}, {np.median(results[:, 2]):.3f}",
                f"{level:.2f}, {slope:.2f}",
            )
    print(f"\nMSE over the paper's: mean {np.mean(ratios):.2f}, largest {np.max(ratios):.2f}.")


#: The paper's MSE at n = 200 for g1, g2 and g3: Tikhonov's, then the series estimator's.
COMPARATORS = {
    (0.5, 0.9): ((0.177, 0.152), (0.092, 0.078), (0.111, 0.219)),
    (0.8, 0.7): ((0.338, 0.262), (0.186, 0.211), (0.203, 0.238)),
}


def one_comparison(rng, curve, rho_u, rho_w):
    design = simulate.spline_design(200, curve, rho_u=rho_u, rho_w=rho_w, seed=rng)
    return [mse(f(design.formula, design.data, GRID), design) for f in (tikhonov_iv, series_iv)]


def comparators(args):
    header("rho_u, rho_w", "curve", "`tikhonov_iv` (paper)", "`series_iv` (paper)")
    for (rho_u, rho_w), published in COMPARATORS.items():
        for curve, paper in zip(("g1", "g2", "g3"), published, strict=True):
            ours = replicate(one_comparison, (curve, rho_u, rho_w), args, 500).mean(axis=0)
            row(f"{rho_u}, {rho_w}", curve, *map("{:.3f} ({:.3f})".format, ours, paper))


def dense_cross_validation(data, penalties, splits):
    """One dense solve for each half and penalty."""
    y, x, w = (data[name].to_numpy() for name in "yxw")
    x, w, n = x / x.std(), w / w.std(), len(y)
    omega = np.exp(-np.sqrt(2) * np.abs(w[:, None] - w)) / np.sqrt(2)
    E, T = np.abs(x[:, None] - x) ** 3 / 12, np.column_stack([np.ones(n), x])
    rng, criterion = np.random.default_rng(0), np.zeros(len(penalties))
    for _ in range(splits):
        residuals = np.empty((n, len(penalties)))
        halves = np.array_split(rng.permutation(n), 2)
        for train, test in (halves, halves[::-1]):
            Omega = omega[np.ix_(train, train)] / len(train) ** 2
            top = Omega @ np.hstack([E[np.ix_(train, train)], T[train]])
            system = np.vstack([top, np.hstack([T[train].T, np.zeros((2, 2))])])
            right = np.append(Omega @ y[train], [0, 0])
            held_out = np.hstack([E[np.ix_(test, train)], T[test]])
            ridge = np.diag(np.append(np.ones(len(train)), [0, 0]))
            for k, penalty in enumerate(penalties):
                residuals[test, k] = y[test] - held_out @ np.linalg.solve(
                    system + penalty * ridge, right
                )
        criterion += np.einsum("ik,ik->k", residuals, omega @ residuals)
    return penalties[criterion.argmin()]


def large_fit(n, monotone):
    designs = [simulate.spline_design(n, "g3", seed=seed) for seed in range(1 if monotone else 3)]
    errors = []

    def fit():
        design = designs.pop()
        result = smoothing_spline_iv(
            design.formula, design.data, GRID, monotone=monotone, progress=False
        )
        errors.append(mse(result, design))

    return seconds(fit, len(designs)), peak_megabytes(), np.mean(errors)


def speed(args):
    design = simulate.spline_design(2000, "g2", seed=args.seed)
    fit = smoothing_spline_iv(design.formula, design.data)
    exact = smoothing_spline_iv(design.formula, design.data, solver="exact", progress=False)
    ours = seconds(lambda: smoothing_spline_iv(design.formula, design.data))
    penalties = fit.tuning.path.penalty.to_numpy()
    dense = seconds(lambda: dense_cross_validation(design.data, penalties, SPLITS), 1)
    print(
        f"At n = 2000 the call takes {ours:.2f} s. Dense solves on the same {len(penalties)} "
        f"penalties and {SPLITS} splits take {dense / ours:.0f} times as long. The low-rank fit is "
        f"within {np.abs(fit.h - exact.h).max():.0e} of the exact one.\n"
    )
    header("n", "fit", "seconds", "peak MB of the process", "MSE for g3")
    for n, monotone in [(10**4, None), (10**5, None), (10**6, None), (10**6, "increasing")]:
        elapsed, megabytes, error = in_fresh_process(large_fit, n, monotone)
        row(f"{n:,}", monotone or "free", f"{elapsed:.1f}", f"{megabytes:.0f}", f"{error:.5f}")


if __name__ == "__main__":
    run(__doc__, {"table": table, "comparators": comparators, "speed": speed})
