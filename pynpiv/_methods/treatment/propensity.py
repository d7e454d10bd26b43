"""Fits the propensity by penalised likelihood, in Newton steps that are each a regression.

The lines in the instruments and controls are free. Their bends and products, and a spline in the
plain model's index, have penalties by restricted likelihood, so they vanish where that model is
right. Where it is wrong they matter: a propensity that is off passes for an effect that varies.

Absorbed effects enter the index as random ones. Free ones would be infinite in a level whose rows
are all treated, and in any small level they would mostly repeat each row's own treatment.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pynpiv._errors import DataError
from pynpiv._inference.scores import Scores
from pynpiv._instruments.linear import LinearModel
from pynpiv._instruments.ridge import orthonormal_span
from pynpiv._linalg import slices
from pynpiv._methods.treatment.index import (
    FREE_PARTS,
    PENALISED_PARTS,
    Index,
    Lines,
    PropensityTerms,
)
from pynpiv._methods.treatment.links import Link
from pynpiv._penalties.layout import Layout, joined, net_of_span
from pynpiv._penalties.likelihood import PenalisedBlocks
from pynpiv._sample import Columns, Net, Remembered, Rows, Sample, gram_of
from pynpiv._sample.effects import Effects, indicators
from pynpiv._typing import Array

MOST_ITERATIONS = 60
#: Sizes of a step, as the weighted root mean square of the index's change. The plain model is
#: fitted until a step is below the first. After a step below the second, the next is its square.
NEAR = 0.05
SETTLED = 3e-4
#: The bends' prior variances have no bound to speak of.
AMPLITUDES = dict.fromkeys(PENALISED_PARTS, 1e4)
#: The variance of an absorbed effect in the index is taken to be at least this.
LEAST_VARIANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Propensity:
    index: Index
    terms: PropensityTerms
    layout: Layout
    #: The combinations of the columns that are the instruments' fit on the controls and effects.
    #: It is weighted as the rows inform the index, so rows whose treatment is certain have no say.
    expected: Array
    #: The scores of the coefficients, and the index's derivatives in those: `columns @ regressors`.
    scores: Scores
    columns: Columns
    regressors: Array

    def of_controls(self, rows: Rows) -> Array:
        """The controls' and effects' part of the index: its value at the expected instruments."""
        return self.index_at(rows, self.index.columns(rows) @ self.expected)

    def index_at(self, rows: Rows, Z: Array) -> Array:
        """The index that the rows would have with these coordinates of the instruments."""
        return self.index.of(joined(self.terms.parts(rows, Z)), rows)


@dataclass(frozen=True, eq=False)
class Step:
    """The regression whose fit is one Newton step from an index."""

    index: Index
    model: LinearModel
    #: Under the working weights: the effects, and what takes them out of the columns.
    effects: Effects | None
    net: Net

    @classmethod
    def at(cls, sample: Sample, index: Index, ridge: Array | None) -> "Step":
        """`ridge` is the penalty on each absorbed level. Without it the effects are left out."""
        width = len(index.fitted)
        effects = None
        net = Net(index.with_working_outcome)
        penalty = np.zeros((width, width))
        if ridge is not None:
            total = sample.total_under(index.weights)
            effects = Effects.of(sample.effect_sizes, total).shrunk(ridge)
            net = Net.of_effects(total, effects, index.with_working_outcome, width)
            assert net.table is not None
            penalty = (net.table.T * ridge) @ net.table
        columns = Remembered(partial(_working_columns, index, net), width)
        gram = sample.total(partial(gram_of, columns), "Propensity", 2 * width) + penalty
        model = LinearModel(sample, columns, gram / sample.nobs, holds_controls=True)
        return cls(index, model, effects, net)

    def to(self, fitted: Array) -> tuple[Index, float]:
        """The index of a fit to this regression, and the size of the step to it."""
        change = fitted - self.index.fitted
        square = change @ self.model.gram @ change
        table = None
        if self.effects is not None and self.net.table is not None:
            table = self.net.table[:, 0] - self.net.table @ fitted
            earlier = 0.0 if self.index.table is None else self.index.table
            of_effects = table - earlier + self.net.table @ change
            square += of_effects @ (self.effects.gram @ of_effects) / self.model.sample.nobs
        return replace(self.index, fitted=fitted, table=table), float(np.sqrt(max(square, 0.0)))


def fit_propensity(sample: Sample, link: Link, is_spline: bool, bends_controls: bool) -> Propensity:
    lines = Lines.of(sample)
    plain, ridge = _plain_fit(sample, lines, link)
    terms = PropensityTerms.of(sample, lines, plain.fitted, is_spline, bends_controls)
    layout = Layout.of(terms.parts(sample.preview[:1]))
    outcome = layout.pick("treated")[:, 0]
    start = np.pad(plain.fitted, (0, layout.width - len(plain.fitted)))
    step = Step.at(sample, Index(link, Remembered(terms, layout.width), start, plain.table), ridge)
    penalised = {name: layout.pick(name) for name in PENALISED_PARTS}
    blocks = PenalisedBlocks.of(step.model, layout.pick(*FREE_PARTS), penalised)
    centred = net_of_span(step.model.gram, outcome, layout.pick("constant"))
    penalties = blocks.for_each(blocks.choose(centred, AMPLITUDES).likeliest)
    for _ in range(MOST_ITERATIONS):
        S = replace(blocks, model=step.model).solver(penalties)
        index, size = step.to(blocks.X @ (S @ step.model.gram @ outcome))
        if size < SETTLED:
            scores = step.model.scores(S, blocks.X, outcome - index.fitted)
            columns = replace(step.net, columns=index.columns)
            Z = layout.pick("instruments")
            given = layout.pick("constant", "controls", "level means")
            expected = Z - net_of_span(step.model.gram, Z, given)
            return Propensity(index, terms, layout, expected, scores, columns, blocks.X)
        step = Step.at(sample, index, ridge)
    raise _unsettled(sample)


def _plain_fit(sample: Sample, lines: Lines, link: Link) -> tuple[Index, Array | None]:
    """The index without any bends, roughly, and the penalty on each absorbed level."""
    width = lines(sample.preview[:1]).shape[1]
    index = Index(link, Remembered(lines, width), np.zeros(width))
    outcome, regressors = np.hsplit(np.eye(width), [1])
    ridge = None
    for count in range(MOST_ITERATIONS):
        if sample.effect_names and count:  # before one step, the levels all share the mean
            ridge = _ridge_of_levels(sample, index)
        step = Step.at(sample, index, ridge)
        span = orthonormal_span(step.model.gram, regressors)
        index, size = step.to(span @ (span.T @ step.model.gram @ outcome[:, 0]))
        if count and size < NEAR:
            return index, ridge
    raise _unsettled(sample)


def _unsettled(sample: Sample) -> DataError:
    return DataError(
        f"The propensity did not converge in {MOST_ITERATIONS} iterations. The instruments and "
        f"controls may predict {sample.regressors[0].name!r} almost exactly, or a few of their "
        "values may dwarf the rest. Use fewer controls, or look for miscoded values."
    )


def _ridge_of_levels(sample: Sample, index: Index) -> Array:
    """Each level's penalty, from the variance of its effect by DerSimonian and Laird's moments.

    With W a level's working weight, G its sum of scores and t its effect so far, the unshrunk
    effect is t + G / W. Its noise has the variance V / W^2, and the rest is the effect's variance.
    """
    sizes = sample.effect_sizes
    W, V, G = sample.total(partial(_by_level, index, sum(sizes)), "Propensity", 4).T
    unshrunk = G / W + (0.0 if index.table is None else index.table)
    excess = W * unshrunk**2 - V / W
    variances = [max(excess[at].sum() / W[at].sum(), LEAST_VARIANCE) for at in slices(sizes)]
    return V / W / np.repeat(variances, sizes)


def _by_level(index: Index, nlevels: int, rows: Rows) -> Array:
    weights = index.weights(rows)
    values = np.column_stack([weights, rows.weights * weights, index.scores(rows)])
    return indicators(rows, nlevels) @ values


def _working_columns(index: Index, net: Net, rows: Rows) -> Array:
    values = net(rows)  # a copy of its own
    values *= np.sqrt(index.weights(rows))[:, None]
    return values
