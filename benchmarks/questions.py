"""What follows from a curve: its steps, a family of functionals, and the effect of a policy."""

import numpy as np
import pandas as pd
from applied import ESTIMATORS, fitted
from cases import CASES, CURVES, Case
from common import covers, header, replicate, row, run, seconds, tables
from scipy.special import ndtr
from scipy.stats import poisson

NAMES = [*ESTIMATORS, "control_function"]
SCHOOL = np.cumsum([0.03, 0.04, 0.05, 0.06, 0.38, 0.08, 0.09, 0.04, 0.15, 0.03])
#: From a standard normal to the regressor, and h. A diploma pays more than another year.
DISCRETE = {
    "counts": (lambda t: poisson.ppf(ndtr(t), 2.5), lambda x: 2 * np.log1p(x)),
    "heaped": (
        lambda t: 8.0 + np.searchsorted(SCHOOL, ndtr(t)),
        lambda x: 0.3 * x + 0.3 * (x >= 12) + 0.3 * (x >= 16),
    ),
    "mostly-zero": (lambda t: np.ceil(2 * t - 1.2).clip(0, 6), lambda x: 1.5 * np.sqrt(x)),
}
POLICIES = {
    "shift": ("plain", lambda x: x + 0.3),
    "cap": ("wave", lambda x: np.minimum(x, 0.5)),
    "tax": ("skewed", lambda x: 1.1 * x),
    "clustered shift": ("clusters", lambda x: x + 0.3),
}
KINDS = CASES | {"wave": Case(curve="wave", r2=0.5)}


ERROR = "Its median standard error, over the root mean squared error"


def discrete(rng, key, n=2000):
    w, v, e = rng.standard_normal((3, n))
    x = DISCRETE[key][0](0.4**0.5 * w + 0.6**0.5 * v)
    return pd.DataFrame({"y": DISCRETE[key][1](x) + 0.6 * v + 0.8 * e, "x": x, "w": w})


def one_steps(rng, key, *, average):
    data, h, results = discrete(rng, key), DISCRETE[key][1], []
    for name in NAMES:
        if (fit := fitted(name, "y ~ x | w", data)[0]) is None:
            results.append([np.nan] * 4)
            continue
        steps, step = fit.steps, fit.effects.iloc[0]
        truth = (h(steps.end) - h(steps.start)) / (steps.end - steps.start)
        covered = covers(steps.lower, truth, steps.upper), step.lower <= average <= step.upper
        results.append([*covered, step.estimate - average, step.se])
    return results


def _figures(results):
    figures = {}
    for name, samples in zip(NAMES, results.swapaxes(0, 1), strict=True):
        *covered, error, se = samples[~np.isnan(samples[:, 0])].T
        figures[name] = *map(np.mean, covered), np.median(se) / np.sqrt(np.mean(error**2))
    return figures


def steps(args):
    figures = {}
    for key, (_, h) in DISCRETE.items():
        x = discrete(np.random.default_rng(1), key, 10**6).x
        average = np.mean((h(x + 1) - h(x))[x < x.max()])
        figures[key] = _figures(replicate(one_steps, (key,), args, 150, average=average))
    titles = "The steps' band covers", "The average step's interval covers", ERROR
    tables("regressor", NAMES, dict.fromkeys(titles, ".2f"), figures)


def one_policy(rng, key, *, effect):
    (kind, change), results = POLICIES[key], []
    formula, data, options = KINDS[kind].draw(rng)
    x = np.quantile(data.x, np.linspace(0.05, 0.95, 50))
    truth = KINDS[kind].slope(x) / (5 + CURVES[KINDS[kind].curve](x))
    for name in NAMES:
        fit = fitted(name, formula, data, **options)[0]
        band = fit.functional(lambda h: h.deriv(x) / (5 + h(x)))
        policy = fit.policy_effect(lambda d: d.assign(x=change(d.x)))
        covered = covers(band.lower, truth, band.upper), policy.lower <= effect <= policy.upper
        results.append([*covered, policy.estimate - effect, policy.se])
    return results


def policies(args):
    figures = {}
    for key, (kind, change) in POLICIES.items():
        case = KINDS[kind]
        x = np.concatenate([case.draw(10**6 + k)[1].x for k in range(400)])
        effect = np.mean(CURVES[case.curve](change(x)) - CURVES[case.curve](x))
        figures[key] = _figures(replicate(one_policy, (key,), args, 120, effect=effect))
    titles = "A band over 50 semi-elasticities covers", "The policy's interval covers", ERROR
    tables("policy", NAMES, dict.fromkeys(titles, ".2f"), figures)


def speed(args):
    header("200 elasticities", "seconds")
    fit, x = fitted("npiv", *CASES["skewed"].draw(0)[:2])[0], np.linspace(0.5, 2, 200)
    forms = {
        "as an array": lambda h: x * h.deriv(x) / h(x),
        "one by one": lambda h: [at * h.deriv(at) / h(at) for at in x],
    }
    for name, form in forms.items():
        row(name, f"{seconds(lambda form=form: fit.functional(form)):.2f}")


if __name__ == "__main__":
    run(__doc__, {"steps": steps, "policies": policies, "speed": speed})
