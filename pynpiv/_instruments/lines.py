"""OLS and 2SLS, against which readers judge a curve."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pynpiv._bases.curves import Expansion, in_units
from pynpiv._bases.pairwise import Pairwise
from pynpiv._call import warn
from pynpiv._errors import WeakInstrumentWarning
from pynpiv._inference.covariance import covariance_of, with_and_without_correction
from pynpiv._inference.dof import (
    degrees_of_freedom,
    degrees_of_freedom_of_each,
    shares_of_variance,
)
from pynpiv._inference.estimate import Estimate, critical_value, wald
from pynpiv._inference.scores import Scores
from pynpiv._instruments import anderson_rubin
from pynpiv._instruments.records import LinearFits
from pynpiv._instruments.strength import Stage
from pynpiv._sample import Sample
from pynpiv._typing import Array, Derivative

#: A unit that holds more of the instruments' variation than this is warned of.
LARGEST_SHARE = 0.75


def linear_fits(
    sample: Sample, stage: Stage, derivative: Derivative | None, alpha: float
) -> LinearFits:
    f = stage.features
    on_X = stage.features.on_X
    units, fits = _lines(sample, stage)
    stack = [scores.along(units) for _, _, scores in fits]
    first = int(np.argmax(f.regressor_columns(sample)[0] == f.endogenous[0]))
    (covariances, uncorrected), moments = sample.together(
        partial(with_and_without_correction, sample, stack),
        partial(anderson_rubin.moments, sample, stage, fits[1][0][first + 1]),
    )

    def estimates(coefficients: Array, scores: Scores, V: Array) -> list[Estimate]:
        errors = np.sqrt(np.diag(V).clip(0))
        rows = zip(
            units @ coefficients, errors, degrees_of_freedom_of_each(sample, scores), strict=True
        )
        return [wald(slope, se, alpha, dof) for slope, se, dof in rows]

    _warn_if_one_unit_carries(sample, stack[1].along(np.eye(len(units))[[first]]))
    ols, tsls = map(estimates, (fit[0] for fit in fits), stack, covariances)
    named = first if derivative is None else int(np.argmax(on_X.column == derivative.column))
    intervals = anderson_rubin.unrejected(moments, units[first, first + 1], tsls[first])
    basis = Pairwise(on_X, np.arange(on_X.size), (), np.empty((0, 2), np.intp))
    line = Expansion(basis, in_units(fits[1][0], sample.y_mean, sample.y_scale))
    rows = dict(zip(on_X.labels(sample.regressors), zip(ols, tsls, strict=True), strict=True))
    accepted = intervals if named == first else None
    widening = _over_stata(sample, stack[1], uncorrected[1], named, tsls[named])
    return LinearFits(
        ols[named], tsls[named], accepted, rows, intervals, line, _over_stata=widening
    )


def _over_stata(
    sample: Sample, scores: Scores, uncorrected: Array, k: int, tsls: Estimate
) -> float:
    """How many times as wide the default interval of the k-th slope is as Stata's."""
    if sample.errors.small_sample != "auto" or tsls.upper is None:
        return 1.0
    as_stata = replace(sample, errors=replace(sample.errors, small_sample="stata"))
    variance = covariance_of(as_stata, scores, plain=uncorrected)[k, k]
    margin = critical_value(tsls.alpha, degrees_of_freedom(as_stata, scores)) * math.sqrt(variance)
    return (tsls.upper - tsls.estimate) / margin if margin else 1.0


def _lines(sample: Sample, stage: Stage) -> tuple[Array, list[tuple[Array, Array, Scores]]]:
    """What turns coefficients into slopes in the user's units, and the fits of OLS and 2SLS."""
    f = stage.features
    model = stage.model(sample)
    columns, scales = f.regressor_columns(sample)
    X = model.pick(f.constant, columns)
    y = model.pick([f.outcome])[:, 0]
    units = np.eye(X.shape[1])[1:] * (sample.y_scale / scales)[:, None]
    return units, [model.fit(y, X, Z) for Z in (X, model.pick(f.constant, f.exogenous, f.excluded))]


def _warn_if_one_unit_carries(sample: Sample, scores: Scores) -> None:
    """The scores are those of 2SLS's slope. The fit leaves a lone unit no residual to go by."""
    errors = sample.errors
    if not errors.is_grouped:
        return
    for way, shares in enumerate(shares_of_variance(sample, scores)):
        if shares.max() > LARGEST_SHARE:
            name = errors.names[way] if len(errors.units) > 1 else ", ".join(errors.names)
            warn(
                f"One {errors.noun} of {name!r} holds {shares.max():.0%} of the variation in the "
                f"instruments. Their effect cannot be told from that {errors.noun}'s own shock, so "
                "the standard errors can be far too small, and no correction can mend them. Find "
                f"data in which the instruments vary over more {errors.noun}s.",
                WeakInstrumentWarning,
            )
