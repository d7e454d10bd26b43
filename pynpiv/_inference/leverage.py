"""Residuals corrected for the leverage of their own cluster, or row.

With H the hat matrix, the jackknife's are (I - H_gg)^-1 u_g: as if the cluster had been left out,
with the first stage and any penalty held fixed. But an IV fit's H is oblique, so I - H_gg can be
nearly singular by chance. The default takes the symmetric hat matrix of the second stage, whose
eigenvalues lie in [0, 1], and (I - H_gg)^-1/2 u_g. That is Bell and McCaffrey's CR2.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from pynpiv._dependence.base import FEW_UNITS
from pynpiv._inference.hat_blocks import SINGULAR, HatBlocks, ObliqueBlock, SymmetricBlock
from pynpiv._inference.scores import Scores
from pynpiv._linalg import inverse_root
from pynpiv._sample import Net, Remembered, Rows, Sample
from pynpiv._sample.effects import at_rows
from pynpiv._typing import Array

#: The effects' own leverage counts if rows times levels squared is at most this.
MAX_LEVERAGE_WORK = 5e9


def counts_the_effects(sample: Sample) -> bool:
    """Whether the leverage includes that of the absorbed effects which no cluster contains."""
    levels = sum(sample.effect_sizes)
    is_cheap = levels**2 * sample.nobs <= MAX_LEVERAGE_WORK
    return is_cheap and bool(sample.effects and sample.effects.unnested)


def parameters(sample: Sample, scores: Scores) -> float:
    """The trace of H, without the effects: for a sieve, the number of its coefficients."""
    scores = scores.parent or scores
    if "trace" not in scores.known:
        hat = _Hat.of(sample, scores, effects=False)
        scores.known["trace"] = sample.total(hat.trace, "Errors", hat.width)
    return float(scores.known["trace"])


def corrected(sample: Sample, scores: Scores, way: int) -> Scores:
    """The scores with each stage's residuals corrected for the units of one `way`."""
    u = scores.residuals
    change = _residual_change(sample, scores, way)
    stages = tuple(corrected(sample, item, way) for item in scores.stages)
    return replace(scores, residuals=lambda r: u(r) + change(r), stages=stages, parent=None)


def _residual_change(sample: Sample, scores: Scores, way: int) -> Callable[[Rows], Array]:
    """How far the sample's correction moves each residual, for the units of one `way`."""
    scores = scores.parent or scores
    key = (way, sample.errors)
    if key not in scores.known:
        hat = _Hat.of(sample, scores, counts_the_effects(sample))
        counted = None
        if sample.errors.small_sample != "jackknife":
            work = partial(hat.products, way, sample.errors.units[way])
            *products, totals = sample.total(work, "Errors", hat.width)
            hat = hat.symmetric(_symmetric_root(*products))
            if len(totals) > FEW_UNITS:  # weight is then so uneven that the rest have no leverage
                counted = totals >= np.sort(totals)[-FEW_UNITS]
        change = hat.change_by_row
        if sample.preview.clusters is not None:
            blocks = sample.total(partial(hat.blocks, way, counted), "Errors", hat.width).by_code
            steps = np.array([block.step() for block in blocks.values()])
            position = np.full(sample.errors.units[way], len(steps))
            position[list(blocks)] = np.arange(len(steps))
            change = partial(hat.change_by_cluster, way, np.pad(steps, ((0, 1), (0, 0))), position)
        scores.known[key] = Remembered(change, hat.width)
    return scores.known[key]


@dataclass(frozen=True, eq=False)
class _Hat:
    """H_ij = w_j times the product of row i's `left` and row j's `right`."""

    scores: Scores
    regressors: Net
    #: Turns the indicators of the effects into orthonormal columns, without the constant.
    effects: Array | None
    width: int
    #: If so, the scores' loadings are both sides.
    is_symmetric: bool = False

    @classmethod
    def of(cls, sample: Sample, scores: Scores, effects: bool) -> "_Hat":
        width = max(scores.width, 3 * len(scores.S))
        table = None
        if effects and sample.effects is not None:
            gram = sample.effects.gram.toarray()
            weight = np.diag(gram)
            table = inverse_root(gram - np.outer(weight, weight) / sample.nobs, 1e-10)
            table[: sample.effect_sizes[0]] -= weight @ table / sample.nobs
            width += 3 * table.shape[1]
        Psi = scores.regressors
        regressors = Net(lambda rows: Psi(rows).toarray())
        if not scores.regressors_are_net:
            regressors = Net.of(sample, regressors.columns, width, controls=False)
        # A copy, so that what the scores know does not hold on to them in turn.
        return cls(replace(scores), regressors, table, width)

    def symmetric(self, root: Array) -> "_Hat":
        """The H whose sides are both the loadings times `root`."""
        return replace(self, scores=self.scores.along(root.T).without_parents(), is_symmetric=True)

    def left(self, rows: Rows) -> Array:
        return self.right(rows) if self.is_symmetric else self._beside(self.regressors(rows), rows)

    def right(self, rows: Rows) -> Array:
        return self._beside(self.scores.loadings(rows), rows)

    def sides(self, rows: Rows) -> tuple[Array, Array]:
        right = self.right(rows)
        return right if self.is_symmetric else self.left(rows), right

    def diagonal(self, rows: Rows) -> Array:
        return rows.weights * np.einsum("ij,ij->i", *self.sides(rows))

    def trace(self, rows: Rows) -> float:
        return float(self.diagonal(rows).sum())

    def products(self, way: int, nunits: int, rows: Rows) -> tuple[Array, Array, Array]:
        """L'L and L'Psi for the loadings L, and the weight of each cluster."""
        L = self.scores.loadings(rows)
        weighted = L.T * rows.weights
        totals = np.bincount(rows.ways[way], rows.weights, nunits) if rows.ways else np.empty(0)
        return weighted @ L, weighted @ self.regressors(rows), totals

    def change_by_row(self, rows: Rows) -> Array:
        rest = 1 - self.diagonal(rows)
        rest[np.abs(rest) <= SINGULAR] = 1
        divisor = np.sqrt(np.abs(rest)) if self.is_symmetric else np.abs(rest)
        return self.scores.residuals(rows) * (np.sign(rest) / divisor - 1)

    def change_by_cluster(self, way: int, steps: Array, position: Array, rows: Rows) -> Array:
        return np.einsum("ij,ij->i", self.left(rows), steps[position[rows.ways[way]]])

    def blocks(self, way: int, counted: Array | None, rows: Rows) -> HatBlocks:
        codes = rows.ways[way]
        A, L = (rows.weighted(side, 0.5) for side in self.sides(rows))
        u = rows.weighted(self.scores.residuals(rows), 0.5)
        order = np.argsort(codes, kind="stable")
        order = order if counted is None else order[counted[codes[order]]]
        members = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else []
        if self.is_symmetric:
            return HatBlocks({int(codes[i[0]]): SymmetricBlock.of(A[i], u[i]) for i in members})
        return HatBlocks(
            {int(codes[i[0]]): ObliqueBlock.of(A[i], L[i], u[i] @ L[i]) for i in members}
        )

    def _beside(self, values: Array, rows: Rows) -> Array:
        return values if self.effects is None else np.hstack([values, at_rows(self.effects, rows)])


def _symmetric_root(LL: Array, LPsi: Array) -> Array:
    """R such that L R R'L' is symmetric, and has the eigenvalues of H = Psi L'.

    H's left eigenvectors are made orthonormal, from the least shrunk on. For penalised 2SLS with
    fitted regressors F they already are, and this gives F (F'F + penalty)^-1 F'.
    """
    scale = np.sqrt(np.where(np.diag(LL) > 0, np.diag(LL), 1))
    M = LPsi.T * scale[:, None] / scale
    # Directions that are not shrunk at all have one eigenvalue, so any basis of them will do.
    _, gaps, axes = np.linalg.svd(M - np.eye(len(M)))
    free = axes[gaps < 1e-7].T
    shrunk = axes[gaps >= 1e-7].T
    values, vectors = np.linalg.eig(shrunk.T @ M @ shrunk)
    order = np.argsort(-values.real)[: np.count_nonzero(values.real > 1e-4)]
    vectors = shrunk @ np.where(values.imag < 0, vectors.imag, vectors.real)[:, order]
    V = np.hstack([free, vectors]) / scale[:, None]
    gram = V.T @ LL @ V
    root = np.linalg.cholesky(gram + 1e-14 * len(gram) * np.eye(len(gram)))
    shares = np.append(np.ones(free.shape[1]), values.real[order].clip(max=1))
    return solve_triangular(root, V.T, lower=True).T * np.sqrt(shares)
