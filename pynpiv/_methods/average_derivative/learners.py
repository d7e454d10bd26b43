"""One interface for fitting h with splines or with networks."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pynpiv._bases.curves import Curve, Expansion, NeuralCurve, in_units
from pynpiv._bases.network import Network
from pynpiv._bases.pairwise import Pairwise
from pynpiv._methods.average_derivative.problem import Criterion, Problem
from pynpiv._methods.average_derivative.tuning import NeuralSieve
from pynpiv._typing import Array, Derivative


class Fitted(Protocol):
    def residuals(self, problem: Problem) -> Array: ...

    def slopes(self, problem: Problem) -> Array:
        """d_i = a(X_i) times the derivative."""

    def refit(self, criterion: Criterion, multipliers: Array | None = None) -> "Fitted":
        """Minimise the criterion, with u times any multipliers, starting from this fit."""

    def in_units(self, basis: Pairwise, centre: float, scale: float) -> tuple[Curve, Array]:
        """The curve and the controls' coefficients, for the outcome as it was given."""


@dataclass(frozen=True, eq=False)
class SplineFit:
    coefficients: Array

    def residuals(self, problem: Problem) -> Array:
        return problem.y - problem.nu @ self.coefficients

    def slopes(self, problem: Problem) -> Array:
        return problem.dnu @ self.coefficients

    def refit(self, criterion: Criterion, multipliers: Array | None = None) -> "SplineFit":
        return SplineFit(criterion.spline_fit(multipliers))

    def in_units(self, basis: Pairwise, centre: float, scale: float) -> tuple[Curve, Array]:
        c = in_units(self.coefficients, centre, scale)
        return Expansion(basis, c[: basis.size]), c[basis.size :]


@dataclass(frozen=True, eq=False)
class NeuralFit:
    sieve: NeuralSieve
    derivative: Derivative
    curve: NeuralCurve
    controls: Array
    #: The loss at each step of the fits that led here, and whether all of them settled.
    losses: tuple[tuple[float, ...], ...] = ()
    settled: bool = True

    @classmethod
    def untrained(
        cls,
        sieve: NeuralSieve,
        derivative: Derivative,
        basis: Pairwise,
        groups: list[list[int]],
        ncontrols: int,
        rng: np.random.Generator,
    ) -> "NeuralFit":
        inputs = [np.flatnonzero(np.isin(basis.coordinates.column, group)) for group in groups]
        networks = tuple(Network.random(i, sieve.hidden, 1, sieve.activation, rng) for i in inputs)
        curve = NeuralCurve(basis.coordinates, networks, 1.0, basis, np.zeros(basis.size))
        return cls(sieve, derivative, curve, np.zeros(ncontrols))

    def residuals(self, problem: Problem) -> Array:
        return problem.y - self.curve.values(problem.X) - self._controls(problem) @ self.controls

    def slopes(self, problem: Problem) -> Array:
        return problem.a * self.curve.values(problem.X, self.derivative)

    def refit(self, criterion: Criterion, multipliers: Array | None = None) -> "NeuralFit":
        from pynpiv._methods.average_derivative.torch_training import train

        problem, curve = criterion.problem, self.curve
        features = np.hstack([curve.basis.matrix(problem.X).toarray(), self._controls(problem)])
        Z = curve.coordinates(problem.X)
        result = train(curve.networks, Z, features, criterion, multipliers, self.sieve)
        own, controls = np.split(result.coefficients, [curve.basis.size])
        return replace(
            self,
            curve=replace(curve, networks=result.networks, coefficients=own),
            controls=controls,
            losses=(*self.losses, result.losses),
            settled=self.settled and result.settled,
        )

    def in_units(self, basis: Pairwise, centre: float, scale: float) -> tuple[Curve, Array]:
        own = in_units(self.curve.coefficients, centre, scale)
        return replace(self.curve, scale=scale, coefficients=own), scale * self.controls

    def _controls(self, problem: Problem) -> Array:
        return problem.nu[:, problem.nu.shape[1] - len(self.controls) :]
