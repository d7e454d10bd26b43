"""One interface for fitting h with splines or with networks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pynpiv._bases.curves import Curve, Expansion, NeuralCurve, in_units
from pynpiv._bases.network import Network
from pynpiv._bases.pairwise import Pairwise
from pynpiv._methods.average_derivative.problem import AverageProblem, Criterion
from pynpiv._methods.average_derivative.tuning import NeuralSieve, SplineSieve
from pynpiv._sample import Sample
from pynpiv._typing import Array, Derivative


@dataclass(frozen=True, eq=False)
class SplineFit:
    coefficients: Array

    def residuals(self, problem: AverageProblem) -> Array:
        return problem.y - problem.nu @ self.coefficients

    def slopes(self, problem: AverageProblem) -> Array:
        """d_i = a(X_i) times the derivative."""
        return problem.dnu @ self.coefficients

    def refit(self, criterion: Criterion, multipliers: Array | None = None) -> "SplineFit":
        """Minimise the criterion, with u times any multipliers."""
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
    #: Whether it is trained as in the paper.
    is_published: bool
    #: The loss at each step of the fits that led here, and whether all of them settled.
    losses: tuple[tuple[float, ...], ...] = ()
    settled: bool = True

    def residuals(self, problem: AverageProblem) -> Array:
        h = problem.within(self.curve.values(problem.X))
        return problem.y - h - self._controls(problem) @ self.controls

    def slopes(self, problem: AverageProblem) -> Array:
        return problem.a * self.curve.values(problem.X, self.derivative)

    def refit(self, criterion: Criterion, multipliers: Array | None = None) -> "NeuralFit":
        from pynpiv._methods.average_derivative.torch_training import train

        problem = criterion.problem
        curve = self.curve
        features = np.hstack([curve.basis.matrix(problem.X).toarray(), self._controls(problem)])
        Z = curve.coordinates(problem.X)
        result = train(
            curve.networks, Z, features, criterion, multipliers, self.sieve, self.is_published
        )
        of_curve, controls = np.split(result.coefficients, [curve.basis.size])
        curve = replace(curve, networks=result.networks, coefficients=of_curve)
        losses = (*self.losses, result.losses)
        settled = self.settled and result.settled
        return replace(self, curve=curve, controls=controls, losses=losses, settled=settled)

    def in_units(self, basis: Pairwise, centre: float, scale: float) -> tuple[Curve, Array]:
        of_linear_part = in_units(self.curve.coefficients, centre, scale)
        return replace(self.curve, scale=scale, coefficients=of_linear_part), scale * self.controls

    def _controls(self, problem: AverageProblem) -> Array:
        return problem.nu[:, problem.nu.shape[1] - len(self.controls) :]


Fitted = SplineFit | NeuralFit


def untrained(
    sample: Sample,
    sieve: Any,
    derivative: Derivative,
    groups: list[list[int]],
    is_published: bool,
    rng: Any,
) -> Fitted:
    if isinstance(sieve, SplineSieve):
        return SplineFit(np.empty(0))
    scalars = [group[0] for group in groups if len(group) == 1 and sieve.scalar == "spline"]
    shared = {i for i, _ in sample.exogenous if sieve.exogenous_splines}
    exogenous = [shared.intersection(group) for group in groups]
    curved = set(scalars).union(*exogenous)
    usual = SplineSieve()
    basis = Pairwise.of(sample, "X", usual.degree, usual.knots, curved, exogenous)
    owner = basis.coordinates.column
    inputs = [np.flatnonzero(np.isin(owner, group)) for group in groups if group[0] not in scalars]
    if is_published:  # no line stands beside a network
        straight = [k for k in basis.straight if not any(k in read for read in inputs)]
        basis = replace(basis, straight=np.array(straight, np.intp))
    networks = tuple(Network.random(i, sieve.hidden, 1, sieve.activation, rng) for i in inputs)
    curve = NeuralCurve(basis.coordinates, networks, 1.0, basis, np.zeros(basis.size))
    return NeuralFit(sieve, derivative, curve, np.zeros(len(sample.control_names)), is_published)
