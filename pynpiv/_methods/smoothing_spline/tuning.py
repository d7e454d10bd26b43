"""Chooses the penalty by cross-validation: repeated, or on one split as in the paper."""

from dataclasses import field
from functools import partial

import numpy as np

from pynpiv._linalg import ridge_path
from pynpiv._methods.smoothing_spline.natural import NaturalBasis
from pynpiv._methods.smoothing_spline.problem import SmoothingProblem
from pynpiv._sample import Net, Rows, gram_of
from pynpiv._storage.records import record
from pynpiv._tuning.cross_validation import GROUPS, CrossValidated, PenaltyPath, cross_validate
from pynpiv._tuning.folds import Groups
from pynpiv._typing import Array

#: Fits on the path have far fewer degrees of freedom than this many knots allow.
KNOTS = 50
#: The sum of Omega for one normal instrument and the Laplace kernel, for which the grid is set.
USUAL_MASS = 0.3
#: The smallest penalty tried at n = 200 if all that a line leaves unexplained is noise.
FLOOR = 3e-5
#: The penalties among which the published estimator chooses.
FIXED_GRID = np.logspace(-5, 0, 21)


def penalty_path(problem: SmoothingProblem, rng: np.random.Generator) -> PenaltyPath:
    basis = problem.basis(KNOTS)
    groups = Groups.drawn(problem.sample, GROUPS, rng)
    T, penalised = problem.transform(basis)
    moments, weights = problem.moments(basis, problem.tuning_factor, groups)
    M = (np.ones(groups.size) @ moments) @ T
    penalties = _grid(problem, basis, T[:-1, :-1], penalised, M.T @ M)
    shares = weights / problem.sample.nobs
    return cross_validate(moments, shares, penalised, penalties, rng, transform=T)


def path_of_one_split(problem: SmoothingProblem, rng: np.random.Generator) -> PenaltyPath:
    """The criterion of Beyhum, Lapenta and Lavergne, for one random split into two folds."""
    basis = problem.basis(KNOTS)
    T, penalised = problem.transform(basis)
    halves = Groups.drawn(problem.sample, 2, rng)
    moments, weights = problem.moments(basis, problem.tuning_factor, halves)
    shares = weights / problem.sample.nobs
    return cross_validate(moments, shares, penalised, FIXED_GRID, rng, transform=T, repeats=1)


def chosen_penalty(path: PenaltyPath) -> float:
    """The minimiser of the mean criterion, or the lower quartile of the splits' own if less.

    With a weak instrument the criterion is flat on its smooth side, and its mean oversmooths.
    """
    best = path.penalties[int(path.mean.argmin())]
    return float(min(best, np.quantile(path.own_choices, 0.25, method="lower")))


def _grid(
    problem: SmoothingProblem, basis: NaturalBasis, T: Array, penalised: Array, gram: Array
) -> Array:
    """Four steps a decade, from a floor up to 1.

    The criterion hardly sees overfitting, so the floor is what prevents it. Like the best
    penalty, it falls with the noise, and as n grows.
    """
    sample = problem.sample
    outcome = problem.outcome
    mass = float(gram[0, 0]) / USUAL_MASS
    floor = FLOOR * min(200 / sample.nobs, 1)
    pilots = T @ ridge_path(gram, penalised, mass * np.array([floor, 1e3]))

    def residuals(rows: Rows) -> Array:
        return outcome(rows) - basis.matrix(rows.X) @ pilots

    work = partial(gram_of, Net.of(sample, residuals, 2))
    rough, straight = np.diag(sample.total(work, "Fitting"))
    floor *= np.clip(rough / max(straight, np.finfo(float).tiny), 1e-3, 1)
    return mass * 10 ** np.arange(np.log10(floor), 0.1, 0.25)


@record("SmoothingTuning")
class SmoothingTuning(CrossValidated):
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
