"""Least squares on the indicators D of absorbed effects, from sums over the rows."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from pynpiv._call import track, warn
from pynpiv._errors import ConvergenceWarning
from pynpiv._sample.census import Nesting
from pynpiv._sample.rows import Rows
from pynpiv._typing import Array

TOLERANCE = 1e-11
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


@dataclass(frozen=True, eq=False)
class Effects:
    sizes: tuple[int, ...]
    #: D'WD.
    gram: sparse.csr_array
    #: By kind of cluster and by effect: whether each of its levels lies in one cluster.
    nested: Array

    @classmethod
    def of(cls, sizes: tuple[int, ...], total: Any) -> "Effects":
        """`total` is a sample's."""
        gram, nesting = total(partial(_survey, sum(sizes)), "Absorbing")
        inside = np.array([item.inside for item in nesting], bool).reshape(-1, sum(sizes))
        alone = np.split(inside, np.cumsum(sizes)[:-1], 1)
        return cls(sizes, sparse.csr_array(gram), np.column_stack([a.all(axis=1) for a in alone]))

    @property
    def unnested(self) -> int:
        """How many parameters the effects that no cluster contains take, beyond the constant."""
        return int((np.array(self.sizes) - 1) @ ~self.nested.any(axis=0))

    def solve(self, sums: Array, squares: Array) -> Array:
        """The table a with D a the effects' fit of v, less v's mean, from D'W v and v'W v."""
        table, size = np.empty_like(sums), max(2**21 // len(sums), 8)
        for start in range(0, len(squares), size):  # so many columns stay in the cache
            at = slice(start, start + size)
            table[:, at] = self._solve(np.ascontiguousarray(sums[:, at]), squares[at])
        return table

    def _solve(self, sums: Array, squares: Array) -> Array:
        big, rest, weight, N = self._blocks
        table = np.empty_like(sums)
        np.divide(sums[big], weight[:, None], out=table[big])
        mean = sums[big].sum(axis=0) / weight.sum()
        if len(rest):
            table[rest] = self._conjugate_gradients(sums[rest] - N.T @ table[big], squares)
            table[big] -= self._shares @ table[rest]
        table[big] -= mean
        return table

    @cached_property
    def _blocks(self) -> tuple[slice, Array, Array, sparse.csr_array]:
        """The largest effect's levels and the others, its weights, and their cross-tabulation."""
        largest = int(np.argmax(self.sizes))
        big = slice(sum(self.sizes[:largest]), sum(self.sizes[: largest + 1]))
        rest = np.delete(np.arange(sum(self.sizes)), big)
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

    @cached_property
    def _direct(self) -> tuple[Array, Any]:
        """The system left by eliminating the largest effect, and a factor of nearly that."""
        system = (self._rest - self._blocks[3].T @ self._shares).toarray()
        # It is singular, once for each set of levels that nothing connects to the others.
        nearly = system + np.diag(1e-6 * self._rest.diagonal())
        return system, cho_factor(nearly, overwrite_a=True, check_finite=False)

    def _conjugate_gradients(self, right: Array, size: Array) -> Array:
        """All columns at once. `size` is each one's sum of squares, to judge convergence by."""
        N, weight = self._blocks[3], self._rest.diagonal()
        diagonal = weight - np.bincount(N.indices, N.data * self._shares.data, len(weight))
        jacobi = ((diagonal > 1e-10 * weight) / np.maximum(diagonal, 1e-10 * weight))[:, None]
        direct = len(right) <= DIRECT or "_direct" in vars(self)
        solution, direction = np.zeros_like(right), np.zeros_like(right)
        before: Any = np.inf
        for step in track(range(MAX_ITERATIONS), "Absorbing"):
            active = np.einsum("ij,ij,i->j", right, right, 1 / weight) > TOLERANCE**2 * size
            if not active.any():
                return solution
            if step == PATIENCE and not direct and len(right) <= DIRECT_IF_SLOW:
                direct, before = True, np.inf
            z = cho_solve(self._direct[1], right, check_finite=False) if direct else jacobi * right
            now = np.where(active, np.einsum("ij,ij->j", right, z), 1.0)
            direction = active * (z + now / before * direction)
            if direct:
                image = self._direct[0] @ direction
            else:
                image = self._rest @ direction - N.T @ (self._shares @ direction)
            curvature = np.einsum("ij,ij->j", direction, image)
            length = now / np.where(curvature > 0, curvature, np.inf)
            solution, right, before = solution + length * direction, right - length * image, now
        warn(
            f"Absorbing the effects did not converge in {MAX_ITERATIONS:,} iterations, so the fit "
            "may be off. Few rows connect their levels; absorb fewer effects, or coarser ones.",
            ConvergenceWarning,
        )
        return solution


def _survey(nlevels: int, rows: Rows) -> tuple[Any, tuple[Nesting, ...]]:
    """D'WD, and how the levels lie in each kind of cluster."""
    assert rows.effects is not None
    weighted = indicators(rows, nlevels)
    nesting = tuple(Nesting.of(rows.effects.T, nlevels, codes) for codes in rows.ways)
    return weighted @ weighted.sign().T, nesting
