"""The few moments that the true curve must meet, as linear functions of a broken line's slopes.

With t the instruments' standardised part of the first stage's fit, the instruments b are

    t,    tanh(t / 2)^2,    tanh(t / 2)^3,

each net of the controls, the effects and those before it. The moments are the mean of b (Y - h(X)).
Ranks of t would not do: within one judge, a leave-out index orders the rows by their own X.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pynpiv._errors import DataError
from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.dof import degrees_of_freedom_of_each
from pynpiv._inference.estimands import AverageStep, Estimand, Slope
from pynpiv._inference.estimate import critical_value
from pynpiv._instruments.linear import LinearModel
from pynpiv._instruments.plain import Plain
from pynpiv._linalg import independent_columns
from pynpiv._results.bounds.programme import WhitenedMoments
from pynpiv._results.bounds.shape import BrokenLine
from pynpiv._sample import Columns, Rows, Sample
from pynpiv._typing import Array

MOST_MOMENTS = 3
#: The first moment's share of alpha, so that under a line the interval is nearly that of 2SLS.
FIRST_SHARE = 0.8
#: A moment is left out if those before it leave a smaller share of its variance.
LEAST_LEFT = 1e-6


class Linearised(NamedTuple):
    """The sample as linear functions of the slopes."""

    moments: WhitenedMoments
    #: What multiplies the slopes in the mean of h, and in the average slope and the best line.
    of_mean: Array
    of_averages: Array
    dof: float


@dataclass(frozen=True, eq=False)
class _WithBends:
    """The outcome, a constant, the regressor, and the three functions of the instruments."""

    plain: Plain
    #: t is the instruments' coordinates times these, since those have mean zero.
    coefficients: Array

    @classmethod
    def of(cls, sample: Sample) -> "_WithBends":
        plain = Plain.of(sample)
        _, constant, X, W = plain.positions
        coefficients = np.ones(1)
        if len(W) > 1:
            model = LinearModel.of(sample, plain, plain.size)
            Z = model.beyond(W, constant)
            coefficients = (Z @ Z.T @ model.gram @ model.pick(X))[W, 0]
        rows = sample.subsample
        variance = np.average((plain.on_W(rows.W) @ coefficients) ** 2, weights=rows.weights)
        return cls(plain, coefficients / math.sqrt(variance))

    def __call__(self, rows: Rows) -> Array:
        columns = self.plain(rows).T
        t = self.coefficients @ columns[3:]
        bounded = np.tanh(t / 2)
        square = bounded * bounded
        return np.array([*columns[:3], t, square, square * bounded]).T


def linearised(sample: Sample, line: BrokenLine, count: int, alpha: float) -> Linearised:
    """At most `count` moments. The sample has the instruments that are to be used."""
    model = LinearModel.of(sample, _WithBends.of(sample), 3 + MOST_MOMENTS)
    y, constant, x = np.eye(len(model.gram))[:3]
    B = _orthonormal_in_turn(model, count)
    both = np.column_stack([B, constant])
    _, residual, _ = model.fit(y, np.column_stack([x, constant]), both[:, [0, -1]])
    if residual @ model.gram @ residual < 1e-14:
        raise DataError(
            f"{sample.outcome!r} is exactly a line in {sample.regressors[0].name!r}, so the "
            "moments have no noise from which to make an interval."
        )
    # As a regression on the instruments, the moments get the sample's correction for leverage.
    scores = model.fit(residual, both, both)[2].along(np.eye(B.shape[1]))
    centred = x - constant * (constant @ model.gram @ x)
    regressor = sample.regressors[0]
    slope = AverageStep(0, regressor) if regressor.values else Slope(0)
    work = partial(_sums, line, slope, model.columns, np.column_stack([B, centred]))
    covariance, dofs, sums = sample.together(
        partial(covariance_of, sample, scores),
        partial(degrees_of_freedom_of_each, sample, scores),
        partial(sample.total, work, "Moments", 4 * len(model.gram)),
    )
    of_moments, (of_line, of_mean, of_slope) = np.split(sums / sample.nobs, [B.shape[1]])
    of_outcome = sample.y_scale * B.T @ model.gram @ y
    moments = _whitened(of_outcome, of_moments, sample.y_scale**2 * covariance, dofs, alpha)
    return Linearised(moments, of_mean, np.array([of_slope, of_line / of_line.sum()]), dofs[0])


def _orthonormal_in_turn(model: LinearModel, count: int) -> Array:
    """The instruments b, as combinations of the model's columns."""
    positions = np.r_[1, 3 : 3 + count]
    gram = model.gram[np.ix_(positions, positions)]
    least = np.where(np.arange(len(gram)) < 2, 0.0, LEAST_LEFT * np.diag(gram))
    kept, root = independent_columns(gram, least)
    return (model.pick(positions[kept]) @ np.linalg.inv(root[np.ix_(kept, kept)]))[:, 1:]


def _sums(line: BrokenLine, slope: Estimand, columns: Columns, T: Array, rows: Rows) -> Array:
    """The weighted sums of h times each combination T of the columns, of h, and of its slope."""
    factors = np.vstack([T.T @ columns(rows).T, np.ones(len(rows))]) * rows.weights
    return np.vstack([line.sums_of_ramps(rows.X[:, 0], factors), line.sum_of(slope, rows)])


def _whitened(
    of_outcome: Array, of_slopes: Array, covariance: Array, dofs: Array, alpha: float
) -> WhitenedMoments:
    """By Cholesky's factor, so that the first moment stays that of 2SLS."""
    kept, root = independent_columns(covariance, LEAST_LEFT * np.diag(covariance))
    if 0 not in kept:
        raise DataError("The moment of 2SLS has no variance in these data, so nothing is bounded.")
    others = len(kept) - 1
    shares = [FIRST_SHARE, *[(1 - FIRST_SHARE) / others] * others] if others else [1.0]
    critical = [
        critical_value(share * alpha, dofs[k]) for share, k in zip(shares, kept, strict=True)
    ]
    whiten = partial(solve_triangular, root[np.ix_(kept, kept)], trans="T")
    return WhitenedMoments(whiten(of_outcome[kept]), whiten(of_slopes[kept]), np.array(critical))
