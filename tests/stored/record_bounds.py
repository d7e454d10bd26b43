"""Stores bounds. Run it as `record.py` is run."""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np

from pynpiv import bounds
from pynpiv._storage.records import FORMAT


def numbers(fit):
    policy = fit.policy_effect(lambda d: 0.9 * d)
    tables = fit.effects, fit.to_frame()[::6], fit.sensitivity([0.5])[["lower", "upper"]], policy
    return np.concatenate(list(map(np.ravel, tables))).tolist()


if __name__ == "__main__":
    from conftest import make_panel

    fit = bounds("y ~ x | w", make_panel(40), controls="age", convexity="concave", slope_gap=2)
    stem = Path(__file__).parent / f"format{FORMAT}-bounds"
    with gzip.open(stem.with_suffix(".pickle.gz"), "xb") as file:
        pickle.dump(fit, file)
    stem.with_suffix(".json").write_text(json.dumps(numbers(fit)) + "\n")
