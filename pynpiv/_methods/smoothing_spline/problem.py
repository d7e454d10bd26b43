"""The criterion r' Omega r on a sample, with Omega held as a low-rank factor.

The controls are partialled out of r. Inside the kernel they would leave each row without
neighbours, and the fit would be OLS. The published estimator has them there all the same.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pynpiv._bases import kernels
from pynpiv._bases.coordinates import Coordinates
from pynpiv._bases.local import LocalMatrix
from pynpiv._methods.smoothing_spline.natural import NaturalBasis
from pynpiv._sample import Columns, Net, Remembered, Rows, Sample
from pynpiv._tuning.folds import Groups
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
class SmoothingProblem:
    sample: Sample
    #: Gives the instruments as the kernel sees them.
    on_W: Coordinates
    x_scale: float
    kernel: str
    #: If the controls are inside the kernel, the map to their coordinates there.
    on_controls: Array | None = None

    @property
    def ninside(self) -> int:
        """The controls inside the kernel. They are regressors of the criterion, beside h."""
        return 0 if self.on_controls is None else len(self.on_controls)

    @property
    def coordinates(self) -> Columns:
        """The arguments of the kernel."""
        return partial(_coordinates, self.on_W, self.on_controls)

    @property
    def rows(self) -> Rows:
        return self.sample.rows

    @property
    def outcome(self) -> Columns:
        """The outcome less its mean."""
        mean = self.sample.y_mean
        return lambda rows: (rows.y - mean)[:, None]

    @property
    def height(self) -> float:
        """omega(0) / n^2."""
        return KERNELS[self.kernel][1] ** (self.on_W.size + self.ninside) / self.sample.nobs**2

    @property
    def is_on_a_line(self) -> bool:
        return self.kernel == "laplace" and self.on_W.size + self.ninside == 1

    def omega(self) -> Array:
        w = self.rows.weights
        Z = self.coordinates(self.rows)
        return KERNELS[self.kernel][0](Z, Z) * np.outer(self.height * w, w)

    @cached_property
    def factor(self) -> kernels.KernelFactor:
        """F, with Omega = height * diag(w) F F' diag(w)."""
        sample = self.sample
        Z = (
            self.coordinates(sample.subsample)
            if self.ninside
            else self.on_W(sample.subsample_of("W"))
        )
        if self.is_on_a_line:
            return kernels.laplace_line_factor(Z[:, 0], NODES)
        count = FULL_RANK_ROWS if self.sample.nobs <= FULL_RANK_ROWS else LANDMARKS
        return kernels.landmark_factor(KERNELS[self.kernel][0], Z, count)

    @property
    def tuning_factor(self) -> kernels.KernelFactor:
        """The factor for cross-validation, whose choice a tenth of the nodes does not change."""
        if not self.is_on_a_line:
            return self.factor
        z = self.on_W(self.sample.subsample_of("W"))[:, 0]
        return kernels.laplace_line_factor(z, NODES // 10)

    @cached_property
    def sections(self) -> Callable[[Rows], LocalMatrix]:
        return Remembered(partial(_sections, self.factor, self.coordinates), 2 * self.factor.width)

    def basis(self, knots: int | None) -> NaturalBasis:
        return NaturalBasis.on(self.sample.subsample_of("X")[:, 0], knots)

    def transform(self, basis: NaturalBasis) -> tuple[Array, Array]:
        """What turns `moments` into [M, m], and which of M's columns the roughness falls on.

        Then r' Omega r = |m - M b|^2, for the coefficients `basis.whitened(x_scale) @ b`.
        """
        both = block_diag(basis.whitened(self.x_scale), np.eye(self.ninside), 1.0)
        return both, np.pad(1.0 * (np.arange(basis.size) >= 2), (0, self.ninside))

    def moments(self, basis: NaturalBasis, factor: kernels.KernelFactor, groups: Groups) -> Any:
        """By feature and group, those of the regressors and then the outcome. And each's weight."""
        outcome = self.outcome
        count = self.ninside

        def columns(rows: Rows) -> LocalMatrix:
            return basis.matrix(rows.X).beside(np.hstack([rows.controls[:, :count], outcome(rows)]))

        explained = Net.of(self.sample, lambda rows: columns(rows).toarray(), basis.size, not count)
        sections = (
            self.sections if factor is self.factor else partial(_sections, factor, self.coordinates)
        )
        work = partial(_moments, sections, columns, explained, groups, self.height)
        totals, weights = self.sample.total(work, "Fitting", factor.width)
        moments = factor.of_sums(totals.reshape(len(totals), -1))
        return moments.reshape(len(moments), groups.size, -1), weights


def _coordinates(on_W: Coordinates, on_controls: Array | None, rows: Rows) -> Array:
    Z = on_W(rows.W)
    return Z if on_controls is None else np.hstack([Z, rows.controls @ on_controls])


def _sections(factor: kernels.KernelFactor, coordinates: Columns, rows: Rows) -> LocalMatrix:
    return factor.sections(coordinates(rows))


def _moments(
    sections: Any, columns: Any, explained: Net, groups: Groups, height: float, rows: Rows
) -> tuple[Array, Array]:
    group = groups.of(rows).astype(np.intp)
    F = sections(rows)
    root = np.sqrt(height)
    apart = LocalMatrix.indicators(group, groups.size).kron(columns(rows))
    totals = F.cross(apart, root * rows.weights).reshape(F.width, groups.size, -1)
    if explained.coefficients is not None or explained.table is not None:
        for g in np.unique(group):
            members = np.flatnonzero(group == g)
            totals[:, g] -= root * explained.removed_from(F[members].cross_with, rows[members])
    return totals, np.bincount(group, rows.weights, groups.size)
