"""The slopes b for which the instruments do not predict y - b x."""

import math
from typing import NamedTuple

import numpy as np

from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.dof import (
    degrees_of_freedom,
)
from pynpiv._inference.estimate import Estimate
from pynpiv._instruments.linear import wald_limit, wald_statistic
from pynpiv._instruments.records import Intervals
from pynpiv._instruments.strength import Stage
from pynpiv._sample import Sample
from pynpiv._typing import Array

#: The set takes time cubic in the instruments.
MOST_INSTRUMENTS = 250


class ReducedForms(NamedTuple):
    """The instruments' coefficients for the residual of 2SLS and for x, and their covariance."""

    residual: Array
    regressor: Array
    covariance: Array
    dof: float


def moments(sample: Sample, stage: Stage, slope: float) -> ReducedForms | None:
    """The test's moments at the standardised `slope` of 2SLS, or None where it is not valid."""
    f = stage.features
    model = stage.model(sample)
    k = stage.count
    too_many = k > min(MOST_INSTRUMENTS, min(sample.errors.units) / 4) or bool(stage.ignored)
    if len(f.endogenous) > 1 or too_many:
        return None
    given = np.append(f.constant, f.exogenous)
    both = np.hstack([model.beyond(f.excluded, given), model.beyond(given, given[:0])])
    y, x = model.pick([f.outcome], f.endogenous).T
    (a, _, first), (b, _, second) = (model.fit(column, both, both) for column in (y - slope * x, x))
    V = covariance_of(sample, first.along(np.eye(k)), second.along(np.eye(k)))
    return ReducedForms(a[:k], b[:k], V, degrees_of_freedom(sample, first.along(np.eye(k))))


def unrejected(moments: ReducedForms | None, unit: float, tsls: Estimate) -> Intervals | None:
    """`unit` puts a slope in the user's units."""
    if moments is None or not tsls.se:
        return None
    a, b, V, dof = moments
    k = len(moments.residual)
    # At t standard errors from 2SLS the moments are a + t b, with a covariance quadratic in t.
    step, limit = -tsls.se / unit, wald_limit(k, dof, tsls.alpha)
    b = step * b
    V0 = V[:k, :k]
    V1 = step * (V[:k, k:] + V[k:, :k])
    V2 = step**2 * V[k:, k:]
    # The statistic meets its limit where the limit times that, less their square, is singular.
    rest = np.hstack([np.outer(b, b) - limit * V2, np.outer(a, b) + np.outer(b, a) - limit * V1])
    below = np.linalg.lstsq(limit * V0 - np.outer(a, a), rest, rcond=None)[0]
    inverses = np.linalg.eigvals(np.vstack([np.eye(k, 2 * k, k), below]))
    roots = np.sort(1 / inverses.real[(inverses.imag == 0) & (np.abs(inverses) > 1e-12)])
    angles = np.arctan(np.r_[-math.inf, roots, math.inf])
    between = np.tan((angles[1:] + angles[:-1]) / 2)
    values = np.array([wald_statistic(a + t * b, V0 + t * V1 + t * t * V2) for t in between])
    if np.isnan(values).any():
        return None
    changes = np.diff(values <= limit, prepend=False, append=False)
    ends = (tsls.estimate + tsls.se * np.r_[-math.inf, roots, math.inf][changes]).tolist()
    return list(zip(ends[::2], ends[1::2], strict=True))
