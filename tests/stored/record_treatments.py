"""Stores marginal treatment effects. Run it as `record.py` is run."""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np

from pynpiv import marginal_treatment_effect
from pynpiv._storage.records import FORMAT


def results(data):
    data = data.assign(d=data.x > data.x.median())
    return {
        shape: marginal_treatment_effect(
            "y ~ d | w", data, controls="age", shape=shape, boot_num=20
        )
        for shape in ("spline", "normal")
    }


def numbers(fit):
    policy = fit.policy_effect(lambda p: 0.9 * p)
    tables = fit.effects, fit.to_frame()[::20], fit.propensity[:5]
    return [*np.concatenate(list(map(np.ravel, tables))), policy.se, fit.test("constant").pvalue]


if __name__ == "__main__":
    from conftest import make_panel

    fits = results(make_panel(40))
    stem = Path(__file__).parent / f"format{FORMAT}-treatments"
    with gzip.open(stem.with_suffix(".pickle.gz"), "xb") as file:
        pickle.dump(fits, file)
    recorded = {name: numbers(fit) for name, fit in fits.items()}
    stem.with_suffix(".json").write_text(json.dumps(recorded) + "\n")
