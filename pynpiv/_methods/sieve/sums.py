"""The second pass over the data: the cross-products that two-stage least squares needs."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pynpiv._bases.local import LocalMatrix
from pynpiv._bases.products import Tensor
from pynpiv._methods.sieve.spec import Level
from pynpiv._sample import Rows, Sample
from pynpiv._typing import Array


class Sums(NamedTuple):
    """Weighted cross-products. Psi and B end in the controls, and y is less an offset."""

    BB: Array
    BPsi: Array
    PsiPsi: Array
    By: Array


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
    work = partial(_chunk_sums, levels[-1], offset)
    BB, BPsi, PsiPsi, By = sample.total(work, "Fitting", row_width(levels[-1], ncontrols))
    sums = [Sums(BB, BB, BB, By) if BPsi is None else Sums(BB, BPsi, PsiPsi, By)]
    for fine, coarse in zip(levels[:0:-1], levels[-2::-1], strict=True):
        X = coarsening(fine.Psi, coarse.Psi, ncontrols)
        W = X if fine.B is None else coarsening(fine.B, coarse.instruments, ncontrols)
        BB, BPsi, PsiPsi, By = sums[-1]
        sums.append(Sums(W.T @ BB @ W, W.T @ BPsi @ X, X.T @ PsiPsi @ X, W.T @ By))
    return sums[::-1]


def _chunk_sums(level: Level, offset: float, rows: Rows) -> tuple[Any, ...]:
    Psi, B = matrices(level, rows)
    w = rows.weights
    BB, By = B.cross(B, w), B.column_sums(w * (rows.y - offset))
    return (BB, None, None, By) if B is Psi else (BB, B.cross(Psi, w), Psi.cross(Psi, w), By)
