"""Stores what `record.py` leaves out: odd indexes, fitted transforms, and the objects that a
result hands out. Between them the two cover every class that a pickle can hold.

Run it as `record.py` is run: cd tests && python -m stored.record_more
"""

import datetime
import gzip
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit  # noqa: F401 (a formula calls it)
from stored.record import NEWDATA, report

import pynpiv
from pynpiv._storage.records import FORMAT

N = 120
SHIFT = 0.25


def indexes():
    days, k = pd.date_range("2020-03-01", periods=N), np.arange(N)
    return {
        "text": pd.Index([f"id{j % 50}" for j in k], dtype=object, name="id"),
        "dates": days,
        "zoned": days.tz_localize(datetime.timezone(datetime.timedelta(hours=2))),
        "months": pd.period_range("2001-01", periods=N, freq="M"),
        "calendar": pd.Index([datetime.date(2020, 1, 1 + j % 28) for j in range(N)]),
        "multi": pd.MultiIndex.from_arrays([k // 10, days], names=["firm", "day"]),
        "categories": pd.CategoricalIndex(k % 3, categories=[2, 1, 0], ordered=True),
    }


def results(data):
    import dask.dataframe as dd

    curve, few = "y ~ x | w", {"boot_num": 20}
    fixed = few | {"J_x_segments": 1, "K_w_segments": 2}
    fits = {k: pynpiv.npiv(curve, data.set_axis(v), **fixed) for k, v in indexes().items()}
    binned = data.assign(region=pd.cut(data.age, [0, 0.5, 1]))
    return fits | {
        "captured": pynpiv.npiv("y ~ expit(np.log(x + SHIFT)) | w", data, **fixed),
        "learnt": pynpiv.npiv("y ~ I(poly(x, 1)[:, 0] - mean(x)) | w", data, **fixed),
        "bs": pynpiv.npiv("y ~ I(bs(x, df=4)[4] + x) | w", data, controls="bs(z, df=4)", **fixed),
        "intervals": pynpiv.npiv("y ~ x + region | w + region", binned, **fixed),
        "newdata": pynpiv.npiv(curve, data, pd.DataFrame(NEWDATA, index=["a", "b"]), **few),
        "dask": pynpiv.npiv(curve, dd.from_pandas(data, 2), **few),
        "low-rank": pynpiv.smoothing_spline_iv(curve, data, solver="low-rank", **few),
        "deepgmm": pynpiv.vmm_iv(curve, data, critic="neural", controls="age", **few),
    }


def handed_out(fits):
    fit = fits["newdata"]
    return {
        "estimate": fit.avg_deriv,
        "test": fit.test("constant"),
        "tuning": fit.tuning,
        "choice": fit.tuning.choice,
        "path": fits["low-rank"].tuning,
        "spline sieve": pynpiv.SplineSieve(linear="x"),
        "neural sieve": pynpiv.NeuralSieve(hidden=(3, 2)),
        "summary": fit.summary(),
        "comparison": pynpiv.compare({"a": fit, "b": fits["low-rank"]}),
    }


def others():
    """Things that hold no estimate, and that a stored job may still name."""
    from pynpiv import simulate

    designs = simulate.simple_iv, simulate.heteroskedastic_iv, simulate.policy_learning
    public = [getattr(pynpiv, name) for name in pynpiv.__all__ if name != "simulate"]
    return {"designs": [draw(20) for draw in designs], "public": public}


def numbers(name, fit):
    """`report`, for fits that lack some of its members."""
    if name in ("dask", "intervals"):
        return {k: getattr(fit, k).tolist() for k in ("h", "h_upper", "h_lower_deriv")}
    return report(fit)


if __name__ == "__main__":
    from conftest import make_survey

    warnings.simplefilter("ignore")
    fits = results(make_survey(N))
    handed = handed_out(fits)
    stem = Path(__file__).parent / f"format{FORMAT}-more"
    with gzip.open(stem.with_suffix(".pickle.gz"), "xb") as file:
        pickle.dump({"fits": fits, "handed": handed, **(others() if FORMAT == 1 else {})}, file)
    recorded = {
        "fits": {name: numbers(name, fit) for name, fit in fits.items()},
        "handed": {name: repr(item) for name, item in handed.items()},
    }
    stem.with_suffix(".json").write_text(json.dumps(recorded) + "\n")
