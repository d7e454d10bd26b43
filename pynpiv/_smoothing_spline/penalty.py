"""Chooses the penalty by repeated cross-validation."""

import numpy as np

from pynpiv._inference.cross_validation import GROUPS, PenaltyPath, cross_validate
from pynpiv._inference.folds import folds
from pynpiv._smoothing_spline.natural import NaturalBasis
from pynpiv._smoothing_spline.problem import Problem
from pynpiv._typing import Array

#: Fits on the path have far fewer degrees of freedom than this many knots allow.
KNOTS = 50
#: The sum of Omega for one normal instrument and the Laplace kernel, for which the grid is set.
USUAL_MASS = 0.3


def penalty_grid(n: int, mass: float) -> Array:
    """Four steps a decade up to 1, from 1e-5 at n = 200 and from less as n grows."""
    floor = np.log10(1e-5 * min(200 / n, 1))
    return 10 ** np.arange(floor, 0.1, 0.25) * (mass / USUAL_MASS)


def penalty_path(problem: Problem, rng: np.random.Generator) -> PenaltyPath:
    rows = problem.rows
    basis = NaturalBasis.on(rows.X[:, 0], KNOTS)
    T, R = problem.transform(basis)
    group = folds(rows, GROUPS, rng)
    members = [np.flatnonzero(group == g) for g in range(group.max() + 1)]
    moments = np.array([problem.moments(basis, T, own) for own in members])
    shares = np.bincount(group, rows.weights) / len(rows)
    mass = float((moments[:, :, 0].sum(axis=0) ** 2).sum())
    return cross_validate(moments, shares, R, penalty_grid(len(rows), mass), rng)


def chosen_penalty(path: PenaltyPath) -> float:
    """The minimiser of the mean criterion, or the lower quartile of the splits' own if less.

    With a weak instrument the criterion is flat on its smooth side, and its mean oversmooths.
    """
    best = path.penalties[int(path.mean.argmin())]
    return float(min(best, np.quantile(path.own_choices, 0.25, method="lower")))
