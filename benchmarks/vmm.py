"""The variational method of moments: accuracy, coverage and speed."""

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
from designs import quantile_curve
from scipy.optimize import least_squares, minimize
from scipy.spatial.distance import pdist, squareform

from pynpiv import NPIVError, conditional_moments, npiv, simulate, vmm_iv

#: Each design, and the contrast of its parameters whose interval is judged.
DESIGNS = {
    "SimpleIV": (simulate.simple_iv, [0, 1, 0]),
    "HeteroskedasticIV": (simulate.heteroskedastic_iv, [0, 0, -1, 1]),
    "PolicyLearning": (simulate.policy_learning, None),
}
METHODS = {
    "kernel-vmm": {},
    "neural-vmm": {"method": "neural-vmm"},
    "neural-vmm, neural variance": {"method": "neural-vmm", "inference": "neural"},
    "mmr": {"method": "mmr"},
    **{
        f"smd, {name}": {"method": "smd", "weighting": name}
        for name in ("identity", "homoskedastic", "heteroskedastic")
    },
    "owgmm": {"method": "owgmm"},
    "no instruments": None,
}


def fit_design(design, **options):
    arguments = design.residual, design.start, design.data, design.instruments
    return conditional_moments(*arguments, progress=False, **options)


def without_instruments(design):
    """Least squares; for the policy, the weighted logistic loss whose score is its residual."""
    start, data = np.array(list(design.start.values())), design.data
    if design.theta is not None:
        return least_squares(design.residual, start, args=(data,)).x
    z1, z2, psi = (data[name].to_numpy() for name in ("z1", "z2", "psi"))
    q = np.column_stack([np.ones_like(z1), z1, z2, 2 * z1 * z2, z1**2, z2**2])
    return minimize(
        lambda t: np.mean(np.abs(psi) * np.logaddexp(0, -np.sign(psi) * (q @ t))), start
    ).x


def one_sample(rng, name, methods):
    draw, contrast = DESIGNS[name]
    design, results = draw(2000, seed=rng), []
    for method in methods:
        covered = np.nan
        try:
            if METHODS[method] is None:
                theta = without_instruments(design)
            else:
                fit = fit_design(design, **METHODS[method])
                theta = fit.params.to_numpy()
                if contrast:
                    interval = fit.delta(lambda t: t @ contrast)
                    covered = interval.lower <= design.theta @ contrast <= interval.upper
        except NPIVError:
            results.append([np.nan, np.nan])
            continue
        loss = np.sum((theta - design.theta) ** 2) if contrast else simulate.policy_regret(theta)
        results.append([loss, covered])
    return results


def parameters(args):
    header("design", "method", "samples", "refused", "MSE or regret", "its median", "coverage")
    neural = tuple(name for name in METHODS if "neural" in name)
    for name in DESIGNS:
        for methods, samples in ((tuple(m for m in METHODS if m not in neural), 200), (neural, 12)):
            results = replicate(one_sample, (name, methods), args, samples)
            for method, (loss, covered) in zip(methods, results.transpose(1, 2, 0), strict=True):
                figures = np.nanmean(loss), np.nanmedian(loss), np.nanmean(covered)
                shown = ("" if np.isnan(value) else f"{value:.3f}" for value in figures)
                row(name, method, len(loss), np.isnan(loss).sum(), *shown)


GRID = {"x": np.linspace(-1.5, 1.5, 50)}
CURVE_FITS = {
    "regression": lambda data, **_: npiv("y ~ x | x", data, GRID),
    "kernel": lambda data, **k: vmm_iv("y ~ x | w", data, GRID, **k),
    "DeepGMM": lambda data, **k: vmm_iv("y ~ x | w", data, GRID, critic="neural", **k),
    "adversarial GMM": lambda data, **k: vmm_iv(
        "y ~ x | w", data, GRID, critic="neural", optimal_weighting=False, **k
    ),
}


def one_curve(rng, curve, quantile, method):
    design, truth = quantile_curve(rng, 2000, curve, quantile)
    fit = CURVE_FITS[method](design.data, quantile=quantile, band="plain", progress=False)
    covered = np.nan if fit.cv is None else band_coverage(fit, truth, GRID["x"])[0]
    return np.mean((fit.h - truth(GRID["x"])) ** 2), covered


def curves(args):
    header("curve", "target", "fit", "samples", "RMSE", "plain band covers h")
    cells = [(curve, None, method) for curve in ("g1", "g2") for method in CURVE_FITS]
    cells += [("g2", p, method) for p in (0.25, 0.5, 0.75) for method in ("kernel", "DeepGMM")]
    for curve, p, method in cells:
        results = replicate(one_curve, (curve, p, method), args, 6 if "GMM" in method else 100)
        error, covered = results.mean(axis=0)
        coverage = "" if np.isnan(covered) else f"{covered:.2f}"
        row(curve, p or "mean", method, len(results), f"{np.sqrt(error):.3f}", coverage)


def n_by_n(design):
    """Kernel VMM in the paper's form, rho' L (Q + alpha L)^-1 L rho / n^2."""
    data, n = design.data, len(design.data)
    W = data[design.instruments].to_numpy()
    distances = pdist(W / W.std(axis=0))
    L = np.exp(-squareform(distances**2) / (2 * np.median(distances) ** 2))
    theta, M = np.array(list(design.start.values())), L
    for step in range(3):
        if step:
            squares = design.residual(theta, data) ** 2
            # L (Q + alpha L)^-1 L, in the equal form that needs no inverse of the singular L.
            M = np.linalg.solve(L * squares / n + 1e-5 * squares.mean() * np.eye(n), L)

        def objective(t, M=M):
            rho = design.residual(t, data)
            weighted = M @ rho / n**2
            jacobian = np.array([design.residual(t + 1e-7 * e, data) - rho for e in np.eye(len(t))])
            return rho @ weighted, 2e7 * jacobian @ weighted

        theta = minimize(objective, theta, jac=True, method="BFGS", options={"gtol": 1e-8}).x
    return theta


def large_fit(name):
    design = DESIGNS[name][0](100_000)
    return seconds(lambda: fit_design(design), 1), peak_megabytes()


def speed(args):
    header(
        "design",
        "n = 2000: seconds",
        "n-by-n form takes",
        "largest gap, in se",
        "n = 1e5: seconds",
        "peak MB",
    )
    for name in ("SimpleIV", "HeteroskedasticIV"):
        design = DESIGNS[name][0](2000, seed=args.seed)
        fit = fit_design(design)
        gap = np.max(np.abs(fit.params - n_by_n(design)) / fit.std_errors)
        ours, dense = (
            seconds(lambda d=design: fit_design(d), 9),
            seconds(lambda d=design: n_by_n(d)),
        )
        elapsed, megabytes = in_fresh_process(large_fit, name)
        ratio = f"{dense / ours:.0f} times as long"
        row(name, f"{ours:.3f}", ratio, f"{gap:.3f}", f"{elapsed:.1f}", f"{megabytes:.0f}")


if __name__ == "__main__":
    run(__doc__, {"parameters": parameters, "curves": curves, "speed": speed})
