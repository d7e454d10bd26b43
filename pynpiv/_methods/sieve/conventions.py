"""Everything in which `compat="R"` differs from the default."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from pynpiv import _options
from pynpiv._call import track
from pynpiv._errors import NPIVError
from pynpiv._frames.chunks import chunks
from pynpiv._inference.draws import Draws
from pynpiv._methods.sieve.r_stream import RStream
from pynpiv._options import DEFAULT_DRAWS
from pynpiv._sample import Sample, covering_grid, diagonal_grid
from pynpiv._sieves.scores import scores_of
from pynpiv._sieves.tsls import Solution
from pynpiv._typing import Array


@dataclass(frozen=True)
class Conventions:
    boot_num: int
    seed: int

    #: How the bootstrap draws, if not from the covariance of the scores.
    label: ClassVar[str] = ""
    #: Whether a supremum over many close points may skip some.
    thin: ClassVar[bool] = True
    #: Whether to guard against cells without data: tied knots of a regressor merge, the outcome
    #: is centred, and a regression's candidates end where its basis loses rank.
    guard_empty_cells: ClassVar[bool] = True

    def grid(self, sample: Sample, count: int) -> Array:
        return covering_grid(sample, count)

    def draws(
        self, sample: Sample, solutions: Sequence[Solution], covariance: Array, wanted: Array
    ) -> Draws | Array:
        """Bootstrap sums of the stacked scores, at the `wanted` positions."""
        return self.from_covariance(covariance[np.ix_(wanted, wanted)], math.inf)

    def from_covariance(self, covariance: Array, dof: float) -> Draws:
        return Draws.of(covariance, self.boot_num, self.generator(), dof)

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(abs(self.seed))


class RConventions(Conventions):
    label = "drawn row by row from R's stream"
    thin = False
    guard_empty_cells = False

    def grid(self, sample: Sample, count: int) -> Array:
        return diagonal_grid(sample, count)

    def draws(
        self, sample: Sample, solutions: Sequence[Solution], covariance: Array, wanted: Array
    ) -> Array:
        if not sample.errors.has_independent_units:
            raise NPIVError(
                'compat="R" draws row by row, which hac, spatial and two-way clusters rule out.'
            )
        _options.require_room_for_draws(self.boot_num, len(covariance))
        stream = RStream(self.seed)
        rows = sample.rows
        stack = list(map(scores_of, solutions))
        nunits = sample.errors.units[0]
        batch = max(2**24 // nunits, 1)
        draws = np.zeros((self.boot_num, len(covariance)))
        for first in track(range(0, self.boot_num, batch), "Bootstrap"):
            part = draws[first : first + batch]
            multipliers = stream.normal(len(part) * nunits).reshape(len(part), nunits)
            for at in chunks(len(rows), len(covariance)):
                units = at if rows.clusters is None else rows.clusters[at]
                part += multipliers[:, units] @ np.hstack([item.at(rows[at]) for item in stack])
        return draws.T[wanted]


def conventions_for(compat: Any, boot_num: Any, seed: Any) -> Conventions:
    if compat is None:
        return Conventions(boot_num or DEFAULT_DRAWS, int(_options.generator(seed).integers(2**63)))
    if not isinstance(seed, Integral) or isinstance(seed, bool) or not abs(int(seed)) < 2**31:
        raise NPIVError(f'With compat="R", seed must be an integer that set.seed takes: {seed!r}.')
    return RConventions(boot_num or 99, int(seed))
