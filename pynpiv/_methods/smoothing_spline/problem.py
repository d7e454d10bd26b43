"""The criterion r' Omega r on a sample, with Omega held as a low-rank factor.

The controls are partialled out of r. Inside the kernel they would leave each row without
neighbours, and the fit would be OLS.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pynpiv._bases import kernels
from pynpiv._bases.local import LocalMatrix
from pynpiv._frames.chunks import chunks
from pynpiv._methods.smoothing_spline.natural import NaturalBasis
from pynpiv._sample import Net, Rows, Sample
from pynpiv._typing import Array

#: Each kernel, and its density at zero.
KERNELS: dict[str, tuple[kernels.Kernel, float]] = {
    "laplace": (kernels.laplace, 1 / np.sqrt(2)),
    "gaussian": (kernels.gaussian, 1 / np.sqrt(2 * np.pi)),
    "cauchy": (kernels.cauchy, 1 / np.pi),
}
#: Nodes for the Laplace kernel in one instrument.
NODES = 2500
#: Otherwise, up to `FULL_RANK_ROWS` rows all may be landmarks, and beyond that `LANDMARKS`.
FULL_RANK_ROWS, LANDMARKS = 2500, 1000


@dataclass(frozen=True, eq=False)
class Problem:
    sample: Sample
    #: The outcome, less its mean.
    y: Array
    #: The standardised instruments.
    Z: Array
    x_scale: float
    kernel: str

    @property
    def rows(self) -> Rows:
        return self.sample.rows

    @property
    def height(self) -> float:
        """omega(0) / n^2."""
        return KERNELS[self.kernel][1] ** self.Z.shape[1] / len(self.y) ** 2

    def omega(self) -> Array:
        w = self.rows.weights
        return KERNELS[self.kernel][0](self.Z, self.Z) * np.outer(self.height * w, w)

    @cached_property
    def factor(self) -> kernels.Factor:
        """F, with Omega = height * diag(w) F F' diag(w)."""
        if self.kernel == "laplace" and self.Z.shape[1] == 1:
            return kernels.laplace_line_factor(self.Z[:, 0], NODES)
        count = FULL_RANK_ROWS if len(self.y) <= FULL_RANK_ROWS else LANDMARKS
        return kernels.landmark_factor(KERNELS[self.kernel][0], self.Z, count)

    def transform(self, basis: NaturalBasis) -> tuple[Array, Array]:
        """T for the splines, and the roughness matrix in T's coordinates."""
        return basis.whitened(self.x_scale), np.diag(1.0 * (np.arange(basis.size) >= 2))

    def moments(self, basis: NaturalBasis, T: Array, groups: Sequence[Array]) -> Array:
        """[M, m] for each group of rows: r' Omega r = |m - M b|^2 for coefficients T b."""
        rows, factor = self.rows, self.factor

        def columns(at: Any) -> LocalMatrix:
            return basis.matrix(rows.X[at]).beside(self.y[at, None])

        explained = Net.of(self.sample, lambda part: columns(part.span).toarray(), basis.size)
        totals = np.zeros((len(groups), factor.transform.shape[0], basis.size + 1))
        for total, members in zip(totals, groups, strict=True):
            for at in (members[part] for part in chunks(len(members), factor.width)):
                sections = factor.sections(self.Z[at])
                total += sections.cross(columns(at), rows.weights[at])
                total -= explained.removed_from(sections.cross_with, rows[at])
        right = np.sqrt(self.height) * block_diag(T, 1.0)
        return np.array([factor.transform.T @ (total @ right) for total in totals])
