"""Each regressor's average effect: its slope, or each level's difference from the first."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pynpiv._bases.curves import Curve
from pynpiv._bases.local import Basis
from pynpiv._inference.covariance import covariance_blocks, degrees_of_freedom
from pynpiv._inference.estimate import Estimate, wald
from pynpiv._inference.scores import Scores
from pynpiv._sample import Rows, Sample
from pynpiv._typing import Array, Derivative


class Effect(NamedTuple):
    column: int
    #: None for a slope.
    level: int | None

    def of(self, function: Callable[[Array, Derivative | None], Array], X: Array) -> Array:
        if self.level is None:
            return function(X, Derivative(self.column, 1))
        own = np.arange(X.shape[1]) == self.column
        return function(np.where(own, self.level, X), None) - function(np.where(own, 0, X), None)


def effects_in(sample: Sample) -> dict[str, Effect]:
    return {
        item.label(level or 0): Effect(j, level)
        for j, item in enumerate(sample.regressors)
        for level in (range(1, len(item.levels)) if item.levels else [None])
    }


def average_effects(
    sample: Sample,
    effects: Sequence[Effect],
    curves: tuple[Curve, Curve],
    basis: Basis,
    scores: Scores | None,
    alpha: float,
) -> list[Estimate]:
    """Plug-in estimates. The curves are the reported one and the free one, as in `plug_in`."""
    n, width = sample.nobs, scores.width if scores else basis.size
    sums = sample.total(partial(_sums, effects, curves, basis), "Effects", width)
    (means, centres), F = sums[:, :2].T / n, sums[:, 2:]
    if scores is None:
        return [wald(mean, None, alpha, np.inf) for mean in means]
    # A level that never occurs beside some other category has no average difference.
    known, errors = np.flatnonzero(np.isfinite(means)), np.full(len(effects), np.nan)
    stack = [
        replace(scores.along(F[[k]]), direct=partial(_spread, effects[k], curves[1], centres[k]))
        for k in known.tolist()
    ]
    if stack:
        errors[known] = [np.sqrt(V[0, 0]) / n for V in covariance_blocks(sample, stack)]
    dof = degrees_of_freedom(sample, scores)
    return [wald(a, se, alpha, dof, b) for a, se, b in zip(means, errors, centres, strict=True)]


def _sums(effects: Sequence[Effect], curves: Sequence[Curve], basis: Basis, rows: Rows) -> Array:
    def totals(X: Array, derivative: Derivative | None) -> Array:
        values = [rows.weights @ curve.values(X, derivative) for curve in curves]
        return np.append(values, basis.matrix(X, derivative).column_sums(rows.weights))

    return np.array([effect.of(totals, rows.X) for effect in effects])


def _spread(effect: Effect, curve: Curve, mean: float, rows: Rows) -> Array:
    return (rows.weights * (effect.of(curve.values, rows.X) - mean))[:, None]
