"""The published estimators beside the defaults: what each gains and loses, and their time."""

from functools import partial

import numpy as np
import pandas as pd
from common import covers, header, replicate, row, run, seconds
from scipy.special import expit

import pynpiv
from pynpiv import control_function

CURVES = {
    "A line": lambda x: 0.5 * x,
    "A mild bend": lambda x: 0.5 * x + 0.04 * x**2,
    "A kink": lambda x: 0.5 * np.maximum(x, 0),
    "A wave": lambda x: 0.5 * x + 0.3 * np.sin(1.5 * x),
    "A line, with a mass point at zero": lambda x: 0.5 * x,
}


def one_curve(rng, name, n=2000):
    w, v, e = rng.standard_normal((3, n))
    x = w + v
    if "mass point" in name:
        x = np.maximum(x + 0.5, 0)
    data = {"y": CURVES[name](x) + 0.6 * v + 0.8 * e, "x": x, "w": w}
    grid = np.linspace(*np.quantile(x, [0.05, 0.95]), 40)
    found = []
    for compat in ("paper", None):
        fit = control_function("y ~ x | w", data, {"x": grid}, compat=compat, seed=rng)
        is_covered = covers(fit.h_lower, CURVES[name](grid), fit.h_upper)
        found.append([is_covered, np.median(fit.h_upper - fit.h), fit.test("linear").reject])
    return found


def curves(args):
    """2,000 rows, and an instrument that explains half of the regressor."""
    measures = "band covers", "half-width", "rejects a line"
    header("h", *(f"{name}: {fit}" for name in measures for fit in ("published", "default")))
    for name in CURVES:
        means = replicate(one_curve, (name,), args, 200).mean(axis=0)
        row(name, *(f"{value:.2f}" for value in means.T.ravel()))


def whole_job(estimator, formula, data, **options):
    fit = estimator(formula, data, progress=False, **options)
    return fit.to_frame(), fit.summary().as_text()


def speed(args):
    rng = np.random.default_rng(args.seed)
    w, age, v, e = rng.standard_normal((4, 100_000))
    x = w + 0.3 * age + v
    y = np.sin(x) + age + v + e
    data = pd.DataFrame({"y": y, "x": x, "w": w, "age": age, "d": x > 0})
    data["b"] = rng.random(len(data)) < expit(y / 2)
    with_age = {"controls": "age"}
    jobs = {
        "control_function": (control_function, "y ~ x | w", with_age),
        "with the logit link": (control_function, "b ~ x | w", with_age | {"family": "binomial"}),
        "marginal_treatment_effect": (pynpiv.marginal_treatment_effect, "y ~ d | w", with_age),
        "average_derivative": (pynpiv.average_derivative, "y ~ x | w", with_age),
        "with a network": (pynpiv.average_derivative, "y ~ x | w", with_age | {"sieve": "ann"}),
        "smoothing_spline_iv": (pynpiv.smoothing_spline_iv, "y ~ x | w", {}),
        "with a control": (pynpiv.smoothing_spline_iv, "y ~ x | w", with_age),
    }
    sizes = 2000, 100_000
    header("published over default", *(f"{n:,} rows" for n in sizes))
    for name, (estimator, formula, options) in jobs.items():
        ratios = []
        for n in sizes[: 1 if "sieve" in options else 2]:
            job = partial(whole_job, estimator, formula, data[:n], **options)
            job()  # so that neither pays for imports
            ratios.append(seconds(partial(job, compat="paper")) / seconds(job))
        row(name, *(f"{ratio:.1f}" for ratio in ratios), *[""] * (len(sizes) - len(ratios)))


if __name__ == "__main__":
    run(__doc__, {"curves": curves, "speed": speed})
