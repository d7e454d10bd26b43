"""How strongly the instruments move each regressor, and what the linear fits say."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pynpiv._bases.curves import Curve
from pynpiv._errors import IdentificationError
from pynpiv._inference.covariance import covariance_of, degrees_of_freedom
from pynpiv._inference.estimate import Estimate, wald
from pynpiv._inference.scores import Scores
from pynpiv._instruments.features import Features
from pynpiv._instruments.index import Index, fitted_index
from pynpiv._instruments.linear import LinearModel, Remembered
from pynpiv._instruments.records import FirstStage, LinearFits
from pynpiv._instruments.ridge import net_of, whitener
from pynpiv._sample import Rows, Sample
from pynpiv._sample.grouping import Errors
from pynpiv._typing import Array, Derivative


class _Regression(NamedTuple):
    """Of one endogenous regressor on some instruments, given the other regressors."""

    coefficients: Array
    scores: Scores
    partial_r2: float


@dataclass(frozen=True, eq=False)
class Strength:
    features: Features
    index: Index
    #: For each endogenous column: F, the index's F, and the partial R squared.
    figures: Array
    #: The number of independent excluded instruments.
    count: int
    #: The standard deviation of what the indexes leave of each endogenous column.
    noise: Array
    linear: LinearFits | None
    ignores_clusters: bool
    #: Those of the 2SLS slope.
    tsls: Scores | None

    def tsls_of(self, sample: Sample, curve: Curve) -> float:
        """The slope that 2SLS would find if the outcome were exactly the curve."""
        assert self.tsls is not None
        work = partial(_weighted, self.tsls, curve)
        return sample.total(work, "First stage", self.tsls.width) / sample.y_scale

    def record(self, sample: Sample, method: str, reason: str) -> FirstStage:
        """A category is as strong as the weakest of its dummies."""
        owner = self.features.regressor
        names = tuple(sample.regressors[j].name for j in np.unique(owner))
        rows = tuple(tuple(self.figures[owner == j].min(axis=0).tolist()) for j in np.unique(owner))
        return FirstStage(method, names, rows, reason)


def measure(sample: Sample, derivative: Derivative | None, seed: int, alpha: float) -> Strength:
    f = Features(sample)
    index = fitted_index(sample, f, seed)
    model, m = LinearModel(sample, Remembered(index), index.gram), len(f.endogenous)
    given = np.append(f.constant, f.exogenous)
    count = _beyond(model, f.excluded, given).shape[1]
    if count < len(sample.endogenous):
        raise IdentificationError(
            f"The instruments {[item.name for item in sample.excluded][:8]} vary in only {count} "
            f"direction{'s' * (count != 1)} beyond the exogenous regressors and the controls, too "
            f"few for {[item.name for item in sample.endogenous]}. Add an instrument that those "
            "do not determine."
        )
    # h is free in the exogenous regressors, so the index gets no credit for functions of them.
    flexible = np.append(given, f.exogenous_bent[: sample.nobs // 10])
    regressions = [
        _first_stage(model, f, j, instruments, held)
        for j in range(m)
        for instruments, held in ((f.excluded, given), (index.predictions, flexible))
    ]
    slopes = [] if derivative is None or derivative.order > 1 else _slopes(model, f, derivative)
    stack = [item.scores for item in regressions] + [scores for _, scores in slopes]
    covariances = _blocks(sample, stack)
    if nested := sample.preview.clusters is not None and index.folds.of_cluster is None:
        # Residuals sum to zero within such clusters, which would make any F infinite.
        errors = Errors(small_sample=sample.errors.small_sample)
        unclustered = sample.through(_unclustered, nclusters=None, errors=errors)
        covariances[: 2 * m] = _blocks(unclustered, stack[: 2 * m])
    figures = []
    for j in range(m):
        plain, indexed = regressions[2 * j : 2 * j + 2]
        F = _wald(plain.coefficients, covariances[2 * j]) / max(count - m + 1, 1)
        # Without a signal, the other folds' noise predicts a fold's with the wrong sign.
        T = net_of(index.gram, np.array([f.targets[j], index.predictions[j]]), flexible)
        agrees = T[:, 0] @ index.gram @ T[:, 1] > 0
        index_F = _wald(indexed.coefficients, covariances[2 * j + 1]) if agrees else 0.0
        figures.append((F, 0.0 if math.isnan(index_F) else index_F, plain.partial_r2))
    estimates: list[Estimate] = [
        wald(slope, math.sqrt(V[0, 0]), alpha, degrees_of_freedom(sample, scores))
        for (slope, scores), V in zip(slopes, covariances[2 * m :], strict=True)
    ]
    left = net_of(index.gram, f.endogenous, np.append(flexible, index.predictions))
    noise = np.sqrt(np.maximum(np.diag(left.T @ index.gram @ left), 1e-12))
    linear, tsls = (LinearFits(*estimates), slopes[1][1]) if slopes else (None, None)
    return Strength(f, index, np.array(figures), count, noise, linear, nested, tsls)


def _beyond(model: LinearModel, columns: Array, given: Array) -> Array:
    """Orthonormal combinations that span the columns, net of the given ones."""
    T = net_of(model.gram, columns, given)
    return T @ whitener(T.T @ model.gram @ T)


def _first_stage(
    model: LinearModel, f: Features, j: int, instruments: Array, given: Array
) -> _Regression:
    """Sanderson and Windmeijer's: of the part of a regressor that the others' 2SLS leaves."""
    Z, held = _beyond(model, instruments, given), _beyond(model, given, given[:0])
    both, others = np.hstack([Z, held]), model.pick(np.delete(f.endogenous, j))
    x = model.fit(model.pick(f.endogenous)[:, j], np.hstack([others, held]), both)[1]
    coefficients, _, scores = model.fit(x, both, both)
    own, count = coefficients[: Z.shape[1]], Z.shape[1]
    share = float(own @ own / max(x @ model.gram @ x, 1e-12))
    return _Regression(own, scores.along(np.eye(count)), min(share, 1.0))


def _slopes(model: LinearModel, f: Features, derivative: Derivative) -> list[tuple[float, Scores]]:
    """The slope by OLS and by 2SLS."""
    column, unit = f.slope_in(model.sample, derivative.column)
    X, y = model.pick(f.constant, f.exogenous, f.endogenous), model.pick([f.outcome])[:, 0]
    direction, slopes = unit * X[column], []
    for Z in (X, model.pick(f.constant, f.exogenous, f.excluded)):
        coefficients, _, scores = model.fit(y, X, Z)
        slopes.append((float(direction @ coefficients), scores.along(direction[None])))
    return slopes


def _blocks(sample: Sample, stack: list[Scores]) -> list[Array]:
    if len(sample.units) > 1:  # negative eigenvalues must not leak from one block into another
        return [covariance_of(sample, item) for item in stack]
    V, ends = covariance_of(sample, *stack), np.cumsum([len(item.S) for item in stack])
    return [V[a:b, a:b] for a, b in zip([0, *ends], ends, strict=False)]


def _wald(coefficients: Array, covariance: Array) -> float:
    """NaN if the covariance is singular, as it is with more instruments than clusters."""
    if not len(coefficients):
        return 0.0
    size = float(np.trace(covariance))
    if size < 1e-24:
        return math.inf
    root = whitener(covariance / size)
    return (
        float(np.sum((coefficients @ root) ** 2) / size) if len(root) == root.shape[1] else math.nan
    )


def _unclustered(rows: Rows) -> Rows:
    return replace(rows, clusters=None, second=None)


def _weighted(scores: Scores, curve: Curve, rows: Rows) -> float:
    return float((rows.weights * curve.values(rows.X)) @ scores.loadings(rows)[:, 0])
