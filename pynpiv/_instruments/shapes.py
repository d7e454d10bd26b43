"""How strongly the instruments show a line, a bend and a second bend in one regressor."""

from functools import partial

import numpy as np

from pynpiv._bases.tails import bounded, hermite
from pynpiv._inference.covariance import covariance_blocks
from pynpiv._instruments.choice import WEAK_F
from pynpiv._instruments.features import Features, NormalScores
from pynpiv._instruments.identification import instrument_values
from pynpiv._instruments.index import InstrumentIndex
from pynpiv._instruments.linear import LinearModel, wald_statistic
from pynpiv._instruments.records import FirstStage
from pynpiv._instruments.running_variable import running_variable
from pynpiv._sample import Rows, Sample
from pynpiv._sample.partial import Columns
from pynpiv._typing import Array, Derivative


def shown_regressor(sample: Sample, derivative: Derivative | None) -> int:
    """The regressor that `deriv_index` names if it is endogenous, else the first that is."""
    endogenous = [j for j in range(len(sample.regressors)) if j not in dict(sample.exogenous)]
    return derivative.column if derivative and derivative.column in endogenous else endogenous[0]


def shapes_seen(first_stage: FirstStage) -> int | None:
    """How many of a line, a bend and a second bend have an F of 10. None if that is not known."""
    F = first_stage.shape_F.to_numpy()
    return None if np.isnan(F).any() else int(np.cumprod(F >= WEAK_F).sum())


def shape_strength(
    sample: Sample, f: Features, index: InstrumentIndex, regressor: int
) -> tuple[float, ...]:
    """The first-stage F of each pair of canonical variates.

    They are those of three powers of the normal scores of the regressor and of its instrument.
    The instrument is net of the controls, and its powers of theirs, or they would share in those.
    Each F is the smaller of the classical one and that with the fit's kind of errors,
    before any small-sample correction.
    """
    k = int(np.argmax(f.regressor == regressor))
    # Net of a unit's mean, two periods are mirror images, so a short panel's stays as given.
    is_as_given = sample.has_one_numeric_instrument and bool(sample.ngroups)
    pair = partial(_pair, f, k, None if is_as_given else index)
    scores = [NormalScores.of(values) for values in pair(sample.subsample).T]
    held = np.r_[f.constant, f.exogenous, f.exogenous_nonlinear[: sample.nobs // 10]]
    held = np.append(held, np.delete(index.predictions, k))
    others = np.append(held, f.control_bends)
    model = LinearModel.of(sample, partial(_columns, pair, scores, index, others), 6 + len(others))
    given, curvatures = np.split(np.arange(6, len(model.gram)), [len(held)])
    count = int(min(instrument_values(sample) - 1, 3))
    X = model.beyond(np.arange(3), given)
    line, bends = np.split(3 + np.arange(count), [1])
    Z = np.hstack([model.beyond(line, given), model.beyond(bends, np.r_[given, line, curvatures])])
    left, correlations, right = np.linalg.svd(X.T @ model.gram @ Z, full_matrices=False)
    both = np.hstack([Z @ right.T, model.beyond(given, given[:0])])
    pairs = zip((X @ left).T, np.eye(len(correlations)), strict=True)
    stack = [model.fit(x, both, both)[2].along(direction[None]) for x, direction in pairs]
    variances = covariance_blocks(sample.without_correction(), stack) if stack else []
    robust = [wald_statistic(r, V) for r, V in zip(correlations[:, None], variances, strict=True)]
    classical = sample.nobs * correlations**2 / np.maximum(1 - correlations**2, 1e-12)
    strengths = np.fmin(robust, classical).tolist()
    if running_variable(sample):  # the instrument's bends are those of a control
        strengths = strengths[:1]
    return (*strengths, 0.0, 0.0, 0.0)[:3]


def _pair(f: Features, k: int, index: InstrumentIndex | None, rows: Rows) -> Array:
    """The k-th endogenous column, and its index, or else the one excluded instrument as given."""
    x = f.endogenous_at(rows)[k]
    if index is None:
        return np.array([x, f.on_W(rows.W)[:, f.excluded[0] - 2]]).T
    return np.array([x, index.in_levels(rows, index.predictions)[:, k]]).T


def _columns(
    pair: Columns, scores: list[NormalScores], index: InstrumentIndex, held: Array, rows: Rows
) -> Array:
    columns = zip(scores, pair(rows).T, strict=True)
    powers = [hermite(bounded(normal_scores(values))) for normal_scores, values in columns]
    others = np.ones((len(rows), 1)) if len(held) == 1 else index.values(rows)[:, held]
    return np.vstack([*powers[0], *powers[1], others.T]).T
