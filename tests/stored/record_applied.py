"""Stores the kinds of fit that format 1 did not have. Run it as `record.py` is run."""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np

import pynpiv
from pynpiv._storage.records import FORMAT


def results(data):
    curve, few = "y ~ x | w", {"boot_num": 20}
    panel = few | {"absorb": "worker + year", "controls": "age", "cluster": ["worker", "firm"]}
    on_a_map = data.assign(lat=40 + data.worker % 7, lon=data.worker // 7)
    return {
        "spatial": pynpiv.npiv(curve, on_a_map, spatial=["lat", "lon"], **few),
        "panel": pynpiv.npiv("y ~ x | w:region", data, **panel),
        "hac": pynpiv.vmm_iv(curve, data, hac="day", **few),
        "monotone": pynpiv.smoothing_spline_iv(curve, data[:60], monotone="decreasing", **few),
        "control": pynpiv.control_function("y ~ round(x) | w", data, controls="age", **few),
        "binomial": pynpiv.control_function("I(y > 1) ~ x | w", data, family="binomial", **few),
        "poisson": pynpiv.control_function("abs(y) ~ x | w", data, family="poisson", **few),
        "tikhonov": pynpiv.tikhonov_iv(curve, data, controls="age"),
        "series": pynpiv.series_iv(curve, data),
    }


def numbers(fit):
    names = ["h", "h_upper", "deriv", "residuals", "params", "std_errors", "pvalues"]
    values = {name: getattr(fit, name) for name in names}
    values |= {"F": fit.first_stage.F, "upper": fit.avg_deriv.upper}
    return {k: np.ravel(v).tolist() for k, v in values.items() if v is not None and np.size(v)}


if __name__ == "__main__":
    from conftest import make_panel

    fits = results(make_panel(40))
    stem = Path(__file__).parent / f"format{FORMAT}-applied"
    with gzip.open(stem.with_suffix(".pickle.gz"), "xb") as file:
        pickle.dump(fits, file)
    stem.with_suffix(".json").write_text(
        json.dumps({k: numbers(v) for k, v in fits.items()}) + "\n"
    )
