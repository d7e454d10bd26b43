"""Reads one frame, or one partition of a frame: selects rows, drops them once, evaluates terms."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pynpiv._errors import DataError
from pynpiv._formula.expression import Expression, State
from pynpiv._formula.model import Model
from pynpiv._frames.columns import numbers, plain
from pynpiv._frames.containers import column_of, names_of, per_row
from pynpiv._frames.labels import is_dated, labels_of, places_of, require_times, singletons
from pynpiv._sample.frequency import Repeats
from pynpiv._sample.grouping import Grouping
from pynpiv._sample.terms import (
    SUBSET,
    Evaluated,
    condition,
    evaluate,
    gaps_in,
    of_whole_column,
    on_rows,
)
from pynpiv._typing import Array


@dataclass(frozen=True)
class ColumnTable:
    """The value of every expression on the rows that are kept."""

    values: dict[Expression, Any]
    #: None for an expression that depends on the whole column in a way that cannot be kept.
    states: dict[Expression, State | None]
    #: The expressions that are categories only because they are text.
    text: frozenset[Expression]
    weights: Array | None
    #: For each of the grouping's groups.
    labels: list[pd.Index]
    #: For each effect, the labels of the rows that were dropped as singletons.
    singletons: list[pd.Index]
    keep: Array
    missing: Counter[str]
    nmissing: int
    nweightless: int
    nsingletons: int
    nempty: int
    #: Under `frequency`, the position in the frame of each row, kept or not.
    positions: Array | None = None

    @property
    def kept(self) -> Array:
        """Picks the kept rows from the frame, each as often as it occurs."""
        return self.keep if self.positions is None else self.positions[self.keep]

    @property
    def nrows(self) -> int:
        return int(np.count_nonzero(self.keep))


class Cells(NamedTuple):
    """Some combinations of the levels of absorbed effects and of controls."""

    #: Each factor's position among the effects, or else its expression, with its levels.
    factors: tuple[tuple[Any, pd.Index], ...]
    #: The combinations, numbered as `np.ravel_multi_index` numbers them.
    codes: Array

    @property
    def are_levels_of_an_effect(self) -> bool:
        return len(self.factors) == 1 and isinstance(self.factors[0][0], int)

    def hold(self, labels: Sequence[Any]) -> Array:
        """Which rows lie in them, from the rows' labels for each factor."""
        levels = [item for _, item in self.factors]
        codes = [known.get_indexer(given) for known, given in zip(levels, labels, strict=True)]
        cells = np.ravel_multi_index(codes, [len(item) for item in levels], "clip")
        return np.isin(cells, self.codes) & (np.min(codes, axis=0) >= 0)


@dataclass(frozen=True)
class Reader:
    model: Model
    extra_columns: Mapping[str, Any]
    grouping: Grouping
    #: A condition, or a mask.
    subset: Any = None
    weights: Any = None
    na_action: str = "drop"
    frequency: Any = None
    #: Whether the frequencies count trials, and the outcome is the share of successes.
    counts_trials: bool = False
    #: For a partition, each effect's levels that have one row in the whole frame.
    singletons: tuple[pd.Index, ...] | None = None
    #: The cells whose rows are to be dropped, since they predict the outcome exactly.
    separated: tuple[Cells, ...] = ()
    #: Whether the rows are to keep the codes of the controls that are categories.
    keeps_categories: bool = False

    @property
    def columns(self) -> list[str]:
        """The names of those that it reads."""
        named = [item for item in (self.weights, self.frequency) if isinstance(item, str)]
        of_subset = self.subset.columns if isinstance(self.subset, Expression) else ()
        return [*self.model.columns, *self.grouping.columns, *of_subset, *named]

    def read(self, frame: pd.DataFrame) -> ColumnTable:
        if self.frequency is None:
            return self._read(frame, {})
        repeats = Repeats.of(self.frequency, frame)
        repeated = frame.iloc[repeats.positions, np.isin(names_of(frame), self.columns)]
        gaps = {_called("frequency", self.frequency): np.isnan(repeats.frequencies)}
        table = self._for(repeats)._read(repeated, gaps)
        values = table.values
        if self.counts_trials and (outcome := self.model.outcome):
            values = values | {
                outcome: repeats.successes(outcome.label, values[outcome], table.keep)
            }
        return replace(table, values=values, positions=repeats.positions)

    def _for(self, repeats: Repeats) -> "Reader":
        """The reader whose arguments have a value for each repeated row."""
        repeat = repeats.of_argument
        grouping = self.grouping
        units = tuple(tuple(repeat(grouping.argument, v) for v in unit) for unit in grouping.units)
        extra = {name: repeat(name, value) for name, value in self.extra_columns.items()}
        is_condition = isinstance(self.subset, Expression)
        return replace(
            self,
            extra_columns=extra,
            grouping=replace(grouping, units=units),
            subset=self.subset if is_condition else repeat("subset", self.subset),
            weights=repeat("weights", self.weights),
        )

    def _read(self, frame: pd.DataFrame, other_gaps: dict[str, Array]) -> ColumnTable:
        """`other_gaps` marks the rows that are incomplete for further reasons, by those reasons."""
        model = self.model
        expressions = self.model.expressions
        columns = {name: plain(self._column(frame, name), exact=True) for name in model.columns}
        attempts = ((item, of_whole_column(item, columns, frame.index)) for item in expressions)
        whole = {item: column for item, column in attempts if column is not None}
        needed = {name for item in expressions if item not in whole for name in item.columns}
        absent = {
            name: column.isna().to_numpy() for name, column in columns.items() if name in needed
        }
        absent |= other_gaps | {
            item.label: gaps_in(column.values) for item, column in whole.items()
        }
        weights = None
        if self.weights is not None:
            weights = numbers("weights", per_row("weights", self.weights, frame))
            absent[_called("weights", self.weights)] = np.isnan(weights)
        groups = []
        for argument, group in self.grouping.groups:
            groups.append([per_row(argument, value, frame) for value in group])
            for value, column in zip(group, groups[-1], strict=True):
                if argument == "hac":
                    require_times(_called(argument, value), column)
                absent[_called(argument, value)] = plain(column).isna().to_numpy()
            if argument == "spatial":
                groups[-1] = [places_of(group, groups[-1])]

        keep, learnt = self._selected(frame)
        missing = Counter({name: np.count_nonzero(gaps & keep) for name, gaps in absent.items()})
        nselected = np.count_nonzero(keep)
        for gaps in absent.values():
            keep &= ~gaps
        ncomplete = np.count_nonzero(keep)
        if weights is not None:
            _check_weights(weights[keep])
            keep &= weights > 0
        nweighted = np.count_nonzero(keep)

        def labels_for(source: int | Expression) -> Any:
            if isinstance(source, int):
                return labels_of(groups[len(self.grouping.units) + source], keep)
            return np.asarray(evaluated_on(source, keep).values)

        def evaluated_on(item: Expression, rows: Array) -> Evaluated:
            return (
                on_rows(item, whole[item], rows) if item in whole else evaluate(item, columns, rows)
            )

        for cells in self.separated:
            is_separated = cells.hold([labels_for(source) for source, _ in cells.factors])
            keep[np.flatnonzero(keep)[is_separated]] = False
        nfilled = np.count_nonzero(keep)
        labels = [labels_of(group, keep) for group in groups]
        effects = labels[len(self.grouping.units) :]
        lone = [item[:0] for item in effects]
        if effects and (alone := self._alone(effects)).any():
            lone = [item[alone] for item in effects]
            keep[np.flatnonzero(keep)[alone]] = False
            labels = [item[~alone] for item in labels]

        evaluated = {item: evaluated_on(item, keep) for item in expressions}
        return ColumnTable(
            values={item: evaluation.values for item, evaluation in evaluated.items()},
            states=learnt | {item: evaluation.state for item, evaluation in evaluated.items()},
            text=frozenset(item for item, evaluation in evaluated.items() if evaluation.is_text),
            weights=None if weights is None else weights[keep],
            labels=labels,
            singletons=lone,
            keep=keep,
            missing=+missing,
            nmissing=int(nselected - ncomplete),
            nweightless=int(ncomplete - nweighted),
            nsingletons=int(nfilled - np.count_nonzero(keep)),
            nempty=int(nweighted - nfilled),
        )

    def _selected(self, frame: pd.DataFrame) -> tuple[Array, dict[Expression, State | None]]:
        """As in R, a row is left out where the condition is missing."""
        subset = self.subset
        if isinstance(subset, Expression):
            given = {name: self._column(frame, name) for name in subset.columns}
            # Dates stay as they are, so that they compare with text such as "2020-01-31".
            columns = {
                name: pd.Series(column.array) if is_dated(column) else plain(column, exact=True)
                for name, column in given.items()
            }
            keep, state = condition(subset, columns)
            return keep, {subset: state}
        if subset is None:
            return np.ones(len(frame), bool), {}
        mask = per_row("subset", subset, frame)
        if len(mask) and pd.api.types.infer_dtype(mask.dropna(), skipna=True) != "boolean":
            raise DataError(SUBSET)
        return mask.astype("boolean").to_numpy(dtype=bool, na_value=False).copy(), {}

    def _alone(self, effects: list[pd.Index]) -> Array:
        if self.singletons is None:
            return singletons(effects)
        pairs = zip(effects, self.singletons, strict=False)
        are_lone = [labels.isin(levels) for labels, levels in pairs if len(levels)]
        return np.any([np.zeros(len(effects[0]), bool), *are_lone], axis=0)

    def _column(self, frame: pd.DataFrame, name: str) -> pd.Series:
        if name in self.extra_columns:
            return per_row(name, self.extra_columns[name], frame)
        if name in names_of(frame):
            return column_of(frame, name)
        index = frame.index
        keys = index.get_level_values(name) if name in index.names else index.to_flat_index()
        return pd.Series(keys)


def _check_weights(weights: Array) -> None:
    for kind, bad in (("negative", weights < 0), ("infinite", np.isinf(weights))):
        if bad.any():
            raise DataError(
                f"weights are {kind} in {np.count_nonzero(bad):,} of the rows. "
                "Every weight must be finite, and zero or positive."
            )


def _called(argument: str, value: Any) -> str:
    return value if isinstance(value, str) else argument
