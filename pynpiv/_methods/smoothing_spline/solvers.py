"""The exact and the low-rank solver. Each gives the linear map from outcomes to coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from pynpiv._bases.curves import Expansion
from pynpiv._bases.local import LocalMatrix
from pynpiv._errors import IdentificationError, NPIVError
from pynpiv._inference.scores import Scores
from pynpiv._linalg import simultaneous_diagonal
from pynpiv._methods.smoothing_spline.natural import NaturalBasis
from pynpiv._methods.smoothing_spline.problem import Problem
from pynpiv._sample import Net, Rows, net, within
from pynpiv._typing import Array

KNOTS = 200
MAX_EXACT_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Smoother:
    """The splines' coefficients are S y, where S' = diag(w) sections @ G for y net of controls."""

    problem: Problem
    basis: NaturalBasis
    G: Array
    #: If so, the sections are the identity matrix.
    exact: bool

    @property
    def width(self) -> int:
        return max(self.G.shape[1], 1 if self.exact else self.problem.factor.width)

    def sections(self, rows: Rows) -> LocalMatrix:
        if self.exact:
            return LocalMatrix.indicators(rows.positions, len(self.G))
        return self.problem.factor.sections(self.problem.Z[rows.span])

    def apply(self, y: Array) -> Array:
        """The coefficients of the splines and then the controls."""
        rows, rest = self.problem.rows, net(self.problem.sample, y)

        def sums(part: Rows) -> Array:
            return self.sections(part).column_sums(part.weights * rest[part.span])

        c = rows.total(sums, "Fitting", self.width) @ self.G
        u = y - self.basis.matrix(rows.X) @ c
        return np.append(c, (rows.weights * u) @ rows.controls / len(y))

    @cached_property
    def S(self) -> Array:
        """The same map, from the weighted sums of y times the sections and the controls."""

        def sums(part: Rows) -> tuple[Array, Array]:
            C = part.weights[:, None] * part.controls / len(self.problem.y)
            return self.sections(part).cross_with(C), self.basis.matrix(part.X).cross_with(C)

        if not (count := self.problem.rows.controls.shape[1]):
            return self.G.T
        of_sections, of_splines = self.problem.rows.total(sums, "Fitting", self.width)
        top = np.hstack([self.G.T, -self.G.T @ of_sections])
        own = np.eye(count, top.shape[1], len(self.G)) / len(self.problem.y)
        return np.vstack([top, own - of_splines.T @ top])

    @cached_property
    def _effects(self) -> Array | None:
        def loadings(rows: Rows) -> Array:
            return self.sections(rows).beside(rows.controls) @ self.S.T

        return Net.of(self.problem.sample, loadings, self.width, controls=False).table

    def scores(self, u: Array) -> Scores:
        return Scores(
            self.S,
            lambda rows: self.sections(rows).beside(rows.controls),
            lambda rows: u[rows.span],
            lambda rows: self.basis.matrix(rows.X).beside(rows.controls),
            self.width,
            self._effects,
        )

    def fitted(self) -> tuple[Expansion, Array, Scores]:
        """The curve, the controls' coefficients, and the scores of both."""
        problem, J = self.problem, self.basis.size
        c = self.apply(problem.y)
        u = problem.y - self.basis.matrix(problem.rows.X).beside(problem.rows.controls) @ c
        scores = self.scores(within(problem.sample, u))
        return Expansion(self.basis, c[:J] + problem.sample.y_mean), c[J:], scores


def low_rank(problem: Problem, penalty: float) -> Smoother:
    """Solve (Psi' Omega Psi + lambda R) c = Psi' Omega y on a few hundred B-splines."""
    basis = NaturalBasis.on(problem.rows.X[:, 0], KNOTS)
    T, R = problem.transform(basis)
    M = problem.moments(basis, T, [problem.rows.positions])[0, :, :-1]
    require_identified(M, R)
    U = simultaneous_diagonal(M.T @ M, penalty * R)[1]
    G = np.sqrt(problem.height) * (problem.factor.transform @ (M @ (U @ (T @ U).T)))
    return Smoother(problem, basis, G, exact=False)


def exact(problem: Problem, penalty: float) -> Smoother:
    """Solve (Omega E + lambda I) delta + Omega T a = Omega y, with T' delta = 0."""
    rows, n = problem.rows, len(problem.y)
    if n > MAX_EXACT_ROWS:
        raise NPIVError(
            f'solver="exact" needs n-by-n matrices, and is limited to {MAX_EXACT_ROWS:,} rows. '
            f'Use solver="low-rank" for these {n:,}.'
        )
    centre, scale = rows.X[:, 0].mean(), problem.x_scale
    x = (rows.X[:, 0] - centre) / scale
    T, Omega, w = np.column_stack([np.ones(n), x]), problem.omega(), rows.weights[:, None]
    for _ in range(2):  # on both sides, since the criterion sees r net of the controls
        Omega = (w * net(problem.sample, Omega / w)).T
    require_identified(Omega @ T, np.zeros((2, 2)))
    # Dividing by the height of the kernel balances the blocks of the system.
    Omega /= n * problem.height
    E = np.abs(x[:, None] - x) ** 3 / 12
    system = np.block([[Omega @ E, Omega @ T], [T.T, np.zeros((2, 2))]])
    system[np.arange(n), np.arange(n)] += penalty / (n * problem.height)
    right = np.vstack([Omega, np.zeros((2, n))]) / rows.weights
    delta, a = np.split(lu_solve(lu_factor(system, overwrite_a=True), right), [n])

    basis = NaturalBasis.on(rows.X[:, 0])
    t = (basis.knots - centre) / scale
    gap = t[:, None] - x
    value = np.abs(gap) ** 3 / 12 @ delta + a[0] + t[:, None] * a[1]
    slope = (gap * np.abs(gap) / 4 @ delta + a[1]) / scale
    curvature = np.abs(gap) / 2 @ delta / scale**2
    return Smoother(problem, basis, basis.from_taylor(value, slope, curvature).T, exact=True)


def require_identified(M: Array, R: Array) -> None:
    """The penalty settles everything but the line; the moments must do that."""
    free = M[:, np.diag(R) == 0]
    singular = np.linalg.svd(free, compute_uv=False)
    if len(singular) < free.shape[1] or singular[-1] < 1e-10 * singular[0]:
        raise IdentificationError(
            "The instruments do not determine even the slope of h apart from the controls. Add "
            "an instrument that moves the regressor."
        )
