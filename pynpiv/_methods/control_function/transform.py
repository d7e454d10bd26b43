"""The increasing transform t under which the first stage's residual is about standard normal.

If t(X) less its regression on the instruments and controls is standard normal, the mean log
likelihood of t's coefficients a is

    mean(log t'(X)) - a'Qa / 2,

where Q is the covariance of the residuals of t's columns. Rows at a mass point have no density, so
they are left out of the first term.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from pynpiv._bases.spline import Spline, mixed_breaks
from pynpiv._bases.wiggles import SLOPE
from pynpiv._frames.rounding import are_one
from pynpiv._linalg import scaled_inverse_root
from pynpiv._methods.control_function.mass_points import mass_points
from pynpiv._sample import Rows, Sample, Variable
from pynpiv._sample.variables import FEW_VALUES
from pynpiv._typing import Array, Derivative

DEGREE = 3
SEGMENTS = 6
#: The mean of log t' is taken over so many bins of the regressor.
BINS = 200


@dataclass(frozen=True, eq=False)
class Transform:
    """The columns of which t is a combination."""

    #: The endogenous regressor's position.
    column: int
    spline: Spline
    #: For a discrete regressor, its values and their normal scores, in which t is a line.
    latent: tuple[Array, Array] | None
    mass_points: Array
    #: Hat functions, which share each row between the two nearest edges of the bins.
    bins: Spline

    @classmethod
    def of(cls, sample: Sample) -> "Transform":
        (item,) = sample.endogenous
        column = sample.regressors.index(item)
        x = sample.subsample_of("X")[:, column]
        has_few_values = item.distinct is not None and item.distinct <= FEW_VALUES
        degree, segments = (1, 1) if has_few_values else (DEGREE, SEGMENTS)
        spline = Spline.on(0, degree, mixed_breaks(x, segments))
        heaps = mass_points(sample.subsample, column)
        latent = _latent_scores(item, heaps) if item.values else None
        return cls(column, spline, latent, heaps, Spline.on(column, 1, mixed_breaks(x, BINS)))

    @property
    def is_identity(self) -> bool:
        return self.spline.degree == 1 and self.latent is None

    def __call__(self, x: Array, derivative: Derivative | None = None) -> Array:
        x = x if self.latent is None else np.interp(x, *self.latent)
        return self.spline.matrix(x[:, None], derivative).toarray()[:, 1:]

    def at_mass_points(self, rows: Rows) -> Array:
        """An indicator for each mass point."""
        ends = self.spline.low, self.spline.low + self.spline.span
        return 1.0 * are_one(rows.X[:, [self.column]], self.mass_points, *ends)

    def shares(self, sample: Sample) -> Array:
        """The share of the weight at each edge of the bins, without the mass points."""
        return sample.total(partial(_binned, self), "First stage") / sample.nobs

    def likeliest(self, Q: Array, shares: Array) -> tuple[Array, Array]:
        """The likeliest a, by Newton's method from a line, and the Hessian there, negated."""
        slopes = self(self.bins.low + self.bins.span * self.bins.breaks, SLOPE)
        shares = shares + 1e-4 / len(shares)  # so that t rises where there are no rows too
        Q = Q + 1e-12 * np.trace(Q) * np.eye(len(Q))
        line = self.spline.greville[1:]
        a = line / np.sqrt(line @ Q @ line)
        for _ in range(100):
            ratios = slopes / (slopes @ a)[:, None]
            hessian = Q + (ratios.T * shares) @ ratios
            gradient = shares @ ratios - Q @ a
            root = scaled_inverse_root(hessian)  # a far value can make it singular
            step = root @ (root.T @ gradient)
            a = a + step / max(1, -(ratios @ step).min() / 0.8)  # t' must stay positive
            if step @ gradient < 1e-22:
                break
        return a, hessian

    def scores_of_slope(self, a: Array, rows: Rows) -> Array:
        """The part of each row's scores that comes from its log t'."""
        slopes = self(rows.X[:, self.column], SLOPE)
        return slopes * (self.weights_with_density(rows) / (slopes @ a))[:, None]

    def weights_with_density(self, rows: Rows) -> Array:
        """The rows' weights, but zero at a mass point."""
        return rows.weights * ~self.at_mass_points(rows).any(axis=1)


def _binned(transform: Transform, rows: Rows) -> Array:
    return transform.bins.matrix(rows.X).column_sums(transform.weights_with_density(rows))


def _latent_scores(item: Variable, heaps: Array) -> tuple[Array, Array]:
    """Each value stands for a stretch of a normal variable, as in an ordered probit: its mean.

    Mass points take no stretch, and keep their place among the other values.
    """
    values = np.array(item.values)
    is_other = ~np.isin(values, heaps)
    others = values[is_other]
    shares = np.array(item.shares)[is_other]
    shares /= shares.sum()
    cuts = ndtri(np.cumsum(shares[:-1]).clip(1e-12, 1 - 1e-12))
    means = -np.diff(np.pad(np.exp(-(cuts**2) / 2), 1)) / shares
    scores = np.interp(means, means[[0, -1]], others[[0, -1]])
    return values, values + np.interp(values, others, scores - others)
