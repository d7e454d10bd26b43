"""The exact and the low-rank solver. Each gives the linear map from outcomes to coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from pynpiv._bases.curves import Expansion
from pynpiv._bases.local import LocalMatrix
from pynpiv._errors import IdentificationError, NPIVError
from pynpiv._inference.scores import Scores
from pynpiv._linalg import scaled_inverse_root
from pynpiv._methods.smoothing_spline.natural import NaturalBasis
from pynpiv._methods.smoothing_spline.problem import SmoothingProblem
from pynpiv._sample import Columns, Net, Rows, net
from pynpiv._tuning.folds import Groups
from pynpiv._typing import Array

KNOTS = 200
MAX_EXACT_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Smoother:
    """The splines' coefficients are S y, where S' = diag(w) sections @ G for y net of controls.

    Controls inside the kernel are not taken out of y. G then has a column for each of them too.
    """

    problem: SmoothingProblem
    basis: NaturalBasis
    G: Array
    #: Whether it is the exact solver's, whose sections are the identity matrix.
    exact: bool

    @property
    def width(self) -> int:
        return max(self.G.shape[1], 1 if self.exact else self.problem.factor.width)

    @property
    def sections(self) -> Callable[[Rows], LocalMatrix]:
        count = len(self.G)
        if self.exact:
            return lambda rows: LocalMatrix.indicators(rows.positions, count)
        return self.problem.sections

    def apply(self, outcome: Columns) -> Array:
        """The coefficients of the splines and then the controls."""
        sample = self.problem.sample
        features = partial(_with_controls, self.sections)
        rest = Net.of(sample, outcome, 1, controls=False)

        def sums(rows: Rows) -> Array:
            return features(rows).column_sums(rows.weighted(rest(rows)[:, 0]))

        return self.S @ sample.total(sums, "Fitting", self.width)

    @cached_property
    def S(self) -> Array:
        """The map from the weighted sums of y times the sections and controls to coefficients."""
        sample = self.problem.sample
        sections = self.sections
        basis = self.basis
        n = sample.nobs

        def sums(rows: Rows) -> tuple[Array, Array]:
            C = rows.weights[:, None] * rows.controls / n
            return sections(rows).cross_with(C), basis.matrix(rows.X).cross_with(C)

        if not (count := len(sample.control_names)):
            return self.G.T
        if self.problem.ninside:
            return np.pad(self.G.T, ((0, 0), (0, count)))
        of_sections, of_splines = sample.total(sums, "Fitting", self.width)
        top = np.hstack([self.G.T, -self.G.T @ of_sections])
        return np.vstack([top, np.eye(count, top.shape[1], len(self.G)) / n - of_splines.T @ top])

    @cached_property
    def _effects(self) -> Array | None:
        features = partial(_with_controls, self.sections)
        S = self.S
        loadings = Net.of(self.problem.sample, lambda r: features(r) @ S.T, self.width, False)
        return loadings.table

    def scores(self, u: Columns) -> Scores:
        basis = self.basis
        B, Psi = (partial(_with_controls, f) for f in (self.sections, lambda r: basis.matrix(r.X)))
        return Scores(self.S, B, lambda rows: u(rows)[:, 0], Psi, self.width, self._effects)

    def fitted(self) -> tuple[Expansion, Array, Scores]:
        """The curve, the controls' coefficients, and the scores of both."""
        sample = self.problem.sample
        outcome = self.problem.outcome
        basis = self.basis
        c = self.apply(outcome)
        J = basis.size

        def residuals(rows: Rows) -> Array:
            return outcome(rows) - (basis.matrix(rows.X).beside(rows.controls) @ c)[:, None]

        scores = self.scores(Net.of(sample, residuals, 1, controls=False))
        return Expansion(basis, c[:J] + sample.y_mean), c[J:], scores


def _with_controls(matrix: Callable[[Rows], LocalMatrix], rows: Rows) -> LocalMatrix:
    return matrix(rows).beside(rows.controls)


def low_rank(problem: SmoothingProblem, penalty: float) -> Smoother:
    """Solve (Psi' Omega Psi + lambda R) c = Psi' Omega y on some B-splines."""
    basis = problem.basis(KNOTS)
    whole = Groups(1, lambda rows: np.zeros(len(rows), np.intp))
    both, penalised = problem.transform(basis)
    T = both[:-1, :-1]
    M = problem.moments(basis, problem.factor, whole)[0][:, 0, :-1] @ T
    require_identified(M[:, penalised == 0])
    root = scaled_inverse_root(M.T @ M + penalty * np.diag(penalised))
    inverse = np.sqrt(problem.height) * root @ (T @ root).T
    return Smoother(problem, basis, problem.factor.transform @ M @ inverse, exact=False)


def exact(problem: SmoothingProblem, penalty: float) -> Smoother:
    """Solve (Omega E + lambda I) delta + Omega T a = Omega y, with T' delta = 0."""
    rows = problem.rows
    n = len(problem.rows)
    if n > MAX_EXACT_ROWS:
        raise NPIVError(
            f'solver="exact" needs n-by-n matrices, and is limited to {MAX_EXACT_ROWS:,} rows. '
            f'Use solver="low-rank" for these {n:,}.'
        )
    centre = rows.X[:, 0].mean()
    scale = problem.x_scale
    x = (rows.X[:, 0] - centre) / scale
    T = np.column_stack([np.ones(n), x, rows.controls[:, : problem.ninside]])
    free = T.shape[1]
    Omega = problem.omega()
    w = rows.weights[:, None]
    for _ in range(2):  # on both sides, since the criterion sees r net of the controls
        Omega = (w * net(problem.sample, Omega / w, controls=not problem.ninside)).T
    require_identified(Omega @ T)
    # Dividing by the height of the kernel balances the blocks of the system.
    Omega /= n * problem.height
    E = np.abs(x[:, None] - x) ** 3 / 12
    system = np.block([[Omega @ E, Omega @ T], [T.T, np.zeros((free, free))]])
    system[np.arange(n), np.arange(n)] += penalty / (n * problem.height)
    right = np.vstack([Omega, np.zeros((free, n))]) / rows.weights
    delta, a = np.split(lu_solve(lu_factor(system, overwrite_a=True), right), [n])

    basis = NaturalBasis.on(rows.X[:, 0])
    t = (basis.knots - centre) / scale
    gap = t[:, None] - x
    value = np.abs(gap) ** 3 / 12 @ delta + a[0] + t[:, None] * a[1]
    slope = (gap * np.abs(gap) / 4 @ delta + a[1]) / scale
    curvature = np.abs(gap) / 2 @ delta / scale**2
    G = np.vstack([basis.from_taylor(value, slope, curvature), a[2:]]).T
    return Smoother(problem, basis, G, exact=True)


def require_identified(free: Array) -> None:
    """The penalty settles everything but the line; the moments must do that."""
    singular = np.linalg.svd(free, compute_uv=False)
    if len(singular) < free.shape[1] or singular[-1] < 1e-10 * singular[0]:
        raise IdentificationError(
            "The instruments do not determine even the slope of h apart from the controls. Add "
            "an instrument that moves the regressor."
        )
