"""Stores a fit whose later answers depend on its release's rule for averages.

Run it as `record.py` is run, under each release that changes that rule.
"""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np

from pynpiv import __version__, npiv
from pynpiv._storage.records import FORMAT


def result():
    w, v, e = np.random.default_rng(0).standard_normal((3, 300))
    x = np.exp(0.7 * w + 0.7 * v)
    return npiv("y ~ x | w", {"y": np.log(x) + 0.3 * (v + e), "x": x, "w": w}, boot_num=20)


def numbers(fit):
    floor = fit.policy_effect(lambda d: d.assign(x=d.x.clip(lower=0.5)))
    return [floor.estimate, floor.se, fit.avg_deriv.estimate, fit.avg_deriv.se]


if __name__ == "__main__":
    fit = result()
    stem = Path(__file__).parent / f"format{FORMAT}-blend-{__version__.replace('.', '')}"
    with gzip.open(stem.with_suffix(".pickle.gz"), "xb") as file:
        pickle.dump(fit, file)
    stem.with_suffix(".json").write_text(json.dumps(numbers(fit)) + "\n")
