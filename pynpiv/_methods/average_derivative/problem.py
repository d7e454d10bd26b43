"""The minimum-distance problem on some rows, with the spline fit that solves it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from pynpiv._linalg import orthonormal, pseudo_inverse
from pynpiv._typing import Array


@dataclass(frozen=True, eq=False)
class AverageProblem:
    """Arrays with one row for each observation. All means are weighted by `w`."""

    X: Array
    #: The instruments and controls, standardised.
    W: Array
    #: The outcome, standardised.
    y: Array
    w: Array
    #: The weight function a(X).
    a: Array
    #: The spline basis and then the controls, and its a-weighted derivative.
    nu: Array
    dnu: Array
    #: A constant, the regressors and the controls: what shrinkage leaves alone.
    linear: Array
    instruments: Array
    shrinkage: float
    #: Takes out any absorbed effects, as it has from the outcome and the bases.
    within: Callable[[Array], Array]

    def __getitem__(self, rows: Array) -> "AverageProblem":
        arrays = {k: v[rows] for k, v in vars(self).items() if k in _PER_ROW}
        return replace(self, **arrays | {"w": self.w[rows] / self.w[rows].mean()})

    @property
    def n(self) -> int:
        return len(self.y)

    def mean(self, values: Array) -> Array:
        return self.w @ values / self.n

    @cached_property
    def Q(self) -> Array:
        """The projection on the instruments is P v = Q mean(Q v)."""
        return orthonormal(self.instruments, self.w)

    @cached_property
    def L(self) -> Array:
        return orthonormal(self.linear, self.w)

    def moments(self, values: Array) -> Array:
        return self.Q.T @ (self.w * values.T).T / self.n

    def project(self, values: Array) -> Array:
        return self.Q @ self.moments(values)

    @cached_property
    def N(self) -> Array:
        """P nu, in the coordinates of Q."""
        return self.moments(self.nu)

    @cached_property
    def gram(self) -> Array:
        return (self.nu.T * self.w) @ self.nu / self.n

    @cached_property
    def penalty(self) -> Array:
        """c' penalty c is shrinkage / n times the mean square of the nonlinear part of nu c."""
        straight = (self.L.T * self.w) @ self.nu / self.n
        return self.shrinkage / self.n * (self.gram - straight.T @ straight)


_PER_ROW = ("X", "W", "y", "w", "a", "nu", "dnu", "linear", "instruments")


@dataclass(frozen=True, eq=False)
class Criterion:
    """mean((P u)^2 / Sigma) = g' `weight` g, with g the moments of u, plus the penalty."""

    problem: AverageProblem
    #: Sigma scaled to mean one, so that the penalty has no units. All ones for ISMD.
    Sigma: Array

    @cached_property
    def weight(self) -> Array:
        p = self.problem
        return (p.Q.T * (p.w / self.Sigma)) @ p.Q / p.n

    def inverse(self, N: Array) -> Array:
        return pseudo_inverse(N.T @ self.weight @ N + self.problem.penalty, 1e-12)

    @cached_property
    def S(self) -> Array:
        """The spline coefficients are S times the moments of y."""
        return self.inverse(self.problem.N) @ self.problem.N.T @ self.weight

    def spline_fit(self, multipliers: Array | None = None) -> Array:
        p = self.problem
        if multipliers is None:
            return self.S @ p.moments(p.y)
        weighted = p.Q.T * (p.w * multipliers / p.n)
        N = weighted @ p.nu
        return self.inverse(N) @ (N.T @ self.weight @ (weighted @ p.y))

    def riesz(self, gradient: Array) -> Array:
        """The function of W that, times u, gives the influence of a functional of h."""
        p = self.problem
        # The criterion weighs P u, so this is P r*. r* itself is wrong where Sigma varies with
        # something that the instruments' basis does not span, such as a control.
        return p.Q @ (gradient @ self.S)

    def unprojected_riesz(self, gradient: Array) -> Array:
        """r* itself, which the paper's efficient score takes."""
        p = self.problem
        return p.Q @ (p.N @ (self.inverse(p.N) @ gradient)) / self.Sigma
