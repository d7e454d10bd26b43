"""One instrument that is plainly strong. The fit then need not wait for it to be measured."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pynpiv._inference.scores import Scores
from pynpiv._instruments.choice import ASKED, FEW, PULL, Instruments, choose, most_pull
from pynpiv._instruments.records import FirstStage
from pynpiv._instruments.strength import Stage, Strength, measure
from pynpiv._sample import Sample

#: With fewer rows, or a lower F, the errors' corrections could change the verdict.
LEAST_ROWS, LEAST_F = 500, 100.0


@dataclass(frozen=True, eq=False)
class Presumed:
    """It answers as `Instruments` do."""

    sample: Sample
    seed: int
    reason: str
    #: The full measure gives at least this.
    concentration: float

    @classmethod
    def of(
        cls, sample: Sample, seed: int, asked: str, surplus: Callable[[Sample], float], room: float
    ) -> "Presumed | None":
        variables = *sample.regressors, *sample.instruments
        is_simple = len(variables) == 2 and not any(v.is_category or v.is_slope for v in variables)
        is_plain = not (sample.errors.units or sample.effect_names or sample.is_jackknifed)
        if not (is_simple and is_plain and sample.in_memory) or sample.nobs < LEAST_ROWS:
            return None
        if asked == "index" or len(sample.control_names) > 20 or not (F := _F(sample)) > LEAST_F:
            return None
        if asked == "auto" and surplus(sample) > room * math.sqrt(F / 2):
            return None
        return cls(sample, seed, FEW if asked == "auto" else ASKED, F / 2)

    @property
    def one_for_each(self) -> Sample:
        return self.sample

    @cached_property
    def strength(self) -> Strength:
        return measure(self.sample, Stage.of(self.sample, self.seed))

    @property
    def first_stage(self) -> FirstStage:
        return self.strength.record(self.sample, "basis", self.reason)

    def warn(self, surplus: float, scores: Scores | None, error: Callable[[], float]) -> None:
        if surplus >= self.sample.nobs / 2 or most_pull(max(surplus, 1), self.concentration) > PULL:
            judged = choose(self.sample, self.strength, "basis", lambda _: surplus, 0.0)
            judged.warn(surplus, scores, error)


def _F(sample: Sample) -> float:
    """The robust F in the spread of rows. That of all the rows is the same or higher."""
    rows = sample.spread
    pair = np.column_stack([rows.X, rows.W])
    root, pair = (
        np.sqrt(rows.weights)[:, None],
        (pair - pair.mean(axis=0)) / (np.ptp(pair, 0) + 1e-300),
    )
    held, pair = root * np.column_stack([np.ones(len(rows)), rows.controls]), root * pair
    x, w = (pair - held @ np.linalg.lstsq(held, pair, rcond=None)[0]).T
    if w @ w < 1e-6 * pair[:, 1] @ pair[:, 1] or not w.any():
        return 0.0
    noise = w * (x - w * (w @ x) / (w @ w))
    return min(float((w @ x) ** 2) / max(float(noise @ noise), 1e-200), 1e12)


Judged = Instruments | Presumed
