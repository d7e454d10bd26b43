"""Penalised least squares from a Gram matrix, with penalties chosen by restricted likelihood.

The regressors come in blocks. The first is free, and each of the others has one ridge penalty.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pynpiv._instruments.ridge import NEGLIGIBLE, whitener
from pynpiv._linalg import eigen, scaled_inverse_root
from pynpiv._sample import Sample
from pynpiv._typing import Array

PENALTIES = np.logspace(-12, 3, 151)
#: A penalty is plausible if its log likelihood is within this of the best.
LIKELIHOOD_DROP = 2.0
#: A light penalty is at most this share of the likeliest.
LIGHTER = 1 / 3
SWEEPS = 3


class Choice(NamedTuple):
    """A penalty for each block: the likeliest, and the lightest that is plausible."""

    likeliest: Array
    lightest: Array
    #: The variance of the residual, over the number of rows.
    noise: float


@dataclass(frozen=True, eq=False)
class Blocks:
    """Regressors, as combinations of the columns whose mean products are `gram`."""

    gram: Array
    #: The free ones, orthonormal, and then the others net of those.
    X: Array
    #: Each regressor's block, or -1 if it is free. The variances in a block sum to one.
    block: Array
    count: int
    #: The rows, less the controls and absorbed effects.
    dof: float

    @classmethod
    def of(cls, sample: Sample, gram: Array, free: Array, blocks: Sequence[Array]) -> "Blocks":
        parts = [free := free @ whitener(free.T @ gram @ free)]
        for own in blocks:
            own = own - free @ (free.T @ gram @ own)
            size = np.sum(own * (gram @ own))
            parts.append(own / np.sqrt(size) if size > NEGLIGIBLE else own[:, :0])
        block = np.repeat(np.arange(-1, len(blocks)), [part.shape[1] for part in parts])
        taken = len(sample.control_names) + sum(size - 1 for size in sample.effect_sizes)
        return cls(gram, np.hstack(parts), block, len(blocks), sample.nobs - taken)

    def ridge(self, penalties: Array) -> Array:
        """Each regressor's penalty."""
        return np.append(penalties, 0.0)[self.block]

    def inverse_root(self, penalties: Array) -> Array:
        """A root of the inverse of the penalised Gram matrix."""
        return scaled_inverse_root(self.X.T @ self.gram @ self.X + np.diag(self.ridge(penalties)))

    def solver(self, penalties: Array) -> Array:
        """S such that the coefficients of y are `S @ gram @ y`."""
        root = self.inverse_root(penalties)
        return root @ (self.X @ root).T

    def choose(self, y: Array, amplitudes: Sequence[float]) -> Choice:
        """Search one block at a time. None has a prior variance over its amplitude times y's."""
        is_free, both = self.block < 0, np.column_stack([self.X, y])
        products = both.T @ self.gram @ both
        total, dof = products[-1, -1], max(self.dof - is_free.sum(), 1)
        products[-1, -1] -= np.sum(products[:-1, -1][is_free] ** 2)
        likeliest, lightest = np.full((2, self.count), PENALTIES[-1])
        rest = max(products[-1, -1], 1e-13 * total)
        for k in np.tile(np.unique(self.block[~is_free]), SWEEPS):
            own, others = np.append(self.block == k, True), (self.block != k) & ~is_free
            ridge, others = np.diag(self.ridge(likeliest)[others]), np.append(others, False)
            cross = products[others][:, own]
            left = products[own][:, own]
            left = left - cross.T @ np.linalg.solve(products[others][:, others] + ridge, cross)
            d, vectors = eigen(left[:-1, :-1])
            d, grid = d.clip(0), PENALTIES[:, None]
            explained = ((left[-1, :-1] @ vectors) ** 2 / (d + grid)).sum(axis=1)
            rests = np.maximum(left[-1, -1] - explained, 1e-13 * total)
            likelihood = -(np.log1p(d / grid).sum(axis=1) + dof * np.log(rests)) / 2
            likelihood[:-1][(rests / dof > PENALTIES * amplitudes[k] * total)[:-1]] = -np.inf
            best = int(likelihood.argmax())
            plausible = PENALTIES[np.argmax(likelihood >= likelihood[best] - LIKELIHOOD_DROP)]
            likeliest[k], lightest[k] = PENALTIES[best], min(plausible, LIGHTER * PENALTIES[best])
            rest = rests[best]
        return Choice(likeliest, lightest, rest / dof)
