"""OLS and 2SLS, against which readers judge a curve."""

import math
from functools import partial

import numpy as np

from pynpiv._bases.curves import Curve, Expansion, in_units
from pynpiv._bases.pairwise import Pairwise
from pynpiv._inference.covariance import covariance_blocks, degrees_of_freedom
from pynpiv._inference.estimate import Estimate, wald
from pynpiv._inference.scores import Scores
from pynpiv._instruments.anderson_rubin import anderson_rubin
from pynpiv._instruments.linear import LinearModel, Remembered
from pynpiv._instruments.records import LinearFits
from pynpiv._instruments.strength import Strength
from pynpiv._sample import Rows, Sample
from pynpiv._typing import Array, Derivative


def linear_fits(
    sample: Sample,
    strength: Strength,
    derivative: Derivative | None,
    alpha: float,
    curve: Curve,
    average: Estimate | None,
) -> LinearFits:
    f, on_X = strength.features, strength.features.on_X
    model = LinearModel(sample, Remembered(strength.index), strength.index.gram)
    columns, scales = f.regressor_columns(sample)
    X, y = model.pick(f.constant, columns), model.pick([f.outcome])[:, 0]
    units = np.eye(X.shape[1])[1:] * (sample.y_scale / scales)[:, None]
    fits = [model.fit(y, X, Z) for Z in (X, model.pick(f.constant, f.exogenous, f.excluded))]
    stack = [scores.along(units) for _, _, scores in fits]

    def estimates(coefficients: Array, scores: Scores, V: Array) -> list[Estimate]:
        errors, dof = np.sqrt(np.diag(V).clip(0)), degrees_of_freedom(sample, scores)
        return [wald(*pair, alpha, dof) for pair in zip(units @ coefficients, errors, strict=True)]

    ols, tsls = map(estimates, (fit[0] for fit in fits), stack, covariance_blocks(sample, stack))
    first = int(np.argmax(columns == f.endogenous[0]))
    named = first if derivative is None else int(np.argmax(on_X.column == derivative.column))
    intervals = anderson_rubin(model, strength, units[first, first + 1], tsls[first])

    implied, slope = None, tsls[named]
    is_slope = derivative is not None and derivative.order == 1
    if is_slope and average and abs(average.estimate - slope.estimate) > 2 * (slope.se or math.inf):
        work = partial(_weighted, stack[1].along(np.eye(len(units))[[named]]), curve)
        implied = sample.total(work, "First stage", stack[1].width) / sample.y_scale
    basis = Pairwise(on_X, np.arange(on_X.size), (), np.empty((0, 2), np.intp))
    line = Expansion(basis, in_units(fits[1][0], sample.y_mean, sample.y_scale))
    rows = dict(zip(on_X.labels(sample.regressors), zip(ols, tsls, strict=True), strict=True))
    own = intervals if named == first else None
    return LinearFits(ols[named], slope, own, rows, intervals, line, implied)


def _weighted(scores: Scores, curve: Curve, rows: Rows) -> float:
    return float((rows.weights * curve.values(rows.X)) @ scores.loadings(rows)[:, 0])
