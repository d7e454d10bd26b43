"""Least squares on the indicators D of absorbed effects, from sums over the rows."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack

from pynpiv._call import track
from pynpiv._errors import DataError
from pynpiv._linalg import slices
from pynpiv._sample.census import Nesting
from pynpiv._sample.rows import Rows
from pynpiv._threads import for_each
from pynpiv._typing import Array

#: Iterations stop when what is left to explain of a column is this share of its length. Rounding
#: error can make that unreachable, and then the second share will do.
TOLERANCE, ACCEPTABLE = 1e-11, 1e-8
#: A level whose indicator the others explain but for this share of its weight is redundant.
REDUNDANT = 1e-10
MAX_ITERATIONS = 5000
#: Up to this many levels beyond the largest effect's are solved for directly. Up to the second
#: number they are too, once `PATIENCE` iterations have shown that they are poorly connected.
DIRECT, DIRECT_IF_SLOW, PATIENCE = 1500, 8000, 30


def indicators(rows: Rows, nlevels: int) -> sparse.csc_array:
    """D'W on some rows."""
    assert rows.effects is not None
    n, count = rows.effects.shape
    parts = np.repeat(rows.weights, count), rows.effects.ravel(), np.arange(0, n * count + 1, count)
    return sparse.csc_array(parts, shape=(nlevels, n))


def at_rows(table: Array, rows: Rows) -> Array:
    """D @ table."""
    assert rows.effects is not None
    total = table.take(rows.effects[:, 0], axis=0)
    for levels in rows.effects.T[1:]:
        total += table.take(levels, axis=0)
    return total


def sums_by_group(table: Array, rows: Rows, groups: Array, factors: Array) -> Array:
    """The sums of the rows of D @ table, each times its factor, in groups that count from zero."""
    assert rows.effects is not None
    count = rows.effects.shape[1]
    places = np.repeat(groups, count), rows.effects.ravel()
    shape = groups.max() + 1, len(table)
    return sparse.coo_array((np.repeat(factors, count), places), shape).tocsr() @ table


@dataclass(frozen=True, eq=False)
class Effects:
    sizes: tuple[int, ...]
    #: D'WD.
    gram: sparse.csr_array
    #: By kind of cluster and by effect: whether each of its levels lies in one cluster.
    nested: Array
    #: Each level's ridge penalty, which the `gram` then includes.
    ridge: Array | None = None

    @classmethod
    def of(cls, sizes: tuple[int, ...], total: Any) -> "Effects":
        """`total` is a sample's, or one that passes other weights beside the rows."""
        gram, nesting = total(partial(_survey, sum(sizes)), "Absorbing")
        inside = np.array([item.inside for item in nesting], bool).reshape(-1, sum(sizes))
        alone = np.split(inside, np.cumsum(sizes)[:-1], 1)
        return cls(sizes, sparse.csr_array(gram), np.column_stack([a.all(axis=1) for a in alone]))

    def shrunk(self, ridge: Array) -> "Effects":
        """The effects as random ones, which a penalty on each level draws toward zero."""
        return replace(self, gram=sparse.csr_array(self.gram + sparse.diags(ridge)), ridge=ridge)

    @cached_property
    def is_implied(self) -> Array:
        """For each effect, whether another one holds it, as counties hold states.

        Such an effect changes no fit, so it takes no part in the solve and no degrees of freedom.
        """
        implied = np.zeros(len(self.sizes), bool)
        levels = slices(self.sizes)
        for coarse, fine in itertools.permutations(range(len(self.sizes))[::-1], 2):
            if self.sizes[coarse] <= self.sizes[fine] and not implied[fine]:
                implied[coarse] |= (
                    self.gram[levels[fine]][:, levels[coarse]].nnz == self.sizes[fine]
                )
        return implied

    @property
    def parameters(self) -> int:
        """How many parameters the effects take, beyond the constant."""
        return int((np.array(self.sizes) - 1) @ ~self.is_implied)

    @property
    def unnested(self) -> int:
        """How many of the `parameters` belong to effects that no cluster contains."""
        return int((np.array(self.sizes) - 1) @ ~(self.nested.any(axis=0) | self.is_implied))

    @property
    def unnested_as_listed(self) -> int:
        """The same with any implied effect counted too, as fixest counts them."""
        return int((np.array(self.sizes) - 1) @ ~self.nested.any(axis=0))

    def solve(self, sums: Array, squares: Array) -> Array:
        """The table a with D a the effects' fit of v, from D'W v and v'W v.

        Unless the effects are shrunk, v's mean is left out of that fit.
        """
        table = np.empty_like(sums)
        size = max(2**20 // len(sums), 8)  # so many columns stay in the cache

        def solve_from(start: int) -> None:
            at = slice(start, start + size)
            table[:, at] = self._solve(np.ascontiguousarray(sums[:, at]), squares[at])

        for_each(solve_from, range(0, len(squares), size))
        return table

    def _solve(self, sums: Array, squares: Array) -> Array:
        big, rest, weight, N = self._blocks
        table = np.zeros_like(sums)
        np.divide(sums[big], weight[:, None], out=table[big])
        mean = sums[big].sum(axis=0) / weight.sum()
        if len(rest):
            table[rest] = self._solve_rest(sums[rest] - N.T @ table[big], squares)
            table[big] -= self._shares @ table[rest]
        if self.ridge is None:
            table[big] -= mean
        return table

    @cached_property
    def _blocks(self) -> tuple[slice, Array, Array, sparse.csr_array]:
        """The largest effect's levels and the others, its weights, and their cross-tabulation."""
        big = slices(self.sizes)[int(np.argmax(self.sizes * ~self.is_implied))]
        is_rest = np.repeat(~self.is_implied, self.sizes)
        is_rest[big] = False
        rest = np.flatnonzero(is_rest)
        return big, rest, self.gram.diagonal()[big], self.gram[big][:, rest]

    @cached_property
    def _rest(self) -> sparse.csr_array:
        rest = self._blocks[1]
        return self.gram[rest][:, rest]

    @cached_property
    def _shares(self) -> sparse.csr_array:
        *_, weight, N = self._blocks
        shares = N.data / weight.repeat(np.diff(N.indptr))
        return sparse.csr_array((shares, N.indices, N.indptr), N.shape)

    def _solve_rest(self, right: Array, squares: Array) -> Array:
        """Solve the system that eliminating the largest effect leaves, for each column.

        It is singular: once for each set of levels that nothing connects to the others, and again
        wherever effects determine each other, as age, year and cohort do. Any solution will do.
        """
        if len(right) > DIRECT and "_factor" not in vars(self):
            can_factor = len(right) <= DIRECT_IF_SLOW
            iterations = PATIENCE if can_factor else MAX_ITERATIONS
            if (solution := self._conjugate_gradients(right, squares, iterations)) is not None:
                return solution
            if not can_factor:
                raise DataError(
                    f"Absorbing the effects did not converge in {MAX_ITERATIONS:,} iterations, "
                    "because few rows connect their levels. Absorb fewer effects, or coarser ones."
                )
        kept, scale, upper = self._factor
        solution = np.zeros_like(right)
        solution[kept] = cho_solve((upper, False), right[kept] / scale, check_finite=False) / scale
        return solution

    @cached_property
    def _factor(self) -> tuple[Array, Array, Array]:
        """The levels that are not redundant, their scales, and their Cholesky factor.

        Pivoting reveals the rank, so that no rounding error is divided by another.
        """
        scale = np.sqrt(self._rest.diagonal())[:, None]
        system = (self._rest - self._blocks[3].T @ self._shares).toarray()
        system /= scale
        system /= scale.T
        upper, order, rank, _ = lapack.dpstrf(system, tol=REDUNDANT, overwrite_a=True)
        kept = order[:rank] - 1
        return kept, scale[kept], np.asfortranarray(upper[:rank, :rank])

    def _conjugate_gradients(self, right: Array, squares: Array, iterations: int) -> Array | None:
        """All columns at once, or None if some column is not solved in so many iterations.

        Convergence is judged against each column's sum of `squares`. Rounding error in a singular
        direction is never explained, and chasing it diverges, so the best iterate is kept.
        """
        N = self._blocks[3]
        weight = self._rest.diagonal()
        diagonal = weight - np.bincount(N.indices, N.data * self._shares.data, len(weight))
        jacobi = (diagonal > REDUNDANT * weight) / np.maximum(diagonal, REDUNDANT * weight)
        solution, best, direction = np.zeros((3, *right.shape))
        least = np.full(len(squares), np.inf)
        active = np.ones(len(squares), bool)
        before: Any = np.inf
        for _ in track(range(iterations), "Absorbing"):
            left = np.einsum("ij,ij,i->j", right, right, 1 / weight)
            np.copyto(best, solution, where=left < least)
            least = np.fmin(least, left)
            is_diverging = (least <= ACCEPTABLE**2 * squares) & (left > 1e4 * least)
            active &= (least > TOLERANCE**2 * squares) & ~is_diverging
            if not active.any():
                return best
            z = jacobi[:, None] * right
            now = np.where(active, np.einsum("ij,ij->j", right, z), 1.0)
            direction = active * (z + now / before * direction)
            image = self._rest @ direction - N.T @ (self._shares @ direction)
            curvature = np.einsum("ij,ij->j", direction, image)
            length = now / np.where(curvature > 0, curvature, np.inf)
            solution += length * direction
            right = right - length * image
            before = now
        return None


def _survey(
    nlevels: int, rows: Rows, weights: Array | None = None
) -> tuple[Any, tuple[Nesting, ...]]:
    """D'WD, and how the levels lie in each kind of cluster."""
    assert rows.effects is not None
    weighted = indicators(rows if weights is None else replace(rows, weights=weights), nlevels)
    nesting = tuple(Nesting.of(rows.effects.T, nlevels, codes) for codes in rows.ways)
    return weighted @ weighted.sign().T, nesting
