"""The cross-fitted index: one predicted value for each endogenous regressor."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pynpiv._bases.tails import softened
from pynpiv._instruments.features import Features
from pynpiv._instruments.grams import WAYS, Folds, fold_grams, units_to_keep_whole
from pynpiv._instruments.ridge import NEGLIGIBLE, cross_fitted, net_of, whitener
from pynpiv._sample import Net, Remembered, Rows, Sample, Variable, categorical, gram_of
from pynpiv._sample.partial import Columns
from pynpiv._typing import Array

#: With more folds the index moves less with the seed. But not single rows: within one judge a
#: leave-one-out mean is ordered by the row's own regressor, and a flexible basis finds that.
FOLDS, FEWER_FOLDS = 30, 10
#: Stands in `Sample.indexed` for the index of a regressor's scale.
SCALE = -1
#: The index of the scale must predict out of fold with a t statistic above this.
SCALE_T = 4.0


class Between(NamedTuple):
    """What the effects took from the indexes, and the standard deviations with that put back."""

    part: Columns
    scale: Array


@dataclass(frozen=True, eq=False)
class InstrumentIndex:
    """Columns, followed by the predictions that the other folds make from them."""

    columns: Columns
    folds: Folds
    #: By fold, column and prediction.
    coefficients: Array
    #: The Gram matrix of the columns and the predictions together.
    gram: Array
    #: Only in a short panel.
    between: Between | None = None

    @classmethod
    def of(
        cls, columns: Columns, folds: Folds, grams: Array, coefficients: Array
    ) -> "InstrumentIndex":
        cross = grams @ coefficients
        squares = (coefficients.swapaxes(1, 2) @ cross).sum(axis=0)
        between = cross.sum(axis=0)
        gram = np.block([[grams.sum(axis=0), between], [between.T, squares]])
        return cls(columns, folds, coefficients, gram)

    @property
    def predictions(self) -> Array:
        return np.arange(self.coefficients.shape[1], len(self.gram))

    @cached_property
    def values(self) -> Remembered[Array]:
        columns = partial(_predicted, self.columns, self.folds, self.coefficients)
        return Remembered(columns, len(self.gram))

    def in_levels(self, rows: Rows, wanted: Array) -> Array:
        """The `wanted` predictions, as instruments whose functions are to be taken.

        Net of a unit's mean, two periods are mirror images, and no even function of them varies.
        """
        if self.folds.count == 1:  # a line in the columns, which need not be copied for it
            return self.columns(rows) @ self.coefficients[0]
        values = self.values(rows)[:, wanted]
        if self.between is not None:
            of_between = slice(len(self.between.scale))
            values[:, of_between] += self.between.part(rows)
            values[:, of_between] /= self.between.scale
        return values


def _predicted(columns: Columns, folds: Folds, coefficients: Array, rows: Rows) -> Array:
    values = columns(rows).T
    fold = folds(rows).astype(np.intp)
    each = coefficients.transpose(2, 1, 0)
    predicted = [np.einsum("ji,ji->i", values, table.take(fold, axis=1)) for table in each]
    return np.vstack([values, *predicted]).T


def instrument_as_index(sample: Sample, features: Features, columns: Columns) -> InstrumentIndex:
    """The one excluded instrument, standardised. It takes no pass over the data."""
    rows = sample.subsample
    gram = gram_of(columns, rows) / rows.weights.sum()
    T = net_of(gram, features.excluded, features.constant)
    T /= np.sqrt(max((T.T @ gram @ T).item(), NEGLIGIBLE))
    return InstrumentIndex.of(columns, Folds(0, 1), gram[None], T[None])


def fitted_index(
    sample: Sample, features: Features, columns: Remembered[Array], seed: int
) -> tuple[InstrumentIndex, list[int]]:
    """The index, and the kinds of cluster that each hold an instrument and so cannot be folds."""
    count = FEWER_FOLDS if len(features.nonlinear) > 100 or features.size > 1000 else FOLDS
    grams_by = partial(fold_grams, sample, columns, features.size)
    choices = [Folds.of(sample, seed, count, unit) for unit in units_to_keep_whole(sample)]
    by_folds = zip(choices, sample.together(*(partial(grams_by, f) for f in choices)), strict=True)
    usable = {
        choice.unit: (choice, grams)
        for choice, grams in by_folds
        if not _within_units(grams, features)
    }
    ignored = [way for way in range(len(sample.preview.ways)) if WAYS[way] not in usable]
    by_row = Folds(seed, count)
    folds, grams = next(iter(usable.values()), None) or (by_row, grams_by(by_row))
    free = np.append(features.exogenous, features.excluded)
    curves = _curves(grams, features, features.nonlinear, np.append(features.constant, free))
    fit = partial(cross_fitted, grams, sample.nobs, features.constant, free, curves)
    index = InstrumentIndex.of(
        columns, folds, grams, np.stack([fit(j) for j in features.targets], axis=2)
    )
    if sample.ngroups:
        assert isinstance(columns.columns, Net)
        index = replace(index, between=_between(sample, features, columns.columns, index))
    return index, ignored


def _curves(grams: Array, features: Features, nonlinear: Array, held: Array) -> Array:
    """The `nonlinear` features net of the `held` columns, and of any curvature in the controls.

    Functions of the exogenous regressors alone keep theirs, as they earn the index no credit.
    """
    total = grams.sum(axis=0)
    curves = net_of(total, nonlinear, held)
    if len(features.curvatures):
        is_instrument = ~np.isin(nonlinear, features.exogenous_nonlinear)
        held = np.append(held, features.curvatures)
        curves[:, is_instrument] = net_of(total, nonlinear[is_instrument], held)
    return curves


def _between(sample: Sample, features: Features, columns: Net, index: InstrumentIndex) -> Between:
    """The indexes' part between a short panel's units, as far as it predicts the regressors'."""
    rows = sample.subsample
    targets = index.gram[: -len(features.targets), features.targets]
    coefficients = index.coefficients.mean(axis=0)
    explained = columns.explained(coefficients)(rows)
    regressors = columns.explained(np.eye(features.size)[:, features.targets])(rows)
    within = np.einsum("ij,ij->j", coefficients, targets)
    squares = rows.weights @ explained**2
    products = rows.weights @ (explained * regressors)
    share = np.clip(products / np.maximum(squares * np.abs(within), NEGLIGIBLE), -1, 1)
    scale = np.sqrt(1 + share**2 * squares / rows.weights.sum())
    return Between(columns.explained(coefficients * share), scale)


def scale_index(
    sample: Sample, features: Features, index: InstrumentIndex
) -> tuple[InstrumentIndex, float] | None:
    """The index of the size of the first residual, with its t squared, if it predicts that."""
    if len(features.targets) > 1 or sample.endogenous[0].distinct:
        return None  # with few values, a regressor's scale follows from its mean
    (mean,) = index.predictions
    residual = net_of(index.gram, features.targets, np.array([0, mean]))[:, 0]
    columns = partial(_with_scale, index, residual)
    grams = fold_grams(sample, columns, len(index.gram), index.folds)
    size = mean + 3
    given = np.r_[0, mean:size, features.exogenous, features.exogenous_nonlinear]
    nonlinear = np.setdiff1d(features.nonlinear, given)
    curves = _curves(grams, features, nonlinear, np.append(given, features.excluded))
    coefficients = cross_fitted(grams, sample.nobs, given, features.excluded, curves, size)
    both = InstrumentIndex.of(columns, index.folds, grams, coefficients[:, :, None])
    T = net_of(both.gram, np.array([size, size + 1]), given)
    (a, b), (_, c) = T.T @ both.gram @ T
    t = b * math.sqrt(sample.nobs / max(a * c - b * b, 1e-12))
    return (replace(both, between=index.between), t * t) if t > SCALE_T else None


def on_index(
    sample: Sample, index: InstrumentIndex, wanted: Array, roles: Array, strength: float
) -> Sample:
    """The sample whose instruments are the `wanted` columns and the exogenous regressors."""
    shell, step = indexed(sample, index, wanted, roles, strength)
    whole = replace(shell, preview=sample.preview, store=sample.store)
    return whole.through(step, 4 * len(index.gram))


def indexed(
    sample: Sample, index: InstrumentIndex, wanted: Array, roles: Array, strength: float
) -> tuple[Sample, Callable[[Rows], Rows]]:
    """The sample on the index with only its subsample, and the step that puts any rows on it."""
    kept = sorted({j for _, j in sample.exogenous})
    seen = softened(index.in_levels(sample.subsample, wanted))
    low = seen.min(axis=0)
    high = np.maximum(seen.max(axis=0), seen.min(axis=0) + 1e-6)
    names = ["scale" if j == SCALE else sample.regressors[j].name for j in roles]
    ends = zip(names, low.tolist(), high.tolist(), strict=True)
    indexes = [Variable(f"index of {name}", a, b) for name, a, b in ends]
    categories = np.isin(categorical(sample.instruments), kept)
    step = partial(_replaced, index, wanted, low, high, kept)
    shell = replace(
        sample,
        preview=step(sample.subsample),
        store=None,
        instruments=(*indexes, *(sample.instruments[j] for j in kept)),
        exogenous=tuple((i, len(roles) + kept.index(j)) for i, j in sample.exogenous),
        W_groups=np.unique(sample.W_groups[:, categories], axis=0),
        indexed=tuple(roles.tolist()),
        concentration=strength,
    )
    return shell, step


def _within_units(grams: Array, features: Features) -> bool:
    """Whether each instrument lives in a fold or two, as judges do when they are the clusters.

    The other folds then say nothing about it.
    """
    total = grams.sum(axis=0)
    T = net_of(total, features.excluded, np.append(features.constant, features.exogenous))
    T = T @ whitener(T.T @ total @ T)
    concentration = np.sum((T.T @ grams @ T) ** 2) / max(T.shape[1], 1)
    return T.shape[1] >= 4 and concentration > 0.35 + np.sum(grams[:, 0, 0] ** 2)


def _with_scale(index: InstrumentIndex, residual: Array, rows: Rows) -> Array:
    values = index.values(rows)
    mean = softened(values[:, -1])
    return np.column_stack([values, mean**2, mean**3, np.abs(values @ residual)])


def _replaced(
    index: InstrumentIndex, wanted: Array, low: Array, high: Array, kept: list[int], rows: Rows
) -> Rows:
    indexes = np.clip(softened(index.in_levels(rows, wanted)), low, high)
    return replace(rows, W=np.hstack([indexes, rows.W[:, kept]]))
