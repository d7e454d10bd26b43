"""The moments of kernel VMM, as sums over chunks of rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pynpiv._bases.coordinates import Coordinates
from pynpiv._bases.kernels import KernelFactor, median_distance
from pynpiv._bases.local import LocalMatrix
from pynpiv._frames.chunks import chunks
from pynpiv._gmm.critics import kernel_factor
from pynpiv._gmm.moments import Moments
from pynpiv._inference.scores import dense
from pynpiv._linalg import inverse_root
from pynpiv._methods.vmm.features import KernelBasis
from pynpiv._sample import Columns, Net, Rows, Sample, at_hand, gram_of
from pynpiv._typing import Array


class Residuals(NamedTuple):
    at: Callable[[Rows], Array]
    #: Their root mean square.
    size: float


@dataclass(frozen=True, eq=False)
class KernelProblem:
    sample: Sample
    #: The critic's K features F, then the columns H of the fit, then the standardised outcome.
    #: Both F and H end in the controls, and all are net of any effects.
    columns: Columns
    K: int
    #: The weighted mean products of the columns.
    gram: Array
    #: Which of H's columns the penalty falls on.
    penalised: Array
    regularization: float
    optimal: bool

    @classmethod
    def of(
        cls,
        sample: Sample,
        basis: KernelBasis,
        stretch: Array | None,
        units: tuple[float, float],
        regularization: float,
        optimal: bool,
    ) -> "KernelProblem":
        """`units` are the outcome's centre and scale."""
        # Controls instrument themselves. Inside the kernel they would only blur it.
        on_W = Coordinates.of(sample, "W").whitened()
        ncontrols = len(sample.control_names)
        W = sample.subsample_of("W")
        bandwidth = None
        if stretch is not None:
            on_W, bandwidth = on_W.stretched(stretch), median_distance(on_W(W))
        factor = kernel_factor(on_W(W), "gaussian", bandwidth)
        column = np.arange(basis.size + ncontrols)
        K = factor.width + ncontrols
        width = K + len(column) + 1
        raw = partial(_columns, factor, on_W, basis, *units)
        columns: Columns = Net.of(sample, raw, width, controls=False)
        if sample.in_memory:  # the kernels are costly, and every pass needs them
            columns = _stored(sample.rows, columns, width)
        gram = sample.total(partial(gram_of, columns), "Fitting", 8 * width) / sample.nobs
        penalised = 1.0 * ((column >= basis.line.size) & (column < basis.size))
        return cls(sample, columns, K, gram, penalised, regularization, optimal)

    @property
    def width(self) -> int:
        return 8 * len(self.gram)

    def part(self, which: slice) -> Callable[[Rows], LocalMatrix]:
        columns = self.columns
        return dense(lambda rows: columns(rows)[:, which])

    def residuals(self, c: Array) -> Residuals:
        columns = self.columns
        K = self.K
        weights = np.append(-c, 1.0)
        square = weights @ self.gram[K:, K:] @ weights
        return Residuals(lambda rows: columns(rows)[:, K:] @ weights, math.sqrt(max(square, 1e-18)))

    def given(self, u: Array) -> Residuals:
        return Residuals(lambda rows: u[rows.span], max(float(self.moments.size(u)), 1e-9))

    def whitener(self, u: Residuals | None) -> Array:
        """A with A'A the inverse of the moments' regularised variance. None stands for all ones."""
        variance = self.gram[: self.K, : self.K]
        if u is not None and self.optimal:
            work = partial(gram_of, partial(_times, self.columns, self.K, u))
            variance = self.sample.total(work, "Fitting", self.width) / self.sample.nobs
        root = inverse_root(variance + self.regularization * np.eye(self.K), 1e-13)
        return root.T / (1.0 if u is None else u.size)

    # Quantiles and networks need all the rows at once.

    @cached_property
    def moments(self) -> Moments:
        rows = self.sample.rows
        return Moments(self.columns(rows)[:, : self.K], rows.weights)

    def with_outcome(self, y: Array) -> "KernelProblem":
        columns = at_hand(np.column_stack([self.columns(self.sample.rows)[:, :-1], y]))
        return replace(self, columns=columns, gram=gram_of(columns, self.sample.rows) / len(y))

    @property
    def H(self) -> Array:
        return self.columns(self.sample.rows)[:, self.K : -1]

    @property
    def y(self) -> Array:
        return self.columns(self.sample.rows)[:, -1]


def _columns(
    factor: KernelFactor,
    on_W: Coordinates,
    basis: KernelBasis,
    centre: float,
    scale: float,
    rows: Rows,
) -> Array:
    F = factor.of_sums(factor.sections(on_W(rows.W)).values)
    H = basis.matrix(rows.X).values
    controls = rows.controls.T
    return np.vstack([F, controls, H, controls, (rows.y - centre) / scale]).T


def _stored(rows: Rows, columns: Columns, width: int) -> Columns:
    values = np.empty((len(rows), width), order="F")
    for at in chunks(len(rows), 16 * width):
        values[at] = columns(rows[at])
    return at_hand(values)


def _times(columns: Columns, K: int, u: Residuals, rows: Rows) -> Array:
    return columns(rows)[:, :K] * (np.maximum(np.abs(u.at(rows)), 1e-9) / u.size)[:, None]
