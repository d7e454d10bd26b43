"""Records what the fits of format 3 answered under the release that stored them.

That release had its own rule for the error of a policy, which those fits keep.
"""

import gzip
import json
import pickle
from pathlib import Path

from stored.record_answers import NAMES, answers


def with_a_policy(fit):
    capped = fit.policy_effect(lambda d: d.assign(x=d.x.clip(upper=1.6)))
    return [*answers(fit), capped.estimate, capped.se]


if __name__ == "__main__":
    folder = Path(__file__).parent
    fits = pickle.loads(gzip.decompress((folder / "format3.pickle.gz").read_bytes()))
    with (folder / "format3-answers.json").open("x") as file:
        file.write(json.dumps({name: with_a_policy(fits[name]) for name in NAMES}) + "\n")
