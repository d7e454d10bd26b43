"""Records what the fits of format 2 answered under the release that stored them.

That release kept several auxiliary fits, and each of these questions drew on one of them.
"""

import gzip
import json
import pickle
from pathlib import Path

from stored.record import NEWDATA

NAMES = "data-driven", "robust", "smoothing", "vmm", "network"


def answers(fit):
    tests = [fit.test(null) for null in ("constant", "linear", "quadratic", "concave")]
    gap = fit.contrast(NEWDATA, {"x": [1.5]})
    return [
        *(value for test in tests for value in (test.statistic, test.critical_value)),
        *gap.to_numpy().ravel().tolist(),
        fit.functional(lambda h: h(1.3) - h(1.7)).upper,
    ]


if __name__ == "__main__":
    folder = Path(__file__).parent
    fits = pickle.loads(gzip.decompress((folder / "format2.pickle.gz").read_bytes()))
    with (folder / "format2-answers.json").open("x") as file:
        file.write(json.dumps({name: answers(fits[name]) for name in NAMES}) + "\n")
