"""The criterion r' Omega r on a sample, with Omega held as a low-rank factor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from pynpiv._bases import kernels
from pynpiv._frames.chunks import chunks
from pynpiv._methods.smoothing_spline.natural import NaturalBasis
from pynpiv._sample import Rows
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
    rows: Rows
    #: The outcome, less its mean.
    y: Array
    #: The standardised instruments and controls.
    Z: Array
    x_scale: float
    kernel: str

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
        """T for the splines and controls, and the roughness matrix in T's coordinates."""
        ncontrols = self.rows.controls.shape[1]
        penalised = np.concatenate([[0.0, 0.0], np.ones(basis.size - 2), np.zeros(ncontrols)])
        return block_diag(basis.whitened(self.x_scale), np.eye(ncontrols)), np.diag(penalised)

    def moments(self, basis: NaturalBasis, T: Array, members: Array | None = None) -> Array:
        """[M, m] over some rows, such that r' Omega r = |m - M b|^2 for coefficients T b."""
        members = np.arange(len(self.y)) if members is None else members
        total = np.zeros((self.factor.transform.shape[0], len(T) + 1))
        for at in (members[chunk] for chunk in chunks(len(members), self.factor.width)):
            extra = np.column_stack([self.rows.controls[at], self.y[at]])
            Psi = basis.matrix(self.rows.X[at]).beside(extra)
            total += self.factor.sections(self.Z[at]).cross(Psi, self.rows.weights[at])
        return np.sqrt(self.height) * (self.factor.transform.T @ (total @ block_diag(T, 1.0)))
