"""Turns an evaluated table into rows of numbers."""

import itertools
import math
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pynpiv._errors import DataError, FormulaError
from pynpiv._formula.expression import Expression
from pynpiv._formula.model import Model, dummies
from pynpiv._frames.labels import in_order
from pynpiv._frames.rounding import snapped
from pynpiv._sample.interactions import Interaction
from pynpiv._sample.rows import Rows
from pynpiv._sample.survey import Survey
from pynpiv._sample.table import ColumnTable
from pynpiv._sample.variables import FEW_VALUES, MANY_ROWS, Variable, shown
from pynpiv._typing import Array

MAX_LEVELS = 2000
MAX_CONTROL_COLUMNS = 10_000
#: The most levels that the categorical regressors may have together. Time grows with their cube.
MAX_REGRESSOR_LEVELS = 750
#: An effect makes a short panel if it has at least so many levels, with at most so many rows each.
PANEL_UNITS, PANEL_PERIODS = 30, 20
#: Only so many controls are given the chance to bend.
MOST_NUMBERS = 30


@dataclass(frozen=True, eq=False)
class Encoder:
    model: Model
    regressors: tuple[Variable, ...]
    #: The model's instruments, and then the columns of its interactions.
    instruments: tuple[Variable, ...]
    interactions: tuple[Interaction, ...]
    #: Each factor of the controls, and how many columns it gives.
    factors: tuple[tuple[Variable, int], ...]
    #: The labels in order, for the clusters or times and then for the effects.
    levels: tuple[pd.Index, ...]
    nunits: int
    nrows: int
    #: The controls that lose their first column, as a category does, since h has the constant.
    reduced: frozenset[Expression]
    #: The values of each number that has them only up to rounding error in some rows.
    blurred: dict[Expression, tuple[float, ...]]
    outcome: Variable | None
    #: If they were asked for, the controls that are categories or have two values.
    categories: tuple[tuple[Expression, Variable], ...]

    @classmethod
    def of(cls, model: Model, survey: Survey, nunits: int, keeps_categories: bool) -> "Encoder":
        def variable(item: Expression, two_values: bool = True) -> Variable:
            if survey.tallies[item].width > 1:
                raise FormulaError(
                    f"{item.label!r} gives several columns. Name the variable itself, since the "
                    "estimator builds its own basis; such terms may go in controls."
                )
            return survey.tallies[item].variable(item.label, two_values_are_categories=two_values)

        outcome = None if model.outcome is None else variable(model.outcome, False)
        if outcome is not None and outcome.levels:
            ends = outcome.levels[-1], outcome.levels[0]
            choices = (f"I({outcome.name} == {level!r})" for level in ends)
            raise DataError(
                f"The outcome {outcome.name!r} must be numeric, but holds categories such as "
                f"{outcome.levels[0]!r}. For the probability of one, write {' or '.join(choices)}."
            )
        if model.offset is not None:
            tally = survey.tallies[model.offset]
            if tally.declared is not None or tally.width > 1:
                raise DataError(f"The offset {model.offset.label!r} must be one column of numbers.")
        logical = {f for term in model.controls for f in term if f.is_logical and len(term) > 1}
        factors = tuple(_factor(survey, item, item in logical) for item in model.control_factors)
        for factor, _ in factors:
            if len(factor.levels or ()) > min(MAX_LEVELS, survey.nrows // 2):
                raise DataError(
                    f"The control {factor.name!r} has {len(factor.levels or ()):,} categories in "
                    f"{survey.nrows:,} rows, too many for dummies. Pass its column as absorb= "
                    "instead, or group them."
                )
        by_item = dict(zip(model.control_factors, factors, strict=True))
        _check_size(model, by_item, survey.nrows)
        regressors = tuple(_with_values(variable(item), survey, item) for item in model.regressors)
        _check_levels(regressors)
        instruments = tuple(map(variable, model.instruments))
        interactions = tuple(
            Interaction(term, tuple(variable(item, item.is_logical) for item in term))
            for term in model.interactions
        )
        instruments += tuple(column for item in interactions for column in item.variables)
        reduced = _reduced(model, survey, by_item)
        labels = tuple(in_order(counts.index) for counts in survey.labels)
        for levels in labels:  # pandas fills its lookup table on first use, which threads race for
            levels.get_indexer(levels[:1])
        variables = regressors, instruments, interactions, factors
        blurred = {
            item: tally.values
            for item, tally in survey.tallies.items()
            if tally.is_blurred and tally.values and tally.declared is None
        }
        coded = ((item, _factor(survey, item, True)[0]) for item in model.control_factors)
        categories = tuple(pair for pair in coded if keeps_categories and pair[1].is_category)
        counts = nunits, survey.nrows
        return cls(model, *variables, labels, *counts, reduced, blurred, outcome, categories)

    @property
    def ngroups(self) -> int:
        """The number of a short panel's units, or 0: the levels of its finest effect."""
        dummies = (len(factor.levels or ()) for _, factor in self._main_effects())
        count = max([0, *map(len, self.levels[self.nunits :]), *dummies])
        return count if count >= max(PANEL_UNITS, self.nrows / PANEL_PERIODS) else 0

    @property
    def numbers(self) -> list[tuple[Expression, Variable]]:
        """The controls that could bend: numbers with over two values, each in a term of its own."""
        numeric = [
            (k, v) for k, v in self._main_effects() if not v.levels and v.distinct not in (1, 2)
        ]
        return numeric[:MOST_NUMBERS]

    def encode(self, table: ColumnTable) -> Rows:
        """The table as numbers, with the controls and weights not yet standardised."""
        exact = {
            item: snapped(table.values[item], exact_values)
            for item, exact_values in self.blurred.items()
        }
        table = replace(table, values=table.values | exact)
        model = self.model
        nrows = table.nrows
        outcome = np.zeros(nrows) if model.outcome is None else table.values[model.outcome]
        W = _matrix(table, model.instruments, self.instruments[: len(model.instruments)])
        if self.interactions:
            W = np.hstack([W, *(item.encode(table) for item in self.interactions)])
        pairs = zip(self.levels, table.labels, strict=True)
        codes = [levels.get_indexer(labels) for levels, labels in pairs]
        units = [*codes[: self.nunits], None, None]
        effects = codes[self.nunits :]
        before = np.cumsum([0, *map(len, self.levels[self.nunits : -1])])
        return Rows(
            y=np.array(outcome),
            X=_matrix(table, model.regressors, self.regressors),
            W=W,
            controls=self._controls(table).to_numpy(float)
            if self.factors
            else np.empty((nrows, 0)),
            weights=np.broadcast_to(1.0, nrows) if table.weights is None else table.weights,
            clusters=units[0],
            second=units[1],
            effects=np.column_stack(effects) + before if effects else None,
            groups=self._groups(table, effects),
            numbers=_matrix(table, *zip(*self.numbers, strict=True)) if self.numbers else None,
            offset=None if model.offset is None else np.array(table.values[model.offset]),
            categories=self._categories(table),
        )

    def _categories(self, table: ColumnTable) -> Array | None:
        if not self.categories:
            return None
        return _matrix(table, *zip(*self.categories, strict=True)).astype(np.int16)

    def _main_effects(self) -> list[tuple[Expression, Variable]]:
        """The controls that are one variable each."""
        pairs = zip(self.model.control_factors, self.factors, strict=True)
        alone = [list(term) for term in self.model.controls]
        return [(item, factor) for item, (factor, width) in pairs if width == 1 and [item] in alone]

    def _groups(self, table: ColumnTable, effects: list[Array]) -> Array | None:
        count = self.ngroups
        for levels, codes in zip(self.levels[self.nunits :], effects, strict=True):
            if len(levels) == count:
                return codes
        for item, factor in self._main_effects():
            if factor.levels and len(factor.levels) == count:
                return factor.encode(table.values[item]).astype(np.intp)
        return None

    def control_names(self) -> tuple[str, ...]:
        if not self.factors:
            return ()

        def label(match: re.Match[str]) -> str:
            factor, width = self.factors[int(match[1])]
            if match[4] is not None and self.model.control_factors[int(match[1])].is_logical:
                return factor.name if match[3] else f"{factor.name}[{match[4] == '1'}]"
            if match[4] is not None and factor.levels is not None:
                return f"{factor.name}[{match[3] or ''}{shown(factor.levels[int(match[4])])}]"
            return factor.name if width == 1 else f"{factor.name}[{int(match[2]) + 1}]"

        names = self._controls(None).columns
        return tuple(re.sub(r"f(\d+)_(\d+)(?:\[(T\.)?(\d+)\])?", label, name) for name in names)

    def _controls(self, table: ColumnTable | None) -> pd.DataFrame:
        """Dummies and interactions by formulaic, on stand-in columns that it cannot misread."""
        columns: dict[str, object] = {}
        stand_ins = {}
        pairs = zip(self.model.control_factors, self.factors, strict=True)
        for i, (item, (factor, width)) in enumerate(pairs):
            values = np.zeros(width) if table is None else factor.encode(table.values[item])
            stand_ins[item] = [f"f{i}_{j}" for j in range(width)]
            for name, part in zip(stand_ins[item], values.reshape(-1, width).T, strict=True):
                columns[name] = part
                if factor.levels is not None:
                    columns[name] = pd.Categorical(part.astype(int), range(len(factor.levels)))
        for item in self.reduced:  # the constant takes its first column's place
            stand_ins[item][0] = ""
        products = (
            itertools.product(*(stand_ins[k] for k in term)) for term in self.model.controls
        )
        terms = [
            ":".join(filter(None, each)) for product in products for each in product if any(each)
        ]
        return dummies(terms, pd.DataFrame(columns))


@dataclass(frozen=True, eq=False)
class Standardiser:
    """Gives the weights mean one, and the controls mean zero and identity covariance."""

    mean_weight: float
    control_mean: Array
    #: Coefficients on the standardised controls, times this, are in the user's units.
    whitener: Array

    def __call__(self, rows: Rows) -> Rows:
        weights = rows.weights if self.mean_weight == 1 else rows.weights / self.mean_weight
        controls = (rows.controls - self.control_mean) @ self.whitener
        return replace(rows, controls=controls, weights=weights)


def _factor(survey: Survey, item: Expression, two_values: bool) -> tuple[Variable, int]:
    """A factor of the controls, and its number of columns. A constant one is left out later."""
    tally = survey.tallies[item]
    variable = tally.variable(item.label, two_values_are_categories=two_values, must_vary=False)
    return variable, tally.width


def _reduced(
    model: Model, survey: Survey, factors: dict[Expression, tuple[Variable, int]]
) -> frozenset[Expression]:
    """The splines whose columns sum to one, in a term that would then repeat other columns.

    It does if the rest of the term is among the controls too, or if that sums to one as well.
    """
    terms = {frozenset(term) for term in model.controls}
    splines = {item for item in factors if survey.tallies[item].spans_constant}
    sum_to_one = splines | {item for item, (factor, _) in factors.items() if factor.is_category}
    return frozenset(
        item
        for term in terms
        for item in term & splines
        if term - {item} in terms or term <= sum_to_one
    )


def _with_values(variable: Variable, survey: Survey, item: Expression) -> Variable:
    values = survey.tallies[item].values or ()
    most = min(FEW_VALUES, survey.nrows / MANY_ROWS)
    is_discrete = not variable.is_category and len(values) <= most
    return replace(variable, values=values) if is_discrete else variable


def _check_levels(regressors: tuple[Variable, ...]) -> None:
    names = [item.name for item in regressors if item.is_category]
    if (count := sum(len(item.levels or ()) for item in regressors)) > MAX_REGRESSOR_LEVELS:
        raise DataError(
            f"The regressors {names} have {count:,} categories, and the limit is "
            f"{MAX_REGRESSOR_LEVELS:,}, since each gets its own curve. For one curve with a level "
            "for each, take the column out of the formula and pass it as absorb=. Or merge some."
        )


def _check_size(model: Model, factors: dict[Expression, tuple[Variable, int]], nrows: int) -> None:
    """Before any column is made. Each term has at least so many."""
    sizes = {item: factor.ncolumns * width for item, (factor, width) in factors.items()}
    count = sum(math.prod(sizes[item] for item in term) for term in model.controls)
    if count > MAX_CONTROL_COLUMNS:
        raise DataError(
            f"The controls have {count:,} columns or more, and the limit is "
            f"{MAX_CONTROL_COLUMNS:,}. Pass categories, and their cells, as absorb= instead."
        )
    if count > nrows:
        raise DataError(f"There are too few rows: {nrows:,} for {count:,} controls or more.")


def _matrix(
    table: ColumnTable, items: tuple[Expression, ...], variables: tuple[Variable, ...]
) -> Array:
    matrix = np.empty((table.nrows, len(items)), order="F")
    for j, (item, variable) in enumerate(zip(items, variables, strict=True)):
        matrix[:, j] = variable.encode(table.values[item])
    return matrix
