"""Stores a result of every kind in the current format, with what each reported when stored.

Run it once for a new format, under the oldest dependencies, and never rewrite an older file:
cd tests && python -m stored.record
"""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np

import pynpiv
from pynpiv._storage.records import FORMAT

NEWDATA = {"x": [1.3, 1.7], "z": [0.4, 0.6], "region": ["east", "south"]}
ARRAYS = "h asy_se h_lower h_upper deriv deriv_asy_se h_lower_deriv h_upper_deriv beta influence"


def report(fit):
    """Every number that a result gives, by name."""
    names = ["params", "std_errors", "residuals", "nobs"]
    values = {}
    if isinstance(fit, pynpiv.MomentResult):
        values["cov"] = fit.cov
    else:
        names += ARRAYS.split()
        values["predict"] = fit.predict(NEWDATA)
        values["avg_deriv"] = [fit.avg_deriv.estimate, fit.avg_deriv.se]
        if fit.cv is not None:
            values["at"] = fit.at(NEWDATA).h_upper
            values["test"] = fit.test("increasing").statistic
    values |= {name: getattr(fit, name) for name in names}
    return {k: np.ravel(v).tolist() for k, v in values.items() if v is not None}


def results(data):
    curve, sieve = "y ~ x | w", {"J_x_segments": 1, "K_w_segments": 2}
    applied = {"controls": "age + region", "weights": "weight", "cluster": "town"}
    calls = {
        "data-driven": (pynpiv.npiv, curve, applied),
        "transformed": (pynpiv.npiv, "y ~ scale(log(x)) + region | w + region", sieve),
        "additive": (pynpiv.npiv, "y ~ z | x | w", sieve | {"basis": "additive", "deriv_index": 2}),
        "glp": (pynpiv.npiv, "y ~ x + z | w + z", sieve | {"basis": "glp", "compat": "R"}),
        "robust": (pynpiv.npiv, curve, {"band": "robust", "monotone": "decreasing"}),
        "average": (pynpiv.average_derivative, "y ~ x + z | w + z", {"inference": "bootstrap"}),
        "smoothing": (pynpiv.smoothing_spline_iv, curve, {"monotone": "decreasing"}),
        "vmm": (pynpiv.vmm_iv, curve, {"quantile": 0.5}),
        "network": (pynpiv.average_derivative, curve, {"sieve": "ann"}),
    }
    fits = {
        name: f(formula, data, boot_num=20, **rest) for name, (f, formula, rest) in calls.items()
    }
    fits["moments"] = pynpiv.conditional_moments(
        lambda t, d: d.y - t[0] - t[1] * d.x, {"a": 0, "b": 0}, data, "w"
    )
    return fits


if __name__ == "__main__":
    from conftest import make_survey

    fits = results(make_survey(150))
    stem = Path(__file__).parent / f"format{FORMAT}"
    with gzip.open(stem.with_suffix(".pickle.gz"), "xb") as file:
        pickle.dump(fits, file)
    stem.with_suffix(".json").write_text(json.dumps({k: report(v) for k, v in fits.items()}) + "\n")
