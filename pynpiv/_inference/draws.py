"""The bootstrap's draws, which are made when first needed and never stored."""

from functools import cached_property
from typing import Any

import numpy as np

from pynpiv._linalg import square_root
from pynpiv._options import require_room_for_draws
from pynpiv._storage.records import record
from pynpiv._typing import Array


@record("Draws", eq=False)
class Draws:
    """Given the data, scores times N(0, 1) multipliers sum to exactly this normal vector.

    With finite `dof` it is scaled to a multivariate t, since the covariance is itself noisy.
    """

    covariance: Array
    count: int
    #: The state of the bit generator before the first draw.
    state: dict[str, Any]
    dof: float

    @classmethod
    def of(cls, covariance: Array, count: int, rng: np.random.Generator, dof: float) -> "Draws":
        require_room_for_draws(count, len(covariance))
        if not hasattr(np.random, rng.bit_generator.state["bit_generator"]):  # another library's
            rng = np.random.default_rng(rng.integers(2**63))
        return cls(covariance, count, dict(rng.bit_generator.state), dof)

    @cached_property
    def values(self) -> Array:
        """One draw to a column."""
        rng = np.random.Generator(getattr(np.random, self.state["bit_generator"])(0))
        rng.bit_generator.state = self.state
        normal = rng.standard_normal((len(self.covariance), self.count))
        draws = square_root(self.covariance) @ normal
        if np.isinf(self.dof):
            return draws
        return draws * np.sqrt(self.dof / rng.chisquare(self.dof, self.count))
