"""Fits the propensity by penalised likelihood, in Newton steps that are each a regression.

The lines in the instruments and controls are free. Their bends and products, and a spline in the
plain model's index, have penalties by restricted likelihood, so they vanish where that model is
right. Where it is wrong they matter: a propensity that is off passes for an effect that varies.

Absorbed effects enter the index as random ones. Free ones would be infinite in a level whose rows
are all treated, and in any small level they would mostly repeat each row's own treatment. Only
the published estimator has them free, since it is a plain probit or logit.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pynpiv._families import Link
from pynpiv._inference.scores import Combined, Scores
from pynpiv._instruments.ridge import orthonormal_span
from pynpiv._linalg import slices
from pynpiv._links.index import Likelihood, LinkIndex
from pynpiv._links.newton import SETTLED, WorkingProblem, iterate, net_of_effects, working_effects
from pynpiv._methods.treatment.propensity_terms import (
    FREE_PARTS,
    PENALISED_PARTS,
    Lines,
    PropensityTerms,
)
from pynpiv._penalties.fit import PenalisedFit
from pynpiv._penalties.layout import Layout, joined, net_of_span
from pynpiv._penalties.likelihood import PenalisedBlocks
from pynpiv._sample import Columns, Remembered, Rows, Sample
from pynpiv._sample.effects import Effects, at_rows, indicators
from pynpiv._typing import Array

#: The plain model is fitted until a step changes its index by this weighted root mean square.
NEAR = 0.05
#: No row's working weight is less.
LEAST_WEIGHT = 1e-8
#: The bends' prior variances have no bound to speak of.
AMPLITUDES = dict.fromkeys(PENALISED_PARTS, 1e4)
#: The variance of an absorbed effect in the index is taken to be at least this.
LEAST_VARIANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Propensity:
    index: LinkIndex
    terms: PropensityTerms
    layout: Layout
    #: The combinations of the columns that are the instruments' fit on the controls and effects.
    #: It is weighted as the rows inform the index, so rows whose treatment is certain have no say.
    expected: Array
    #: The scores of the coefficients, and the index's derivatives in those: `columns @ regressors`.
    scores: Scores
    columns: Columns
    regressors: Array
    #: The absorbed effects under the working weights, if they are free.
    fixed_effects: Effects | None

    def through_index(self, sample: Sample, slopes: Columns, width: int) -> Scores:
        """The scores of the means of `slopes` times the error of the index."""
        products = partial(
            sample.total, partial(_products, slopes, self.columns), "Errors", 4 * width
        )
        over_weights = partial(_over_weights, self.index, slopes)
        sums, net = sample.together(
            products,
            partial(net_of_effects, sample, self.index, self.fixed_effects, over_weights, width),
        )
        scores = self.scores.along(sums @ self.regressors / sample.nobs)
        if net.table is None:
            return scores
        of_effects = partial(_through_effects, self.index, net.table / sample.nobs)
        return replace(scores, direct=Combined(of_effects, np.eye(width)))

    def of_controls(self, rows: Rows) -> Array:
        """The controls' and effects' part of the index: its value at the expected instruments."""
        return self.index_at(rows, self.index.columns(rows) @ self.expected)

    def probability(self, index: Array) -> Array:
        return self.index.likelihood.link.mean(index)

    def index_at(self, rows: Rows, Z: Array) -> Array:
        """The index that the rows would have with these coordinates of the instruments."""
        return self.index.of(joined(self.terms.parts(rows, Z)), rows)


def _products(slopes: Columns, of_index: Columns, rows: Rows) -> Array:
    return slopes(rows).T @ rows.weighted(of_index(rows))


def _over_weights(index: LinkIndex, columns: Columns, rows: Rows) -> Array:
    return columns(rows) / index.weights(rows)[:, None]


def _through_effects(index: LinkIndex, table: Array, rows: Rows) -> Array:
    return at_rows(table, rows) * rows.weighted(index.scores(rows))[:, None]


def fit_propensity(
    sample: Sample, link: Link, is_spline: bool, bends_controls: bool, is_published: bool
) -> Propensity:
    lines = Lines.of(sample, fixes_effects=is_published)
    plain, ridge = _plain_fit(sample, lines, link)
    assert plain.fitted is not None
    terms = PropensityTerms.of(sample, lines, plain.fitted, is_spline, bends_controls)
    layout = Layout.of(terms.parts(sample.preview[:1]))
    outcome = layout.pick("treated")[:, 0]
    fitted = np.pad(plain.fitted, (0, layout.width - len(plain.fitted)))
    start = replace(plain, columns=Remembered(terms, layout.width), fitted=fitted)
    shrunk = partial(_shrunk_effects, sample, ridge)
    absorber = partial(working_effects, sample) if is_published else shrunk
    problem = WorkingProblem.at(sample, start, absorber)
    penalised = {name: layout.pick(name) for name in PENALISED_PARTS}
    blocks = PenalisedBlocks.of(problem.model, layout.pick(*FREE_PARTS), penalised)
    centred = net_of_span(problem.model.gram, outcome, layout.pick("constant"))
    penalties = blocks.for_each(blocks.choose(centred, AMPLITUDES).likeliest)

    def fit(problem: WorkingProblem) -> PenalisedFit:
        return PenalisedFit(replace(blocks, model=problem.model), outcome, penalties)

    problem, index = iterate(
        problem,
        lambda problem: fit(problem).fitted,
        lambda problem, index: problem.size_of_step(index) < SETTLED,
        sample.regressors[0].name,
    )
    if is_published:  # so that the errors are taken at the estimate
        problem = problem.after_step(index)
        index = problem.index_of(fit(problem).fitted)
    columns = replace(problem.net, columns=index.columns)
    Z = layout.pick("instruments")
    given = layout.pick("constant", "controls", "level means")
    expected = Z - net_of_span(problem.model.gram, Z, given)
    scores = fit(problem).regression_scores()
    effects = problem.effects if is_published else None
    return Propensity(index, terms, layout, expected, scores, columns, blocks.X, effects)


def _plain_fit(sample: Sample, lines: Lines, link: Link) -> tuple[LinkIndex, Array | None]:
    """The index without any bends, roughly, and the penalty on each absorbed level."""
    width = lines(sample.preview[:1]).shape[1]
    likelihood = Likelihood(link, _treated, LEAST_WEIGHT)
    start = LinkIndex(likelihood, Remembered(lines, width), np.zeros(width))
    outcome, regressors = np.hsplit(np.eye(width), [1])

    def effects(index: LinkIndex) -> Effects | None:
        if index is start or not sample.effect_names:  # at first the levels all share the mean
            return None
        return _shrunk_effects(sample, _ridge_of_levels(sample, index), index)

    def fit(problem: WorkingProblem) -> Array:
        span = orthonormal_span(problem.model.gram, regressors)
        return span @ (span.T @ problem.model.gram @ outcome[:, 0])

    def is_near(problem: WorkingProblem, index: LinkIndex) -> bool:
        return problem.index is not start and problem.size_of_step(index) < NEAR

    name = sample.regressors[0].name
    problem, index = iterate(WorkingProblem.at(sample, start, effects), fit, is_near, name)
    return index, None if problem.effects is None else problem.effects.ridge


def _treated(rows: Rows) -> Array:
    return rows.X[:, 0]


def _shrunk_effects(sample: Sample, ridge: Array | None, index: LinkIndex) -> Effects | None:
    effects = working_effects(sample, index)
    return None if effects is None or ridge is None else effects.shrunk(ridge)


def _ridge_of_levels(sample: Sample, index: LinkIndex) -> Array:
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


def _by_level(index: LinkIndex, nlevels: int, rows: Rows) -> Array:
    weights = index.weights(rows)
    values = np.column_stack([weights, rows.weights * weights, index.scores(rows)])
    return indicators(rows, nlevels) @ values
