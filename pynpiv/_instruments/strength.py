"""How strongly the instruments move each regressor."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pynpiv._dependence import Clusters, Errors, IndependentRows
from pynpiv._errors import IdentificationError
from pynpiv._inference.covariance import with_and_without_correction
from pynpiv._inference.scores import Scores
from pynpiv._instruments.features import Features
from pynpiv._instruments.index import InstrumentIndex, fitted_index
from pynpiv._instruments.linear import LinearModel, wald_statistic
from pynpiv._instruments.ridge import net_of
from pynpiv._sample import Net, Remembered, Rows, Sample
from pynpiv._sample.overfit import with_overfit
from pynpiv._typing import Array


class _Regression(NamedTuple):
    """A regression of one endogenous regressor on some instruments, given the other regressors."""

    coefficients: Array
    scores: Scores
    partial_r2: float


@dataclass(frozen=True, eq=False)
class Stage:
    """What one pass tells of the first stage: all but its errors."""

    features: Features
    index: InstrumentIndex
    #: The number of independent excluded instruments.
    count: int
    #: The kinds of cluster that each hold an instrument, as judges may.
    ignored: list[int]

    @classmethod
    def of(cls, sample: Sample, seed: int) -> "Stage":
        """The seed is that of the index's folds."""
        f = Features(sample)
        columns = Remembered(Net.of(sample, f, f.size), f.size)
        index, ignored = fitted_index(sample, f, columns, seed)
        model = LinearModel(sample, index.values, index.gram)
        count = model.beyond(f.excluded, np.append(f.constant, f.exogenous)).shape[1]
        if count < len(sample.endogenous):
            raise IdentificationError(
                f"The instruments {[item.name for item in sample.excluded][:8]} vary in only "
                f"{count} direction{'s' * (count != 1)} beyond the exogenous regressors and the "
                f"controls, too few for {[item.name for item in sample.endogenous]}. Add an "
                "instrument that those do not determine."
            )
        return cls(f, index, count, ignored)

    def model(self, sample: Sample) -> LinearModel:
        return LinearModel(sample, self.index.values, self.index.gram)

    def for_errors(self, sample: Sample) -> Sample:
        """The sample without clusters that each hold an instrument, as residuals cancel there."""
        if not self.ignored:
            return sample
        ways = [k for k in range(len(sample.errors.units)) if k not in self.ignored]
        old = sample.errors
        errors: Errors = IndependentRows((sample.nobs,), (sample.nobs,), old.small_sample)
        for k in ways:  # at most one is left
            errors = Clusters((old.units[k],), (old.effective[k],), old.small_sample)
        return with_overfit(sample.through(partial(_clustered_by, ways), errors=errors))


@dataclass(frozen=True, eq=False)
class Strength(Stage):
    """The instruments' strength. It is all of the first stage that may move an estimate."""

    #: For each endogenous column: F, the index's F, and the partial R squared.
    figures: Array
    #: Montiel Olea and Pflueger's, if there is only one such column.
    effective_F: float | None
    #: The same without any small-sample correction, which must never change an estimate.
    uncorrected: Array
    #: The standard deviation of what the indexes leave of each endogenous column.
    noise: Array


def measure(sample: Sample, seed: int) -> Strength:
    stage = Stage.of(sample, seed)
    f = stage.features
    index = stage.index
    count = stage.count
    model = stage.model(sample)
    given = np.append(f.constant, f.exogenous)
    m = len(f.endogenous)
    # h is free in the exogenous regressors, so the index gets no credit for functions of them.
    flexible = np.append(given, f.exogenous_nonlinear[: sample.nobs // 10])
    kinds = (f.excluded, given), (index.predictions, flexible)
    regressions = [_first_stage(model, f, j, Z, held) for j in range(m) for Z, held in kinds]
    stack = [item.scores for item in regressions]
    left = net_of(index.gram, f.endogenous, np.append(flexible, index.predictions))
    noise = np.sqrt(np.maximum(np.diag(left.T @ index.gram @ left), 1e-12))

    # Without a signal, the other folds' noise predicts a fold's with the wrong sign.
    pairs = (net_of(index.gram, pair, flexible) for pair in np.c_[f.targets, index.predictions])
    agrees = [T[:, 0] @ index.gram @ T[:, 1] > 0 for T in pairs]

    def figures(covariances: list[Array]) -> Array:
        all_figures = []
        for j in range(m):
            plain, indexed = regressions[2 * j : 2 * j + 2]
            F = wald_statistic(plain.coefficients, covariances[2 * j]) / max(count - m + 1, 1)
            index_F = wald_statistic(indexed.coefficients, covariances[2 * j + 1])
            all_figures.append((F, index_F if agrees[j] and index_F > 0 else 0.0, plain.partial_r2))
        return np.array(all_figures)

    corrected, plain = with_and_without_correction(stage.for_errors(sample), stack)
    return Strength(
        **vars(stage),
        figures=figures(corrected),
        effective_F=_effective_F(regressions[0].coefficients, corrected[0]) if m == 1 else None,
        uncorrected=figures(plain),
        noise=noise,
    )


def _effective_F(coefficients: Array, covariance: Array) -> float:
    """pi'pi / trace(V), for the coefficients pi of orthonormal instruments and their covariance."""
    noise = float(np.trace(covariance))
    return float(coefficients @ coefficients) / noise if noise > 1e-24 else math.inf


def _first_stage(
    model: LinearModel, f: Features, j: int, instruments: Array, given: Array
) -> _Regression:
    """Sanderson and Windmeijer's regression, of what the others' 2SLS leaves of a regressor."""
    Z = model.beyond(instruments, given)
    held = model.beyond(given, given[:0])
    both = np.hstack([Z, held])
    others = model.pick(np.delete(f.endogenous, j))
    x = model.fit(model.pick(f.endogenous)[:, j], np.hstack([others, held]), both)[1]
    coefficients, _, scores = model.fit(x, both, both)
    of_instruments = coefficients[: Z.shape[1]]
    count = Z.shape[1]
    share = float(of_instruments @ of_instruments / max(x @ model.gram @ x, 1e-12))
    return _Regression(of_instruments, scores.along(np.eye(count)), min(share, 1.0))


def _clustered_by(ways: list[int], rows: Rows) -> Rows:
    """The second kind of cluster stays where it is too, since the folds may follow it."""
    return replace(rows, clusters=rows.ways[ways[0]] if ways else None)
