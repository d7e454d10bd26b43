"""Residuals corrected for the leverage of their own cluster, or row.

With H the hat matrix, the jackknife's are (I - H_gg)^-1 u_g: as if the cluster had been left out,
with the first stage and any penalty held fixed. But an IV fit's H is oblique, so I - H_gg can be
nearly singular by chance. The default takes the symmetric hat matrix of the second stage, whose
eigenvalues lie in [0, 1], and (I - H_gg)^-1/2 u_g. That is Bell and McCaffrey's CR2. A unit with
most of the weight near it is fitted almost exactly, so under unequal weights the power nears -1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from pynpiv._dependence.base import FEW_UNITS
from pynpiv._inference.scores import Scores
from pynpiv._linalg import eigen, inverse_root
from pynpiv._sample import Net, Rows, Sample
from pynpiv._sample.effects import at_rows
from pynpiv._typing import Array

#: A direction in which I - H is below this is the unit's own, as its dummy is. It has no residual.
SINGULAR = 1e-7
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
            power = max(1 - sample.errors.effective[way] / sample.errors.units[way], 0.5)
            hat = replace(hat, root=_symmetric_root(*products), power=power)
            if len(totals) > FEW_UNITS:  # weight is then so uneven that the rest have no leverage
                counted = totals >= np.sort(totals)[-FEW_UNITS]
        change = hat.change_by_row
        if sample.preview.clusters is not None:
            blocks = sample.total(partial(hat.blocks, way, counted), "Errors", hat.width).by_code
            step = _left_out if hat.root is None else partial(_partly_left_out, hat.power)
            steps = np.array([*(step(*item) for item in blocks.values())])
            position = np.full(sample.errors.units[way], len(steps))
            position[list(blocks)] = np.arange(len(steps))
            change = partial(hat.change_by_cluster, way, np.pad(steps, ((0, 1), (0, 0))), position)
        scores.known[key] = change
    return scores.known[key]


@dataclass(frozen=True, eq=False)
class _Blocks:
    """Each cluster's A, L and sum of scores, where its block H_gg is A L' up to a rotation."""

    by_code: dict[int, tuple[Array, Array, Array]]

    def __add__(self, other: "_Blocks") -> "_Blocks":
        merged = self.by_code | other.by_code
        for code in self.by_code.keys() & other.by_code.keys():
            A, L, a = self.by_code[code]
            B, M, b = other.by_code[code]
            merged[code] = *_short(np.vstack([A, B]), np.vstack([L, M])), a + b
        return _Blocks(merged)


@dataclass(frozen=True, eq=False)
class _Hat:
    """H_ij = w_j times the product of row i's `left` and row j's `right`."""

    scores: Scores
    regressors: Net
    #: Turns the indicators of the effects into orthonormal columns, without the constant.
    effects: Array | None
    width: int
    #: For the symmetric H, what turns the loadings into both sides.
    root: Array | None = None
    power: float = 1.0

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
        regressors = Net.of(sample, lambda rows: Psi(rows).toarray(), width, controls=False)
        # A copy, so that what the scores know does not hold on to them in turn.
        return cls(replace(scores), regressors, table, width)

    def left(self, rows: Rows) -> Array:
        return self._beside(self.regressors(rows), rows) if self.root is None else self.right(rows)

    def right(self, rows: Rows) -> Array:
        loadings = self.scores.loadings(rows)
        return self._beside(loadings if self.root is None else loadings @ self.root, rows)

    def sides(self, rows: Rows) -> tuple[Array, Array]:
        right = self.right(rows)
        return self.left(rows) if self.root is None else right, right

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
        return self.scores.residuals(rows) * (np.sign(rest) / np.abs(rest) ** self.power - 1)

    def change_by_cluster(self, way: int, steps: Array, position: Array, rows: Rows) -> Array:
        return np.einsum("ij,ij->i", self.left(rows), steps[position[rows.ways[way]]])

    def blocks(self, way: int, counted: Array | None, rows: Rows) -> _Blocks:
        codes = rows.ways[way]
        root = np.sqrt(rows.weights)
        A, L = (root[:, None] * side for side in self.sides(rows))
        u = root * self.scores.residuals(rows)
        order = np.argsort(codes, kind="stable")
        order = order if counted is None else order[counted[codes[order]]]
        members = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else []
        return _Blocks({int(codes[i[0]]): (*_short(A[i], L[i]), u[i] @ L[i]) for i in members})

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


def _short(A: Array, L: Array) -> tuple[Array, Array]:
    """A and L reduced to no more rows than columns, keeping A'A and L'A."""
    if len(A) <= A.shape[1]:
        return A, L
    Q, R = np.linalg.qr(A)
    return R, Q.T @ L


def _left_out(A: Array, L: Array, score: Array) -> Array:
    """How far the coefficients fall when a cluster is left out."""
    U, size, V = np.linalg.svd(A, full_matrices=False)
    seen = size > 1e-12 * size[0]
    U = U[:, seen]
    size = size[seen]
    V = V[seen]
    left, values, right = np.linalg.svd(np.eye(len(size)) - size[:, None] * (V @ L.T @ U))
    shift = (size * (V @ score)) @ left / np.where(values > SINGULAR, values, np.inf) @ right
    return shift / size @ V


def _partly_left_out(power: float, A: Array, _: Array, score: Array) -> Array:
    """The step s with (I - A A')^-power u = u + A s, where the score is A'u."""
    h, vectors = eigen(A @ A.T)
    h = h.clip(1e-5)
    # s = f(A'A) A'u, where f(h) = ((1 - h)^-power - 1) / h = power + h g(h).
    rise = np.expm1(-power * np.log1p(-np.where(1 - h > SINGULAR, h, 0)))
    g = (rise - power * h) / h**2
    return power * score + (g * (A @ score @ vectors)) @ vectors.T @ A
