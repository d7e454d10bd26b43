"""The exact and the low-rank solver. Each gives the linear map from outcomes to coefficients."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from pynpiv._bases.local import LocalMatrix
from pynpiv._errors import IdentificationError, NPIVError
from pynpiv._inference.scores import Scores
from pynpiv._linalg import simultaneous_diagonal
from pynpiv._methods.smoothing_spline.natural import NaturalBasis
from pynpiv._methods.smoothing_spline.problem import Problem
from pynpiv._sample import Rows
from pynpiv._typing import Array

KNOTS = 200
MAX_EXACT_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Smoother:
    """The coefficients of the splines and controls are S y, where S' = diag(w) sections @ G."""

    problem: Problem
    basis: NaturalBasis
    G: Array
    #: If so, the sections are the identity matrix.
    exact: bool

    def sections(self, rows: Rows) -> LocalMatrix:
        if self.exact:
            return LocalMatrix.indicators(rows.first + np.arange(len(rows)), len(self.G))
        return self.problem.factor.sections(self.problem.Z[rows.span])

    def scores(self, u: Array) -> Scores:
        width = max(self.G.shape[1], 1 if self.exact else self.problem.factor.width)
        return Scores(self.G.T, lambda rows: (self.sections(rows), u[rows.span]), width)

    def apply(self, y: Array) -> Array:
        def sums(rows: Rows) -> Array:
            return self.sections(rows).column_sums(rows.weights * y[rows.span])

        return self.problem.rows.total(sums, "Fitting", self.scores(y).width) @ self.G


def low_rank(problem: Problem, penalty: float) -> Smoother:
    """Solve (Psi' Omega Psi + lambda R) c = Psi' Omega y on a few hundred B-splines."""
    basis = NaturalBasis.on(problem.rows.X[:, 0], KNOTS)
    T, R = problem.transform(basis)
    M = problem.moments(basis, T)[:, :-1]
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
    T, Omega = np.column_stack([np.ones(n), x, rows.controls]), problem.omega()
    require_identified(Omega @ T, np.zeros((T.shape[1], T.shape[1])))
    # Dividing by the height of the kernel balances the blocks of the system.
    Omega /= n * problem.height
    system = np.block(
        [
            [Omega @ (np.abs(x[:, None] - x) ** 3 / 12), Omega @ T],
            # Controls are unpenalised, so their columns of T bind delta as the line's do.
            [T.T, np.zeros((T.shape[1], T.shape[1]))],
        ]
    )
    system[np.arange(n), np.arange(n)] += penalty / (n * problem.height)
    right = np.vstack([Omega, np.zeros((T.shape[1], n))]) / rows.weights
    delta, a = np.split(lu_solve(lu_factor(system, overwrite_a=True), right), [n])

    basis = NaturalBasis.on(rows.X[:, 0])
    t = (basis.knots - centre) / scale
    gap = t[:, None] - x
    value = np.abs(gap) ** 3 / 12 @ delta + a[0] + t[:, None] * a[1]
    slope = (gap * np.abs(gap) / 4 @ delta + a[1]) / scale
    curvature = np.abs(gap) / 2 @ delta / scale**2
    return Smoother(
        problem, basis, np.vstack([basis.from_taylor(value, slope, curvature), a[2:]]).T, True
    )


def require_identified(M: Array, R: Array) -> None:
    """The penalty settles everything but the line and the controls; the moments must do that."""
    free = M[:, np.diag(R) == 0]
    singular = np.linalg.svd(free, compute_uv=False)
    if len(singular) < free.shape[1] or singular[-1] < 1e-10 * singular[0]:
        raise IdentificationError(
            "The instruments do not determine even the slope of h apart from the controls. Add "
            "an instrument that moves the regressor."
        )
