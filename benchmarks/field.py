"""The benchmarks of machine-learning papers on NPIV, judged by the mean squared error of h.

The peer is EconML's sieve two-stage least squares, and needs `pip install econml`.
"""

import itertools
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
from common import header, replicate, row, run

import pynpiv
from pynpiv import NPIVError

CURVES = {"abs": np.abs, "line": lambda x: x, "sine": np.sin, "step": lambda x: 1.0 * (x > 0)}


def airline(rng, n=1000):
    """That of Hartford, Lewis, Leyton-Brown and Taddy (2017): formula, data, points and h."""

    def season(t):
        return 2 * ((t - 5) ** 4 / 600 + np.exp(-4 * (t - 5) ** 2) + t / 10 - 2)

    def h(d):
        return 100 + (10 + d.p) * d.s * season(d.t) - 2 * d.p

    c, v, e = rng.standard_normal((3, n))
    data = pd.DataFrame({"t": 10 * rng.random(n), "s": rng.integers(1, 8, n), "c": c})
    data["p"] = 25 + (c + 3) * season(data.t) + v
    data["y"] = h(data) + 0.5 * v + 0.75**0.5 * e
    axes = np.linspace(10, 25, 20), np.linspace(0, 10, 20), range(1, 8)
    points = pd.DataFrame(itertools.product(*axes), columns=["p", "t", "s"])
    return "y ~ p + t + s | c + t + s", data, points, h(points).to_numpy()


def one_regressor(rng, curve, n=4000):
    """That of Bennett, Kallus and Schnabel (2019). The points are a new sample of x.

    The best published fits use its training and validation sets together, 2,000 rows each.
    """

    def draw():
        (z1, z2), (e, a, b) = rng.uniform(-3, 3, (2, n)), rng.standard_normal((3, n))
        x = z1 + e + 0.1 * a
        return pd.DataFrame({"y": CURVES[curve](x) + e + 0.1 * b, "x": x, "z1": z1, "z2": z2})

    data, points = draw(), draw()
    mean, scale = data.y.mean(), data.y.std()
    truth = (CURVES[curve](points.x.to_numpy()) - mean) / scale
    return "y ~ x | z1 + z2", data.assign(y=(data.y - mean) / scale), points, truth


def ours(estimator, formula, data, points, **options):
    return estimator(formula, data, data[:2], boot_num=2, **options).predict(points)


def without_an_instrument(formula, data, points):
    """`vmm_iv` as a regression, which shows how much of its error the instruments remove."""
    regressors = formula[4:].split(" | ")[0]
    return ours(pynpiv.vmm_iv, f"y ~ {regressors} | {regressors}", data, points)


def econml(formula, data, points):
    """Cubic Hermite features, as in its manual. It gives effects, and a regression the rest."""
    from econml.iv.sieve import HermiteFeatures, SieveTSLS

    (treatment, *held), instruments = (side.split(" + ") for side in formula[4:].split(" | "))
    mean, scale = data.mean(), data.std()
    d, new = ((frame - mean) / scale for frame in (data, points))
    cubic = partial(HermiteFeatures, 3, joint=True)
    peer = SieveTSLS(
        t_featurizer=cubic(),
        x_featurizer=cubic(),
        z_featurizer=cubic(),
        dt_featurizer=cubic(shift=1),
    )
    Z = d[[name for name in instruments if name not in held]].to_numpy()
    X, new_X = (frame[held].to_numpy() if held else np.zeros((len(frame), 1)) for frame in (d, new))
    peer.fit(d.y.to_numpy(), d[[treatment]].to_numpy(), X=X, Z=Z)

    def effect(frame, X):
        return peer.effect(X, T0=np.zeros((len(frame), 1)), T1=frame[[treatment]].to_numpy())

    features = cubic().fit_transform
    level = np.linalg.lstsq(features(X), d.y - effect(d, X), rcond=None)[0]
    return mean.y + scale.y * (effect(new, new_X) + features(new_X) @ level)


FITS = {
    "npiv": partial(ours, pynpiv.npiv),
    "average_derivative": partial(ours, pynpiv.average_derivative),
    "smoothing_spline_iv": partial(ours, pynpiv.smoothing_spline_iv),
    "vmm_iv": partial(ours, pynpiv.vmm_iv),
    "vmm_iv, with no instrument": without_an_instrument,
    "control_function": partial(ours, pynpiv.control_function),
    "tikhonov_iv": lambda formula, data, points: pynpiv.tikhonov_iv(formula, data, points).h,
    "series_iv": lambda formula, data, points: pynpiv.series_iv(formula, data, points).h,
    "EconML's SieveTSLS": econml,
    "average_derivative, network": partial(ours, pynpiv.average_derivative, sieve="ann"),
    "vmm_iv, network": partial(ours, pynpiv.vmm_iv, critic="neural"),
}


def one_sample(rng, design, name):
    formula, data, points, truth = (
        airline(rng) if design == "airline" else one_regressor(rng, design)
    )
    try:
        return np.mean((FITS[name](formula, data, points) - truth) ** 2)
    except NPIVError:
        return np.nan


def errors(args):
    header("estimator", "airline", *CURVES)
    for name in FITS:
        if (args.only or "") not in name or ("EconML" in name and not find_spec("econml")):
            continue
        samples = (
            2 if name == "vmm_iv, network" else 6 if "network" in name or "tik" in name else 20
        )
        means = [
            replicate(one_sample, (d,), args, samples, name=name).mean()
            for d in ("airline", *CURVES)
        ]
        cells = (f"{m:,.0f}" if m > 10 else f"{m:.4f}" if m >= 0 else "" for m in means)
        row(name, *cells)


if __name__ == "__main__":
    run(__doc__, {"errors": errors}, only="the estimators whose names hold this")
