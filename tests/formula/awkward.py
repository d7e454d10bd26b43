"""A frame with a column of each awkward kind, and the ways to store and fit it."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl

from pynpiv import average_derivative, npiv, smoothing_spline_iv, vmm_iv

i = np.arange(400)
w, z, e = np.random.default_rng(0).random((3, 400))
x, k, g, t = w + e / 4, i % 7 - 3, np.array(list("abc"))[i % 3], i % 2 == 0
DATA = pd.DataFrame({"y": np.sin(3 * x) + z + e, "x": x, "w": w, "z": z, "k": k, "g": g, "t": t})
DATA["id"] = i % 40
POINTS = {"x": [0.3, 0.6, 0.9]}


def lazy(data):
    return dd.from_pandas(data, npartitions=2, sort=False)


#: Every estimator on pandas, and every container in one estimator: they share one reader.
WAYS = {
    "npiv": (npiv, pd.DataFrame),
    "polars": (npiv, pl.from_pandas),
    "dask": (npiv, lazy),
    **{f.__name__: (f, pd.DataFrame) for f in (average_derivative, smoothing_spline_iv, vmm_iv)},
}


def fitter(way):
    estimator, store = WAYS[way]

    def fit(data=DATA, formula="y ~ x | w", **options):
        return estimator(formula, store(data), POINTS, boot_num=19, **options)

    return fit
