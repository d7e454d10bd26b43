"""Errors on maps, with few treated clusters and with seasons: coverage, width and time."""

import warnings

import numpy as np
import pandas as pd
from common import header, in_fresh_process, peak_megabytes, replicate, row, run, seconds
from scipy import stats
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from speed import whole_call

from pynpiv import NPIVError, control_function, npiv

SPATIAL = {"spatial": ["lat", "lon"]}


def places(rng, n):
    """About 1,000 km square."""
    return pd.DataFrame({"lat": rng.uniform(40, 49, n), "lon": rng.uniform(0, 12.6, n)})


def on_a_map(rng, n, reach, is_distance=False):
    """0.6 of each variable's variance is correlated as exp(-km / reach)."""
    data = places(rng, n)
    km = 111.2 * np.column_stack([data.lat, data.lon * np.cos(np.radians(44.5))])
    root = np.linalg.cholesky(0.6 * np.exp(-cdist(km, km) / reach) + 0.4 * np.eye(n))
    w, u, v = (root @ rng.standard_normal((n, 3))).T
    if is_distance:
        w = cdist(km, km[:1])[:, 0] / 200
    x = w + 0.5 * u + 0.7 * v
    return data.assign(y=x + u, x=x, w=w), SPATIAL


def in_clusters(rng, w, cluster):
    v, e = rng.standard_normal((2, len(w)))
    shock = rng.standard_normal(cluster.max() + 1)[cluster]
    x = w + v
    return {"y": x + 0.5 * v + e + shock, "x": x, "w": w, "g": cluster}, {"cluster": "g"}


def few_treated(rng, treated, count):
    cluster = np.arange(20 * count) // 20
    data, options = in_clusters(rng, 3.0 * (cluster < treated), cluster)
    takes_it = 1 * (data["x"] > 1.5)
    return data | {"y": data["y"] - data["x"] + takes_it, "x": takes_it}, options


def seasonal(rng, periods, season, persistence):
    shocks = rng.standard_normal((2, periods + 400)) * (1 - persistence**2) ** 0.5
    w, u = lfilter([1], np.r_[1, [0] * (season - 1), -persistence], shocks)[:, 400:]
    x = w + 0.5 * u + rng.standard_normal(periods)
    return {"y": x + u, "x": x, "w": w, "t": np.arange(periods)}, {"hac": "t"}


DESIGNS = {
    "600 independent places": (on_a_map, 600, 0.01),
    "600 places, correlated over 40 km": (on_a_map, 600, 40),
    "600 places, correlated over 120 km": (on_a_map, 600, 120),
    "150 places, correlated over 80 km": (on_a_map, 150, 80),
    "450 places, with a distance as the instrument": (on_a_map, 450, 60, True),
    "1 of 50 clusters treated": (few_treated, 1, 50),
    "2 of 50 clusters treated": (few_treated, 2, 50),
    "5 of 40 clusters treated": (few_treated, 5, 40),
    "3 of 400 clusters treated": (few_treated, 3, 400),
    "480 months, correlated 0.85 a year apart": (seasonal, 480, 12, 0.85),
    "120 quarters, correlated 0.8 a year apart": (seasonal, 120, 4, 0.8),
    "30 independent periods": (seasonal, 30, 1, 0.0),
}


def one_design(rng, name):
    """The truth is a line of slope 1. A binary regressor has no control function or bend."""
    draw, *parameters = DESIGNS[name]
    data, options = draw(rng, *parameters)
    silent = np.full((2, 3), np.nan)
    for k, estimator in enumerate((npiv, control_function)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fit = estimator("y ~ x | w", data, boot_num=499, seed=rng, **options)
            except NPIVError:
                continue
        effect = fit.effects.iloc[0]
        misses = [not item.lower < 1 < item.upper for item in (fit.linear.tsls, effect)]
        bends = draw is not few_treated and fit.test("linear").reject
        silent[k] = np.array([*misses, bends]) & (not caught)
        if k == 0:
            warned = bool(caught)
    return [warned, *silent[0], *silent[1, 1:]]


def designs(args):
    of_each = ("{}: average missed", "{}: false bend")
    names = [text.format(name) for name in ("npiv", "control_function") for text in of_each]
    header("design", "warned", "2SLS missed", *names)
    for name in DESIGNS:
        shares = replicate(one_design, (name,), args, 150).mean(axis=0)
        row(name, *(f"{share:.2f}" if share >= 0 else "" for share in shares))


def one_width(rng, count, between):
    """Each interval's critical value over that of t with G - 1 degrees of freedom."""
    cluster = np.arange(20 * count) // 20
    w = between**0.5 * rng.standard_normal(count)[cluster]
    w += (1 - between) ** 0.5 * rng.standard_normal(len(cluster))
    data, options = in_clusters(rng, w, cluster)
    fits = [fit("y ~ x | w", data, boot_num=2, **options) for fit in (npiv, control_function)]
    estimates = [fits[0].linear.tsls, *(fit.avg_deriv for fit in fits)]
    return [(e.upper - e.estimate) / e.se / stats.t.ppf(0.975, count - 1) for e in estimates]


def widths(args):
    header("clusters", "instrument's variance between them", "2SLS", "npiv", "control_function")
    for count in (40, 200):
        for between in (0.0, 0.5, 1.0):
            ratios = np.median(replicate(one_width, (count, between), args, 40), axis=0)
            row(count, f"{between:.0%}", *(f"{ratio:.2f}" for ratio in ratios))


def plain(n, seed):
    rng = np.random.default_rng(seed)
    w, v, e = rng.standard_normal((3, n))
    return places(rng, n).assign(y=np.sin(w + v) + v + e, x=w + v, w=w, t=np.arange(n))


def jobs(seed):
    """For each job: its data, its options, and those of the fit that it is timed against."""
    controls = pd.DataFrame(np.random.default_rng(seed).normal(size=(20_000, 150))).add_prefix("c")
    wide = plain(20_000, seed).join(controls).assign(town=lambda data: data.t % 40)
    clustered = {"controls": list(controls), "cluster": "town"}
    return {
        "100,000 places with 200 neighbours each, over robust errors": (
            plain(100_000, seed),
            SPATIAL | {"spatial_km": 25},
            {},
        ),
        "The same with the default cutoff": (plain(100_000, seed), SPATIAL, {}),
        "8,000 lags of 25,000 periods, over 10 lags": (
            plain(25_000, seed),
            {"hac": "t", "hac_lags": 8000},
            {"hac": "t", "hac_lags": 10},
        ),
        'CR2 with 150 controls, over "stata"': (
            wide,
            clustered,
            clustered | {"small_sample": "stata"},
        ),
    }


def timed(name, seed):
    data, *both = jobs(seed)[name]
    ours, other = (seconds(lambda o=o: whole_call("y ~ x | w", data, None, **o)) for o in both)
    return ours, other, peak_megabytes()


def speed(args):
    header("npiv with", "seconds", "ratio", "peak MB of the process")
    for name in jobs(args.seed):
        ours, other, peak = in_fresh_process(timed, name, args.seed)
        row(name, f"{ours:.2f}", f"{ours / other:.1f}", f"{peak:.0f}")


if __name__ == "__main__":
    run(__doc__, {part.__name__: part for part in (designs, widths, speed)})
