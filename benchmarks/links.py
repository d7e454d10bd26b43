"""The control function with binary, count and survival outcomes: coverage, and time."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import covers, header, in_fresh_process, peak_megabytes, replicate, row, run, seconds
from scipy import special
from speed import whole_call

from pynpiv import control_function


class Study(NamedTuple):
    data: dict
    options: dict
    #: The mean outcome if everyone had x, and the curve on the link's scale, where they are known.
    mean: object = None
    link: object = None


def parabola(x):
    return -0.5 + 0.6 * x - 0.15 * x**2


def with_logit(rng, x, w, rest, h=parabola, **columns):
    """`rest` is the remainder of the index. The link's curve is known if lambda can hold it all."""
    data = {"y": 1 * (rng.random(len(x)) < special.expit(h(x) + rest)), "x": x, "w": w, **columns}
    options = {"family": "binomial", "controls": list(columns) or None}
    return Study(
        data, options, lambda at: special.expit(h(at)[:, None] + rest[:20_000]).mean(axis=1), h
    )


def with_log(rng, x, w, rest, h, **columns):
    data = {"y": rng.poisson(np.exp(h(x) + rest)), "x": x, "w": w, **columns}
    options = {"family": "poisson", "controls": list(columns) or None}
    return Study(data, options, lambda at: np.exp(h(at)) * np.exp(rest).mean(), h)


def probit(rng):
    w, v, e = rng.standard_normal((3, 1000))
    x = 0.6 * w + 0.8 * v
    data = {"y": 1 * (parabola(x) + 0.6 * v + 0.8 * e > 0), "x": x, "w": w}
    return Study(data, {"family": "binomial"}, lambda at: special.ndtr(parabola(at)))


def sales(rng, is_experiment=False):
    w, taste, v, c = rng.standard_normal((4, 20_000))
    w = 1.4 * np.sign(w) if is_experiment else w
    price = 10 * np.exp(0.12 * w + 0.1 * taste + 0.08 * c + 0.1 * v)
    return with_log(rng, price, w, 0.5 * taste + 0.4 * c, lambda x: 2.5 - 0.2 * x, c=c)


def stores(rng):
    store = np.arange(10_000) // 20
    w, v, e = rng.standard_normal((3, len(store)))
    size = 0.6 * rng.standard_normal(500)[store]
    study = with_log(rng, 0.6 * w + 0.8 * v + 0.5 * size, w, size + 0.4 * v + 0.5 * e, parabola)
    options = study.options | {"absorb": "store", "cluster": "store"}
    return study._replace(data=study.data | {"store": store}, options=options)


def cohort(rng, is_survival, by_sex=0.0):
    """A gene score explains 4% of body mass, and the hazard of death is least at 24."""
    n = 100_000
    w, frailty, v = rng.standard_normal((3, n))
    age = rng.uniform(-15, 15, n)
    sex = rng.choice([-1, 1], n)
    moved = 0.2 * (1 + by_sex * sex) * w
    x = 15 + 11.3 * np.exp(0.33 * (moved + 0.01 * age + 0.4 * frailty + 0.87 * v))

    def h(x):
        return 0.06 * np.sqrt((x - 24) ** 2 + 9)

    def risk(at):
        return 1 - np.exp(-np.exp(h(at))[:, None] * (rate * end)[:20_000]).mean(axis=1)

    rate = 0.004 * np.exp(0.09 * age + 0.5 * frailty + 0.2 * sex)
    end = rng.uniform(11, 15, n)
    life = rng.exponential(1 / (rate * np.exp(h(x))))
    data = {"y": 1 * (life < end), "x": x, "w": w, "age": age, "sex": sex}
    options = {"family": "binomial", "controls": "age + sex"}
    if is_survival:
        options |= {"family": "poisson", "offset": "log(years)"}
        return Study(data | {"years": np.minimum(life, end)}, options, None, h)
    return Study(data, options, risk)


def skewed_residual(rng, n):
    w = rng.standard_normal(n)
    v = rng.exponential(size=n) - 1
    return with_logit(rng, 0.6 * w + 0.8 * v, w, 0.8 * np.tanh(v))


def many_at_zero(rng):
    w, v = rng.standard_normal((2, 10_000))
    return with_log(rng, (0.3 + 0.7 * w + 0.7 * v).clip(0), w, 0.4 * v, lambda x: 1 - 0.4 * x)


def wrong_control(rng):
    w, v, c = rng.standard_normal((3, 10_000))
    x = 0.6 * w + 0.7 * v + 0.5 * np.abs(c)
    study = with_logit(rng, x, w, 0.5 * v + 0.6 * np.sign(c) - 0.5 * np.abs(c), c=c)
    return study._replace(link=None)


def measured_with_error(rng):
    """The truth is the mean outcome if everyone's true regressor were x."""
    w, v, error = rng.standard_normal((3, 20_000))
    study = with_logit(rng, 0.6 * w + 0.8 * v, w, 0.5 * v, lambda x: 1.5 * x)
    return study._replace(data=study.data | {"x": study.data["x"] + 0.8 * error}, link=None)


def varying_slope(rng):
    """Each row's slope in the log mean rises with its first stage's residual."""
    w, v = rng.standard_normal((2, 20_000))
    x = 0.6 * w + 0.8 * v
    data = {"y": rng.poisson(np.exp((0.2 + 0.15 * v) * x)), "x": x, "w": w}
    return Study(data, {"family": "poisson"}, lambda at: np.exp(0.2 * at + (0.15 * at) ** 2 / 2))


DESIGNS = {
    "A probit, fitted as a logit; 1,000 rows": (probit,),
    "Sales; 20,000 rows": (sales,),
    "Sales in a price experiment": (sales, True),
    "Overdispersed sales in 500 absorbed stores": (stores,),
    "Deaths, by a gene score; 100,000 rows": (cohort, False),
    "The same as hazards": (cohort, True),
    "Deaths, where the gene's effect differs by sex": (cohort, False, 0.5),
    "A skewed first stage; 5,000 rows": (skewed_residual, 5000),
    "The same with 50,000 rows": (skewed_residual, 50_000),
    "A regressor that is often zero": (many_at_zero,),
    "A control that enters wrongly": (wrong_control,),
    "A regressor measured with error": (measured_with_error,),
    "A slope that varies with the first stage's residual": (varying_slope,),
}


def one(rng, name):
    draw, *parameters = DESIGNS[name]
    study = draw(rng, *parameters)
    x = np.linspace(*np.quantile(study.data["x"], [0.05, 0.95]), 20)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = control_function("y ~ x | w", study.data, {"x": x}, seed=rng, **study.options)
    figures = [np.nan, np.nan, np.nan, bool(caught)]
    if study.mean:
        figures[0] = covers(fit.h_lower, study.mean(x), fit.h_upper)
        figures[1] = np.median(fit.h_upper - fit.h_lower) / 2
    if study.link:
        middle = np.median(study.data["x"])
        band = fit.link.contrast({"x": x}, {"x": [middle]})
        figures[2] = covers(band.lower, study.link(x) - study.link(middle), band.upper)
    return figures


def coverage(args):
    header("design", "mean outcome covered", "half-width", "link's contrasts covered", "warned")
    for name in DESIGNS:
        means = replicate(one, (name,), args, 40).mean(axis=0)
        cells = zip(means, (".2f", ".3f", ".2f", ".2f"), strict=True)
        row(name, *(format(value, style) if value >= 0 else "" for value, style in cells))


def wide(seed, n=300_000):
    rng = np.random.default_rng(seed)
    w, v = rng.standard_normal((2, n))
    controls = {f"c{k}": column for k, column in enumerate(rng.standard_normal((12, n)))}
    total = sum(controls.values()) / 4
    return with_logit(rng, 0.6 * w + 0.8 * v + 0.3 * total, w, 0.5 * v + total, **controls)


def ours(study):
    grid = {"x": np.linspace(-2, 2, 100)}
    return whole_call("y ~ x | w", study.data, grid, estimator=control_function, **study.options)


def theirs(study):
    import statsmodels.api as sm

    data = sm.add_constant(pd.DataFrame(study.data))
    residual = sm.OLS(data.x, data.drop(columns=["y", "x"])).fit().resid
    X = data.drop(columns=["y", "w"]).assign(residual=residual)
    return sm.GLM(data.y, X, sm.families.Binomial()).fit(cov_type="HC0").summary()


def timed(fit, seed):
    fit(wide(seed, 2000))  # so that neither pays for loading
    study = wide(seed)
    return seconds(lambda: fit(study)), peak_megabytes()


def speed(args):
    header("seconds", "statsmodels, seconds", "ratio", "peak MB of the process")
    (elapsed, peak), (peer, _) = (in_fresh_process(timed, fit, args.seed) for fit in (ours, theirs))
    row(f"{elapsed:.1f}", f"{peer:.2f}", f"{elapsed / peer:.1f}", f"{peak:.0f}")


if __name__ == "__main__":
    run(__doc__, {"coverage": coverage, "speed": speed})
