"""Repeated two-fold cross-validation of a penalty, for fits that are linear in their moments."""

import numpy as np
import pandas as pd

from pynpiv._linalg import ridge_path
from pynpiv._storage.records import record
from pynpiv._typing import Array

#: The rows fall into this many random groups once, and each split deals the groups into two
#: halves. So the cost of a split does not depend on the number of rows.
GROUPS = 32
SPLITS = 30
#: Moments at a time, so that all the splits' sums of them stay in the cache.
BLOCK = 64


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


class CrossValidated:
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
    penalised: Array,
    penalties: Array,
    rng: np.random.Generator,
    whitener: Array | None = None,
    transform: Array | None = None,
    repeats: int = SPLITS,
) -> PenaltyPath:
    """Fit each half, predict the other, and judge the pooled residuals' moments by their norm.

    `moments[:, g]`, times any `transform`, is group g's part of the sample means F'[Psi, y] / n,
    and `shares[g]` its part of the weight. With (M, m) the means in one half, a fit minimises
    |whitener (m - M c)|^2 + penalty |c[penalised]|^2.
    """
    _, count, width = moments.shape
    splits = np.array([rng.permutation(count) < count // 2 for _ in range(repeats)], dtype=float)
    whitened = None if whitener is None else np.tensordot(whitener, moments, 1)
    criteria = []
    for halves in np.array_split(splits, min(1 + repeats * width**2 // 2**20, repeats)):
        within, between = _products(moments, halves, transform)
        training = within if whitened is None else _products(whitened, halves, transform)[0]
        weight = np.array([halves @ shares, (1 - halves) @ shares])[..., None, None]
        paths = ridge_path(training / weight**2, penalised, penalties)
        # Each half's residual is under the other's fit.
        a, b = np.pad(-paths[::-1], ((0, 0), (0, 0), (0, 1), (0, 0)), constant_values=1)
        criteria += (
            (a * (within[0] @ a + 2 * between @ b) + b * (within[1] @ b)).sum(axis=1).tolist()
        )
    return PenaltyPath(tuple(penalties.tolist()), tuple(map(tuple, criteria)))


def _products(moments: Array, halves: Array, transform: Array | None) -> tuple[Array, Array]:
    """A'A and B'B, and A'B, where A and B are the moments of each split's halves."""
    width = moments.shape[2]
    AA = np.zeros((len(halves), width, width))
    TA = np.zeros((width, len(halves) * width))
    TT = np.zeros((width, width))
    for start in range(0, len(moments), BLOCK):
        block = moments[start : start + BLOCK]
        A = halves @ block
        T = block.sum(axis=1)
        AA += A.transpose(1, 2, 0) @ A.transpose(1, 0, 2)
        TA += T.T @ A.reshape(len(T), -1)
        TT += T.T @ T
    AT = TA.reshape(width, -1, width).transpose(1, 2, 0)
    products = np.array([AA, TT - AT - AT.swapaxes(1, 2) + AA, AT - AA])
    products = products if transform is None else transform.T @ products @ transform
    return products[:2], products[2]
