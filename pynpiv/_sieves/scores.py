"""The third pass over the data: the scores a_i = S b(W_i) u_i of several levels, stacked."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pynpiv._inference.covariance import uncorrected
from pynpiv._inference.scores import Scores
from pynpiv._linalg import slices
from pynpiv._sample import Rows, Sample
from pynpiv._sample.effects import at_rows
from pynpiv._sieves.level import Level
from pynpiv._sieves.sums import coarsening, instruments_at, matrices, regressors_at, row_width
from pynpiv._sieves.tsls import Solution
from pynpiv._typing import Array


def blocks(solutions: Sequence[Solution]) -> list[slice]:
    """Where each level's coefficients lie in the stack."""
    return slices([len(item.coefficients) for item in solutions])


def stacked_covariance(sample: Sample, solutions: Sequence[Solution]) -> Array:
    """The uncorrected covariance of the levels' scores.

    The levels must be nested, coarse to fine.
    """
    ncontrols = len(sample.control_names)
    finest = solutions[-1].level.instruments
    height = blocks(solutions)[-1].stop
    local = len(solutions) * (finest.active + ncontrols)
    by_cell = finest.is_local and local < height and finest.size * local**2 < 2**25
    if by_cell and not (sample.errors.is_grouped or sample.effect_names):
        return _covariance_by_cell(sample, solutions, local)
    return uncorrected(sample, *map(scores_of, solutions))


def scores_of(solution: Solution) -> Scores:
    level = solution.level
    width = row_width(level, len(solution.coefficients) - level.Psi.size)
    B = partial(instruments_at, level)
    Psi = partial(regressors_at, level)
    table = effects = None
    if solution.sums.effects is not None:
        of_B, of_Psi, of_y = solution.sums.effects
        table = of_y - of_Psi @ solution.coefficients
        effects = of_B @ solution.S.T
    residuals = partial(_residuals, Psi, solution.coefficients, solution.offset, table)
    return Scores(solution.S, B, residuals, Psi, width, effects)


def _residuals(Psi: Any, c: Array, offset: float, table: Array | None, rows: Rows) -> Array:
    u = rows.y - offset - Psi(rows) @ c
    return u if table is None else u - at_rows(table, rows)


def _covariance_by_cell(sample: Sample, solutions: Sequence[Solution], width: int) -> Array:
    """`stacked_covariance` at a cost per row that does not grow with J.

    Written in the finest basis, every level's score for a row involves only the few instrument
    columns of the row's cell. So their products are summed by cell, and S is applied once.
    """
    ncontrols = len(sample.control_names)
    finest = solutions[-1].level
    coefficients = []
    maps = []
    for item in solutions:
        X = coarsening(finest.Psi, item.level.Psi, ncontrols)
        W = X if finest.B is None else coarsening(finest.B, item.level.instruments, ncontrols)
        coefficients.append(X @ item.coefficients)
        maps.append(W @ item.S.T)
    work = partial(_cell_products, finest, np.array(coefficients).T, solutions[0].offset)
    products = sample.total(work, "Errors", 4 * width)

    columns = matrices(finest, sample.preview[:1])[1].columns.T
    local = [matrix[columns] for matrix in maps]
    in_cell, where = (slices([item.shape[axis] for item in local]) for axis in (1, 2))
    covariance = np.empty((where[-1].stop, where[-1].stop))
    for i, left in enumerate(local):
        for j, right in enumerate(local[: i + 1]):
            inner = (products[:, in_cell[i], in_cell[j]] @ right).reshape(-1, right.shape[2])
            covariance[where[i], where[j]] = left.reshape(len(inner), -1).T @ inner
            covariance[where[j], where[i]] = covariance[where[i], where[j]].T
    return covariance


def _cell_products(level: Level, coefficients: Array, offset: float, rows: Rows) -> Array:
    cell = level.instruments.cells(rows.X if level.B is None else rows.W)
    rows = rows[np.argsort(cell.astype(np.uint16), kind="stable")]  # a radix sort
    Psi, B = matrices(level, rows)
    residuals = np.subtract(rows.y - offset, (Psi.tosparse() @ coefficients).T, order="C")
    residuals *= rows.weights
    ncells = B.columns.shape[1]
    scores = (residuals[:, None] * B.values).reshape(-1, len(rows))
    products = np.zeros((ncells, len(scores), len(scores)))
    for at, out in zip(slices(np.bincount(B.cell).tolist()), products, strict=False):
        np.matmul(scores[:, at], scores[:, at].T, out=out)
    return products
