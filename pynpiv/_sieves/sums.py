"""The second pass over the data: the cross-products that two-stage least squares needs."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pynpiv._bases.local import LocalMatrix
from pynpiv._bases.products import Tensor
from pynpiv._frames.chunks import Scattered
from pynpiv._sample import Rows, Sample
from pynpiv._sieves.level import Level
from pynpiv._typing import Array


class Sums(NamedTuple):
    """Weighted cross-products. Psi and B end in the controls, and y is less an offset."""

    BB: Array
    BPsi: Array
    PsiPsi: Array
    By: Array
    #: Psi'Psi with any absorbed effects left in, as it would be with dummies for them.
    gross_PsiPsi: Array
    #: What absorbed effects explain of B, Psi and y, by level. The sums are net of that.
    effects: tuple[Array, Array, Array] | None = None


def regressors_at(level: Level, rows: Rows) -> LocalMatrix:
    return level.Psi.matrix(rows.X).beside(rows.controls)


def instruments_at(level: Level, rows: Rows) -> LocalMatrix:
    return level.instruments.matrix(rows.X if level.B is None else rows.W).beside(rows.controls)


def matrices(level: Level, rows: Rows) -> tuple[LocalMatrix, LocalMatrix]:
    """Psi and B on some rows, each followed by the controls."""
    Psi = regressors_at(level, rows)
    return Psi, Psi if level.B is None else instruments_at(level, rows)


def row_width(level: Level, ncontrols: int) -> int:
    """A bound on the numbers that one row of a pass holds at a time."""
    active = max(level.Psi.active, level.instruments.active) + ncontrols
    return min(10 * active, max(level.Psi.size, level.instruments.size) + ncontrols)


def coarsening(fine: Tensor, coarse: Tensor, ncontrols: int) -> Array:
    R = fine.coarsening(coarse)
    return block_diag(R, np.eye(ncontrols)) if ncontrols else R


def cross_products(sample: Sample, levels: Sequence[Level], offset: float) -> list[Sums]:
    """Sums for nested levels, from one pass at the finest, which comes last."""
    ncontrols = len(sample.control_names)
    work = partial(_chunk_sums, levels[-1], offset, sum(sample.effect_sizes))
    width = row_width(levels[-1], ncontrols)
    (BB, BPsi, PsiPsi, By), by_level = sample.total(work, "Fitting", width)
    sums = [Sums(BB, BB, BB, By, BB) if BPsi is None else Sums(BB, BPsi, PsiPsi, By, PsiPsi)]
    if sample.effects is not None:
        sums = [_net(sums[0], sample, by_level)]
    for fine, coarse in zip(levels[:0:-1], levels[-2::-1], strict=True):
        X = coarsening(fine.Psi, coarse.Psi, ncontrols)
        W = X if fine.B is None else coarsening(fine.B, coarse.instruments, ncontrols)
        BB, BPsi, PsiPsi, By, gross, tables = sums[-1]
        PsiPsi, gross = (X.T @ item @ X for item in (PsiPsi, gross))
        tables = tables and (tables[0] @ W, tables[1] @ X, tables[2])
        sums.append(Sums(W.T @ BB @ W, W.T @ BPsi @ X, PsiPsi, W.T @ By, gross, tables))
    return sums[::-1]


def gross_squares(sample: Sample, levels: Sequence[Level]) -> list[Array]:
    """Each level's Psi'Psi without the controls. The levels are nested, and nothing is absorbed."""
    finest = levels[-1].Psi
    squares = sample.total(partial(_squares, finest), "Fitting", row_width(levels[-1], 0))
    maps = [finest.coarsening(level.Psi) for level in levels[:-1]]
    return [*(R.T @ squares @ R for R in maps), squares]


def _squares(basis: Tensor, rows: Rows) -> Array:
    Psi = basis.matrix(rows.X)
    return Psi.cross(Psi, rows.weights)


def _net(sums: Sums, sample: Sample, by_level: Sequence[Any]) -> Sums:
    """B'M B = B'B - (D'B)'a, and the like. The controls are net of the effects already."""
    Dy, *bases = (item.toarray() for item in by_level)
    assert sample.effects is not None
    ncontrols = len(sample.control_names)
    squares = np.array([sample.nobs * sample.y_scale**2]), np.diag(sums.PsiPsi), np.diag(sums.BB)
    pairs = zip((Dy, *bases), squares, strict=False)
    tables = [sample.effects.solve(item, size[: item.shape[1]]) for item, size in pairs]
    if ncontrols:
        bases = [np.pad(item, ((0, 0), (0, ncontrols))) for item in bases]
        tables[1:] = [np.pad(item, ((0, 0), (0, ncontrols))) for item in tables[1:]]
    DPsi = bases[0]
    DB = bases[-1]
    of_y = tables[0][:, 0]
    of_Psi = tables[1]
    of_B = tables[-1]
    BB = sums.BB - DB.T @ of_B
    BPsi = sums.BPsi - DB.T @ of_Psi
    By = sums.By - DB.T @ of_y
    return Sums(BB, BPsi, sums.PsiPsi - DPsi.T @ of_Psi, By, sums.PsiPsi, (of_B, of_Psi, of_y))


def _chunk_sums(level: Level, offset: float, nlevels: int, rows: Rows) -> tuple[Any, ...]:
    Psi, B = matrices(level, rows)
    w = rows.weights
    BB = B.cross(B, w)
    By = B.column_sums(w * (rows.y - offset))
    sums = (BB, None, None, By) if B is Psi else (BB, B.cross(Psi, w), Psi.cross(Psi, w), By)
    if not nlevels:
        return sums, None
    y = LocalMatrix.dense((rows.y - offset)[:, None])
    count = rows.controls.shape[1]
    parts = [(y, 0), (Psi, count), *([] if B is Psi else [(B, count)])]
    return sums, tuple(_by_level(*part, nlevels, rows) for part in parts)


def _by_level(matrix: LocalMatrix, ncontrols: int, nlevels: int, rows: Rows) -> Scattered:
    """D'W times the matrix, without the controls that end it."""
    assert rows.effects is not None
    of_basis = slice(len(matrix.values) - ncontrols)
    width = matrix.width - ncontrols
    values = (matrix.values[of_basis] * rows.weights).T.copy()
    columns = matrix.indices[of_basis].T
    parts = [(levels[:, None] * width + columns, values) for levels in rows.effects.T]
    return Scattered((nlevels, width), parts)
