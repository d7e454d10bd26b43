"""Fills a fit's table of named answers."""

from collections.abc import Callable
from functools import partial

from pynpiv._inference.blend import Means
from pynpiv._inference.estimands import AverageStep, BestLine, LevelEffect, OfOneRegressor, Slope
from pynpiv._pipeline.averages import Averages
from pynpiv._pipeline.best_line import best_line_of
from pynpiv._pipeline.levels import effects_by_level
from pynpiv._results.curves.effects_table import (
    BEST_LINE,
    LEVEL,
    SLOPE,
    STEP,
    EffectRow,
    EffectsTable,
    kind_of_derivative,
)
from pynpiv._sample import Sample, categorical
from pynpiv._storage.deferred import Deferred
from pynpiv._typing import Array, Derivative


def effects_table(
    averages: Averages, slope: Slope | None
) -> tuple[EffectsTable, dict[OfOneRegressor, Means]]:
    """The table, and what its leading rows were made from. `slope` is what was asked for."""
    sample = averages.sample
    step = None
    tasks: dict[OfOneRegressor, Callable[[], Means]] = {}
    if slope and sample.regressors[slope.column].values:
        step = AverageStep(slope.column, sample.regressors[slope.column])
        tasks[step] = partial(averages.means, step)
    if slope:
        tasks[slope] = partial(averages.means, slope, averages.estimated.average)
    leading = dict(zip(tasks, sample.together(*tasks.values()), strict=True))
    asked = _answer(averages, slope, leading[slope], keeps_influence=True) if slope else None
    of_terms = Deferred(partial(_of_terms, averages, asked))
    headline = step or slope or _first_endogenous_effect(sample)
    by_level: Deferred[dict[str, Array] | None] = Deferred.of({})
    if any(j not in headline.columns for j in categorical(sample.regressors)):
        by_level = Deferred(partial(effects_by_level, averages, headline))
    best_line = None
    # From a fit that assumes only E[u | W] = 0, it leans toward OLS in the tails and misses.
    if slope and averages.estimated.control is not None:
        best_line = Deferred(partial(_best_line, averages, slope.column))
    # Waiting holds on to the scores, and so to the Dask frame.
    if not sample.in_memory:
        sample.together(*(item.get for item in (of_terms, by_level, best_line) if item))
    elif len(sample.regressors) == 1 and asked and asked.kind == SLOPE:
        of_terms.get()  # nothing is left to work out
    of_step = _answer(averages, step, leading[step]) if step else None
    return EffectsTable(asked, of_step, of_terms, by_level, best_line), leading


def _answer(
    averages: Averages, estimand: OfOneRegressor, means: Means, keeps_influence: bool = False
) -> EffectRow:
    sample = averages.sample
    average = averages.evaluator.average(sample, estimand, means)
    influence = None
    if keeps_influence and average.influence is not None and sample.in_memory:
        influence = average.influence - sample.rows.weights * average.influence.mean()
    return EffectRow(*_term_and_kind(sample, estimand), average._replace(influence=influence))


def _of_terms(averages: Averages, asked: EffectRow | None) -> tuple[EffectRow, ...]:
    """Each term's average effect. The derivative that was asked for may be one of them."""
    sample = averages.sample

    def answer(estimand: OfOneRegressor) -> EffectRow:
        if asked and _term_and_kind(sample, estimand) == (asked.term, asked.kind):
            return asked
        return _answer(averages, estimand, averages.means(estimand))

    answers = sample.together(*(partial(answer, item) for item in _effects_of_terms(sample)))
    sample.forget_columns()  # the result holds on to the sample, for questions yet to come
    return tuple(answers)


def _best_line(averages: Averages, column: int) -> EffectRow:
    estimand = best_line_of(averages.sample, averages.estimated.curve, column)
    answer = _answer(averages, estimand, averages.means(estimand))
    averages.sample.forget_columns()
    return answer


def _effects_of_terms(sample: Sample) -> list[OfOneRegressor]:
    effects: list[OfOneRegressor] = []
    for column, item in enumerate(sample.regressors):
        if item.levels is None:
            effects.append(Slope(column))
        else:
            effects += [LevelEffect(column, level) for level in range(1, len(item.levels))]
    return effects


def _first_endogenous_effect(sample: Sample) -> OfOneRegressor:
    """The one that the summary leads with, if every regressor is a category."""
    return min(_effects_of_terms(sample), key=lambda item: item.column in dict(sample.exogenous))


def _term_and_kind(sample: Sample, estimand: OfOneRegressor) -> tuple[str, str]:
    item = sample.regressors[estimand.column]
    if isinstance(estimand, LevelEffect):
        return item.label(estimand.level), LEVEL
    if isinstance(estimand, Slope):
        derivative = Derivative(estimand.column, estimand.order)
        return item.name, kind_of_derivative(derivative, estimand.weight is not None)
    return item.name, BEST_LINE if isinstance(estimand, BestLine) else STEP
