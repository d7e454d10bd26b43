"""Chooses the penalty by repeated cross-validation."""

from dataclasses import field

import numpy as np

from pynpiv._methods.smoothing_spline.natural import NaturalBasis
from pynpiv._methods.smoothing_spline.problem import Problem
from pynpiv._sample import net
from pynpiv._storage.records import record
from pynpiv._tuning.cross_validation import (
    GROUPS,
    Penalised,
    PenaltyPath,
    cross_validate,
    ridge_path,
)
from pynpiv._tuning.folds import folds
from pynpiv._typing import Array

#: Fits on the path have far fewer degrees of freedom than this many knots allow.
KNOTS = 50
#: The sum of Omega for one normal instrument and the Laplace kernel, for which the grid is set.
USUAL_MASS = 0.3
#: The smallest penalty tried at n = 200 if all that a line leaves unexplained is noise.
FLOOR = 3e-5


def penalty_path(problem: Problem, rng: np.random.Generator) -> PenaltyPath:
    rows = problem.rows
    basis = NaturalBasis.on(rows.X[:, 0], KNOTS)
    T, R = problem.transform(basis)
    group = folds(rows, GROUPS, rng)
    members = [np.flatnonzero(group == g) for g in range(group.max() + 1)]
    moments = problem.moments(basis, T, members)
    shares = np.bincount(group, rows.weights) / len(rows)
    penalties = _grid(problem, basis, T, R, moments.sum(axis=0))
    return cross_validate(moments, shares, R, penalties, rng)


def chosen_penalty(path: PenaltyPath) -> float:
    """The minimiser of the mean criterion, or the lower quartile of the splits' own if less.

    With a weak instrument the criterion is flat on its smooth side, and its mean oversmooths.
    """
    best = path.penalties[int(path.mean.argmin())]
    return float(min(best, np.quantile(path.own_choices, 0.25, method="lower")))


def _grid(problem: Problem, basis: NaturalBasis, T: Array, R: Array, moments: Array) -> Array:
    """Four steps a decade, from a floor up to 1.

    The criterion hardly sees overfitting, so the floor is what prevents it. Like the best
    penalty, it falls with the noise, and as n grows.
    """
    rows = problem.rows
    mass = float(moments[:, 0] @ moments[:, 0]) / USUAL_MASS
    floor = FLOOR * min(200 / len(rows), 1)
    pilots = T @ ridge_path(moments[:, :-1], moments[:, -1], R, mass * np.array([floor, 1e3]))
    residuals = net(problem.sample, problem.y[:, None] - basis.matrix(rows.X) @ pilots)
    rough, straight = rows.weights @ residuals**2
    floor *= np.clip(rough / max(straight, np.finfo(float).tiny), 1e-3, 1)
    return mass * 10 ** np.arange(np.log10(floor), 0.1, 0.25)


@record("SmoothingTuning")
class SmoothingTuning(Penalised):
    """The `tuning` of a `smoothing_spline_iv` fit.

    Attributes
    ----------
    penalty : float
        The weight of the roughness penalty, for a standardised regressor.
    kernel, solver : str
        The kernel, and the solver that was used.
    reweighting : float
        1 - mean(sqrt(n p)), how far a monotone fit had to move the weights; 0 if not at all.
    """

    penalty: float
    kernel: str
    solver: str
    reweighting: float
    _path: PenaltyPath | None = field(repr=False)
