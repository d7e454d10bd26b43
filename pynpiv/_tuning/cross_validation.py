"""Repeated two-fold cross-validation of a penalty, for fits that are linear in their moments."""

import numpy as np
import pandas as pd

from pynpiv._call import track
from pynpiv._linalg import simultaneous_diagonal
from pynpiv._storage.records import record
from pynpiv._typing import Array

#: The rows fall into this many random groups once, and each split deals the groups into two
#: halves. So the cost of a split does not depend on the number of rows.
GROUPS = 32
SPLITS = 30


@record("PenaltyPath")
class PenaltyPath:
    penalties: tuple[float, ...]
    #: For each split, the held-out criterion at each penalty.
    criteria: tuple[tuple[float, ...], ...]

    @property
    def mean(self) -> Array:
        return np.mean(self.criteria, axis=0)

    @property
    def own_choices(self) -> Array:
        """The penalty that each split would choose alone."""
        return np.array(self.penalties)[np.argmin(self.criteria, axis=1)]


class Penalised:
    """The part of a `tuning` that tells how its penalty was chosen."""

    _path: PenaltyPath | None

    @property
    def path(self) -> pd.DataFrame | None:
        """Each penalty's mean criterion, and how many splits chose it. None if it was given."""
        if (path := self._path) is None:
            return None
        votes = (path.own_choices[:, None] == path.penalties).sum(axis=0)
        return pd.DataFrame({"penalty": path.penalties, "criterion": path.mean, "splits": votes})


def cross_validate(
    moments: Array,
    shares: Array,
    roughness: Array,
    penalties: Array,
    rng: np.random.Generator,
    whitener: Array | None = None,
) -> PenaltyPath:
    """Fit each half, predict the other, and judge the pooled residuals' moments by their norm.

    `moments[g]` is group g's part of the sample means F'[Psi, y] / n, and `shares[g]` its part of
    the weight. With (M, m) the means in one half, a fit minimises
    |whitener (m - M c)|^2 + penalty c' roughness c.
    """
    total, count = moments.sum(axis=0), len(moments)
    criteria = []
    for _ in track(range(SPLITS), "Cross-validation"):
        half = (rng.permutation(count) < count // 2).astype(float)
        first = np.tensordot(half, moments, 1)
        residual = np.tile(total[:, -1:], len(penalties))
        for train, share in ((first, half @ shares), (total - first, (1 - half) @ shares)):
            M = (train if whitener is None else whitener @ train) / share
            path = ridge_path(M[:, :-1], M[:, -1], roughness, penalties)
            residual -= (total - train)[:, :-1] @ path
        criteria.append(tuple((residual**2).sum(axis=0).tolist()))
    return PenaltyPath(tuple(penalties.tolist()), tuple(criteria))


def ridge_path(M: Array, m: Array, roughness: Array, penalties: Array) -> Array:
    """The coefficients at every penalty, one to a column, from one eigendecomposition."""
    middle = np.sqrt(penalties[0] * penalties[-1])
    d, U = simultaneous_diagonal(M.T @ M, middle * roughness)
    return U @ ((U.T @ (M.T @ m))[:, None] / (d[:, None] + np.outer(1 - d, penalties / middle)))
