"""Repeated two-fold cross-validation of a penalty, for fits that are linear in their moments."""

import numpy as np
import pandas as pd

from pynpiv._linalg import eigen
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
    penalised: Array,
    penalties: Array,
    rng: np.random.Generator,
    whitener: Array | None = None,
    transform: Array | None = None,
) -> PenaltyPath:
    """Fit each half, predict the other, and judge the pooled residuals' moments by their norm.

    `moments[:, g]`, times any `transform`, is group g's part of the sample means F'[Psi, y] / n,
    and `shares[g]` its part of the weight. With (M, m) the means in one half, a fit minimises
    |whitener (m - M c)|^2 + penalty |c[penalised]|^2.
    """
    _, count, width = moments.shape
    splits = np.array([rng.permutation(count) < count // 2 for _ in range(SPLITS)], dtype=float)
    whitened = None if whitener is None else np.tensordot(whitener, moments, 1)
    criteria = []
    for halves in np.array_split(splits, min(1 + SPLITS * width**2 // 2**20, SPLITS)):
        own, between = _products(moments, halves, transform)
        training = own if whitened is None else _products(whitened, halves, transform)[0]
        weight = np.array([halves @ shares, (1 - halves) @ shares])[..., None, None]
        paths = ridge_path(training / weight**2, penalised, penalties)
        # Each half's residual is under the other's fit.
        a, b = np.pad(-paths[::-1], ((0, 0), (0, 0), (0, 1), (0, 0)), constant_values=1)
        criteria += (a * (own[0] @ a + 2 * between @ b) + b * (own[1] @ b)).sum(axis=1).tolist()
    return PenaltyPath(tuple(penalties.tolist()), tuple(map(tuple, criteria)))


def _products(moments: Array, halves: Array, transform: Array | None) -> tuple[Array, Array]:
    """With A and B the moments of each split's halves: A'A and B'B, and A'B."""
    width = moments.shape[2]
    AA, TA = np.zeros((len(halves), width, width)), np.zeros((width, len(halves) * width))
    TT = np.zeros((width, width))
    for start in range(0, len(moments), BLOCK):
        block = moments[start : start + BLOCK]
        A, T = halves @ block, block.sum(axis=1)
        AA += A.transpose(1, 2, 0) @ A.transpose(1, 0, 2)
        TA += T.T @ A.reshape(len(T), -1)
        TT += T.T @ T
    AT = TA.reshape(width, -1, width).transpose(1, 2, 0)
    products = np.array([AA, TT - AT - AT.swapaxes(1, 2) + AA, AT - AA])
    products = products if transform is None else transform.T @ products @ transform
    return products[:2], products[2]


def ridge_path(gram: Array, penalised: Array, penalties: Array) -> Array:
    """The coefficients at every penalty, one to a column, from the products of [M, m].

    There may be a stack of those. The free coefficients are eliminated, and then one
    eigendecomposition serves all the penalties.
    """
    free, shrunk_columns = np.flatnonzero(penalised == 0), np.flatnonzero(penalised)
    rest = np.append(shrunk_columns, -1)
    own, cross = gram[..., free[:, None], free], gram[..., free[:, None], rest]
    size = np.diagonal(own, 0, -2, -1)[..., None]
    # A dummy may have no rows in one half, and then its products are only rounding error.
    scale = np.sqrt(np.maximum(size, 1e-3 * size.max(axis=-2, keepdims=True)))
    inverse = np.linalg.pinv(own / scale / scale.swapaxes(-1, -2), 1e-12, hermitian=True)
    eliminated = inverse @ (cross / scale) / scale
    left = gram[..., shrunk_columns[:, None], rest] - cross[..., :-1].swapaxes(-1, -2) @ eliminated
    values, vectors = eigen(left[..., :-1])
    path = np.empty((*gram.shape[:-2], len(penalised), len(penalties)))
    shrunk = vectors.swapaxes(-1, -2) @ left[..., -1:] / (values.clip(0)[..., None] + penalties)
    path[..., shrunk_columns, :] = tail = vectors @ shrunk
    path[..., free, :] = eliminated[..., -1:] - eliminated[..., :-1] @ tail
    return path
