"""Residuals as they would be had their own cluster, or row, been left out of the fit.

With H the hat matrix they are (I - H_gg)^-1 u_g. The first stage and any penalty are held fixed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pynpiv._bases.local import LocalMatrix
from pynpiv._inference.scores import Scores
from pynpiv._linalg import inverse_root
from pynpiv._sample import Net, Rows, Sample
from pynpiv._sample.effects import at_rows
from pynpiv._typing import Array

#: A direction in which I - H is below this is the unit's own, as its dummy is. It has no residual.
SINGULAR = 1e-7
#: The effects' own leverage counts if rows times levels squared is at most this.
MAX_LEVERAGE_WORK = 5e9


def unit_codes(rows: Rows, way: int) -> Array | None:
    return rows.second if way else rows.clusters


def counts_the_effects(sample: Sample) -> bool:
    """Whether the leverage includes that of the absorbed effects which no cluster contains."""
    levels = sum(sample.effect_sizes)
    return (
        bool(sample.effects and sample.effects.unnested)
        and levels**2 * sample.nobs <= MAX_LEVERAGE_WORK
    )


def parameters(sample: Sample, scores: Scores) -> float:
    """The trace of H, without the effects: for a sieve, the number of its coefficients."""
    scores = scores.parent or scores
    if "trace" not in scores.known:
        hat = _Hat.of(sample, scores, effects=False)
        scores.known["trace"] = sample.total(hat.trace, "Errors", hat.width)
    return float(scores.known["trace"])


def change_if_left_out(sample: Sample, scores: Scores, way: int) -> Callable[[Rows], Array]:
    """How far each residual moves when its cluster of one `way` is left out."""
    scores, key = scores.parent or scores, (way, sample.units)
    if key not in scores.known:
        hat = _Hat.of(sample, scores, counts_the_effects(sample))
        change = hat.change_by_row
        if sample.preview.clusters is not None:
            blocks = sample.total(partial(hat.blocks, way), "Jackknife", hat.width).by_code
            steps = np.array([_step(*blocks[code]) for code in range(sample.units[way])])
            change = partial(hat.change_by_cluster, way, steps)
        scores.known[key] = change
    return scores.known[key]


@dataclass(frozen=True, eq=False)
class _Blocks:
    """Each cluster's A, L and sum of scores, where its block H_gg is A L' up to a rotation."""

    by_code: dict[int, tuple[Array, Array, Array]]

    def __add__(self, other: "_Blocks") -> "_Blocks":
        merged = self.by_code | other.by_code
        for code in self.by_code.keys() & other.by_code.keys():
            (A, L, a), (B, M, b) = self.by_code[code], other.by_code[code]
            merged[code] = *_short(np.vstack([A, B]), np.vstack([L, M])), a + b
        return _Blocks(merged)


@dataclass(frozen=True, eq=False)
class _Hat:
    """H_ij = w_j times the product of row i's regressors and row j's loadings."""

    scores: Scores
    regressors: Net
    #: Turns the indicators of the effects into orthonormal columns, without the constant.
    effects: Array | None
    width: int

    @classmethod
    def of(cls, sample: Sample, scores: Scores, effects: bool) -> "_Hat":
        width, table = max(scores.width, 3 * len(scores.S)), None
        if effects and sample.effects is not None:
            gram = sample.effects.gram.toarray()
            weight = np.diag(gram)
            table = inverse_root(gram - np.outer(weight, weight) / sample.nobs, 1e-10)
            table[: sample.effect_sizes[0]] -= weight @ table / sample.nobs
            width += 3 * table.shape[1]
        regressors = Net.of(sample, partial(_dense, scores.regressors), width, controls=False)
        # A copy, so that what the scores know does not hold on to them in turn.
        return cls(replace(scores), regressors, table, width)

    def left(self, rows: Rows) -> Array:
        return self._beside(self.regressors(rows), rows)

    def right(self, rows: Rows) -> Array:
        return self._beside(self.scores.loadings(rows), rows)

    def diagonal(self, rows: Rows) -> Array:
        return rows.weights * np.einsum("ij,ij->i", self.left(rows), self.right(rows))

    def trace(self, rows: Rows) -> float:
        return float(self.diagonal(rows).sum())

    def change_by_row(self, rows: Rows) -> Array:
        h = self.diagonal(rows)
        return self.scores.residuals(rows) * h / np.where(np.abs(1 - h) > SINGULAR, 1 - h, np.inf)

    def change_by_cluster(self, way: int, steps: Array, rows: Rows) -> Array:
        return np.einsum("ij,ij->i", self.left(rows), steps[unit_codes(rows, way)])

    def blocks(self, way: int, rows: Rows) -> _Blocks:
        codes, root = np.asarray(unit_codes(rows, way)), np.sqrt(rows.weights)[:, None]
        A, L, u = root * self.left(rows), root * self.right(rows), self.scores.residuals(rows)
        order = np.argsort(codes, kind="stable")
        members = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        u = root[:, 0] * u
        return _Blocks({int(codes[i[0]]): (*_short(A[i], L[i]), u[i] @ L[i]) for i in members})

    def _beside(self, values: Array, rows: Rows) -> Array:
        return values if self.effects is None else np.hstack([values, at_rows(self.effects, rows)])


def _dense(regressors: Callable[[Rows], LocalMatrix], rows: Rows) -> Array:
    return regressors(rows).toarray()


def _short(A: Array, L: Array) -> tuple[Array, Array]:
    """A and L reduced to no more rows than columns, keeping A'A and L'A."""
    if len(A) <= A.shape[1]:
        return A, L
    Q, R = np.linalg.qr(A)
    return R, Q.T @ L


def _step(A: Array, L: Array, score: Array) -> Array:
    """How far the coefficients fall when a cluster is left out."""
    U, size, V = np.linalg.svd(A, full_matrices=False)
    seen = size > 1e-12 * size[0]
    U, size, V = U[:, seen], size[seen], V[seen]
    left, values, right = np.linalg.svd(np.eye(len(size)) - size[:, None] * (V @ L.T @ U))
    shift = (size * (V @ score)) @ left / np.where(values > SINGULAR, values, np.inf) @ right
    return shift / size @ V
