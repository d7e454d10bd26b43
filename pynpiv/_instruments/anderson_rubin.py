"""The slopes b for which the instruments do not predict y - b x."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from pynpiv._inference.covariance import covariance_of, degrees_of_freedom
from pynpiv._inference.estimate import Estimate
from pynpiv._instruments.linear import wald_law, wald_statistic
from pynpiv._instruments.records import Intervals
from pynpiv._instruments.strength import Stage
from pynpiv._sample import Sample
from pynpiv._typing import Array

#: Each slope tried takes time cubic in the instruments.
MOST_INSTRUMENTS = 250


class Moments(NamedTuple):
    """The instruments' coefficients for the residual of 2SLS and for x, and their covariance."""

    residual: Array
    regressor: Array
    covariance: Array
    dof: float


def moments(sample: Sample, stage: Stage, slope: float) -> Moments | None:
    """The test's moments at the standardised `slope` of 2SLS, or None where it is not valid."""
    f, model, k = stage.features, stage.model(sample), stage.count
    too_many = k > min(MOST_INSTRUMENTS, min(sample.units) / 4) or bool(stage.ignored)
    if len(f.endogenous) > 1 or too_many:
        return None
    given = np.append(f.constant, f.exogenous)
    both = np.hstack([model.beyond(f.excluded, given), model.beyond(given, given[:0])])
    y, x = model.pick([f.outcome], f.endogenous).T
    (a, _, first), (b, _, second) = (model.fit(column, both, both) for column in (y - slope * x, x))
    V = covariance_of(sample, first.along(np.eye(k)), second.along(np.eye(k)))
    return Moments(a[:k], b[:k], V, degrees_of_freedom(sample, first))


def unrejected(moments: Moments | None, unit: float, tsls: Estimate) -> Intervals | None:
    """`unit` puts a slope in the user's units."""
    if moments is None or not tsls.se:
        return None
    (a, b, V, dof), k, step = moments, len(moments.residual), tsls.se / unit
    limit = wald_law(k, dof).isf(tsls.alpha)

    def excess(angle: float) -> float:
        """An angle stands for so many errors as its tangent, so that infinite slopes are tried."""
        c, s = math.cos(angle), -math.sin(angle) * step
        covariance = c * c * V[:k, :k] + c * s * (V[:k, k:] + V[k:, :k]) + s * s * V[k:, k:]
        return min(wald_statistic(c * a + s * b, covariance), 1e300) - limit

    angles = np.linspace(-math.pi / 2, math.pi / 2, 201 if k <= 20 else 41)
    values = np.array([excess(angle) for angle in angles])
    if np.isnan(values).any():
        return None
    # An interval or a gap narrower than the steps would lie at an extreme.
    for sign in (1, -1):
        at = int(np.argmin(sign * values))
        bounds = angles[max(at - 1, 0)], angles[min(at + 1, len(angles) - 1)]
        best = minimize_scalar(lambda t, sign=sign: sign * excess(t), bounds=bounds).x
        at = int(np.searchsorted(angles, best))
        angles, values = np.insert(angles, at, best), np.insert(values, at, excess(best))
    inside = values <= 0
    roots = (brentq(excess, *angles[i : i + 2]) for i in np.flatnonzero(np.diff(inside)))
    ends = [tsls.estimate + tsls.se * math.tan(root) for root in roots]
    ends = [-math.inf] * int(inside[0]) + ends + [math.inf] * int(inside[-1])
    return list(zip(ends[::2], ends[1::2], strict=True))
