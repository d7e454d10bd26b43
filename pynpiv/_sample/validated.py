"""The validated sample that every estimator starts from."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pynpiv import _options
from pynpiv._dependence import Errors
from pynpiv._errors import DataError, FormulaError, NPIVError
from pynpiv._formula.expression import Expression, State
from pynpiv._frames.lockstep import together
from pynpiv._sample.effects import Effects
from pynpiv._sample.partitions import PartitionedRows, stride
from pynpiv._sample.rows import Rows
from pynpiv._sample.variables import Variable
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative

T = TypeVar("T")


@record("SampleWithErrors", eq=False)
class Sample:
    formula: str
    outcome: str
    regressors: tuple[Variable, ...]
    instruments: tuple[Variable, ...]
    #: The regressors' expressions and what they learnt, for evaluating new rows.
    transforms: tuple[tuple[Expression, State | None], ...]
    #: The (regressor, instrument) pairs that are the same variable.
    exogenous: tuple[tuple[int, int], ...]
    #: The combinations of category codes that occur, one to a row.
    X_groups: Array
    W_groups: Array
    control_names: tuple[str, ...]
    control_whitener: Array
    y_mean: float
    y_scale: float
    nobs: int
    nmissing: int
    nweightless: int
    weights_name: str | None
    errors: Errors
    index: pd.Index | None
    #: None once a result has let go of a Dask frame.
    store: Rows | PartitionedRows | None
    #: All the rows if they are in memory or few, else some thousands spread over the partitions.
    preview: Rows
    #: If the leading instruments are indexes: the regressor that each predicts, and the least of
    #: their concentration parameters, discounted for their noise.
    indexed: tuple[int, ...] = ()
    concentration: float = 0.0
    #: The factor by which they were discounted.
    index_noise: float = 1.0
    effect_names: tuple[str, ...] = ()
    effect_sizes: tuple[int, ...] = ()
    nsingletons: int = 0
    #: None too once a result has let go of it.
    effects: Effects | None = None
    #: The number of a short panel's units, and whether the first kind of cluster holds them.
    ngroups: int = 0
    groups_are_clustered: bool = False
    #: The controls that could bend.
    numbers: tuple[Variable, ...] = ()
    #: A sentence with the call in which any exogenous regressors are controls.
    as_controls: str = ""
    #: The regressors' lowest and highest values in each of the `X_groups`. None unless there are
    #: both categories and numbers among them, and in a sample that 1.2 or earlier stored.
    X_ranges: Array | None = None
    #: The outcome's range and number of values. None in a sample that 1.2 or earlier stored.
    outcome_values: Variable | None = None
    offset_name: str | None = None
    frequency_name: str | None = None
    #: The rows that were dropped for separation, and the number of levels that held them, if those
    #: were all levels of absorbed effects.
    nempty_levels: int = 0
    nempty: int = 0
    #: The controls whose codes the rows keep as `categories`.
    categories: tuple[Variable, ...] = ()
    #: The columns' names and labels, where the frame has labels as maketables keeps them.
    labels: tuple[tuple[str, str], ...] = ()
    #: What each level of the effects took from the controls. None once a result has let go of it.
    controls_by_level: Array | None = None

    @property
    def in_memory(self) -> bool:
        return self.store is self.preview

    @property
    def is_reordered(self) -> bool:
        """Whether the rows have come in different orders in the passes so far."""
        return isinstance(self.store, PartitionedRows) and self.store.witness.is_reordered

    @property
    def rows(self) -> Rows:
        if not self.in_memory:
            raise NPIVError(
                "This needs every row, but the data are a Dask DataFrame, whose rows are never "
                "collected. For fitted values use data.map_partitions(fit.predict)."
            )
        return self.preview

    @cached_property
    def subsample(self) -> Rows:
        """Some thousands of rows from all over the sample: the same ones in memory and on Dask."""
        every = stride(self.nobs)
        return self.preview.thinned(every) if self.in_memory and every > 1 else self.preview

    def subsampled(self, values: Array) -> Array:
        """The subsample's part of values with one for each row of the preview."""
        return values if self.subsample is self.preview else values[self.subsample.positions]

    def subsample_of(self, letter: str) -> Array:
        """The subsample's "X" or "W", followed by the extremes of any rows that it leaves out."""
        values = getattr(self.subsample, letter)
        ends = np.array([[item.low, item.high] for item in self.variables(letter)]).T
        return values if len(values) == self.nobs else np.vstack([values, ends])

    @cached_property
    def known(self) -> dict[Any, Any]:
        """What has been worked out from the rows, so that it is done once."""
        return {}

    @property
    def is_regression(self) -> bool:
        regressors = {i for i, _ in self.exogenous}
        instruments = {j for _, j in self.exogenous}
        return (len(regressors), len(instruments)) == (len(self.regressors), len(self.instruments))

    @property
    def endogenous(self) -> list[Variable]:
        shared = {i for i, _ in self.exogenous}
        return [item for i, item in enumerate(self.regressors) if i not in shared]

    @property
    def excluded(self) -> list[Variable]:
        shared = {j for _, j in self.exogenous}
        return [item for j, item in enumerate(self.instruments) if j not in shared]

    @property
    def nexcluded(self) -> int:
        """The number of excluded instruments, counting a category by its dummies."""
        return sum(item.ncolumns for item in self.excluded)

    @property
    def has_one_numeric_instrument(self) -> bool:
        """Whether one excluded number instruments one number, so that it needs no index."""
        variables = [*self.endogenous, *self.excluded]
        return len(variables) == 2 and not any(v.is_category or v.is_slope for v in variables)

    @property
    def to_treatment_effect(self) -> str:
        """A sentence that points to the estimator for a binary treatment, if the model has one."""
        if [item.is_category and item.ncolumns for item in self.endogenous] != [1]:
            return ""
        return (
            f" marginal_treatment_effect() shows how the effect of {self.endogenous[0].name} "
            "varies with people's resistance to it, and gives the ATE, ATT and ATU."
        )

    @property
    def instrument_columns(self) -> int:
        """How many linear columns the instruments make, with categories as indicators."""
        return sum(item.ncolumns for item in self.instruments)

    def stands_for_a_number(self, index: int) -> bool:
        """Whether an index predicts a continuous regressor, and not a category or a scale."""
        return self.indexed[index] in continuous(self.regressors)

    def variables(self, letter: str) -> tuple[Variable, ...]:
        return self.regressors if letter == "X" else self.instruments

    def total(self, function: Callable[[Rows], T], label: str, width: int = 1) -> T:
        if isinstance(self.store, PartitionedRows):
            return self.store.total(function, label, width)
        return self.rows.total(function, label, width, again=True)

    def total_under(self, factors: Callable[[Rows], Array]) -> Callable[..., Any]:
        """`total`, for functions that take other weights beside the rows: these times their own."""

        def total(function: Callable[[Rows, Array], T], label: str, width: int = 1) -> T:
            return self.total(partial(_reweighted, factors, function), label, width)

        return total

    def together(self, *tasks: Callable[[], Any]) -> list[Any]:
        """The results of some tasks. On Dask they have shared their passes."""
        return [task() for task in tasks] if self.in_memory else together(*tasks)

    def through(self, step: Callable[[Rows], Rows], width: int = 1, **changes: Any) -> "Sample":
        """The sample with a step applied to all its rows, which needs `width` numbers for each."""
        step = partial(Rows.mapped, step=step, width=width)
        preview = step(self.preview, again=True)
        store = self.store.through(step) if isinstance(self.store, PartitionedRows) else preview
        return replace(self, preview=preview, store=store, **changes)

    def with_reach(self, errors: Errors) -> "Sample":
        """The sample with errors that know how far they reach, on the units that those need."""
        errors, codes = errors.pooled()
        errors.check_reach()
        if codes is None:
            return replace(self, errors=errors)
        return self.through(partial(_recoded, codes), errors=errors)

    def for_variances(self) -> "Sample":
        """The subsample, if its rows are independent and so show the whole sample's variances.

        A variance that is summed over it must be scaled up by the ratio of the numbers of rows.
        """
        if self.errors.is_grouped or self.effect_names:
            return self
        rows = self.subsample
        errors = replace(self.errors, units=(len(rows),))
        return replace(self, store=rows, preview=rows, nobs=len(rows), errors=errors)

    def without_correction(self) -> "Sample":
        """The sample with the same kind of errors, but no small-sample correction."""
        return replace(self, errors=replace(self.errors, small_sample="none"))

    def forget_columns(self) -> None:
        """Free the columns that are remembered for its chunks. They come back when needed."""
        self.preview.forget_chunks()

    def detached(self, from_dask: bool = False) -> "Sample":
        """The sample as a result keeps it: with its rows, unless they are Dask's."""
        rows = replace(self.preview, groups=None, numbers=None, offset=None, categories=None)
        return replace(
            self,
            preview=rows,
            store=None if from_dask else rows,
            effects=None,
            categories=(),
            controls_by_level=None,
        )

    def position(self, argument: str, value: Any, letter: str = "X") -> int:
        """Which regressor, or instrument, an argument means: by name, or by number from 1."""
        names = [item.name for item in self.variables(letter)]
        noun = "regressor" if letter == "X" else "instrument"
        one = f"{'a' if letter == 'X' else 'an'} {noun}"
        if isinstance(value, str):
            by_column = [item.columns == (value,) and letter == "X" for item, _ in self.transforms]
            if value.strip("`") in names:
                return names.index(value.strip("`"))
            hint = f" Use {names[by_column.index(True)]!r}." if any(by_column) else ""
            raise NPIVError(f"{argument}={value!r} is not {one}; they are {names}.{hint}")
        if _options.integer(argument, value, 1) > len(names):
            raise NPIVError(f"{argument}={value} is beyond the {noun}s, which are {names}.")
        return int(value) - 1

    def derivative(self, deriv_index: Any, deriv_order: Any, highest: int) -> Derivative | None:
        """The derivative asked for. None if all regressors are categories and none was named."""
        order = _options.integer("deriv_order", deriv_order, 1)
        if order > highest:
            raise NPIVError(
                f"deriv_order is {order}, but this curve has derivatives only up to order "
                f"{highest}. Lower it, or raise the degree of the splines if you can."
            )
        if deriv_index is _options.FIRST:
            return next((Derivative(j, order) for j in continuous(self.regressors)), None)
        position = self.position("deriv_index", deriv_index)
        if self.regressors[position].is_category:
            raise NPIVError(
                f"deriv_index names {self.regressors[position].name!r}, a category (or a variable "
                "with two values), in which h has no derivative. Name a continuous regressor, or "
                "compare the categories with predict() or functional()."
            )
        return Derivative(position, order)

    def require_one_regressor(self, estimator: str) -> None:
        if len(self.regressors) > 1:
            raise FormulaError(
                f"{estimator}() fits a curve in one regressor, and the formula has "
                f"{[item.name for item in self.regressors]}. Move the exogenous ones to "
                f"controls=, where they enter linearly, or use npiv().{self.as_controls}"
            )
        if self.regressors[0].is_category:
            raise DataError(
                f"{self.regressors[0].name!r} is a category, or takes two values, so there is no "
                f"curve to smooth. Use npiv().{self.to_treatment_effect}"
            )

    def require_rows(self, needed: int, reason: str) -> None:
        if self.nobs < needed:
            raise DataError(
                f"There are too few rows: {self.nobs:,}, where {reason} needs at least {needed:,}."
                + self.as_controls
            )


def _reweighted(
    factors: Callable[[Rows], Array], function: Callable[[Rows, Array], T], rows: Rows
) -> T:
    return function(rows, rows.weights * factors(rows))


def _recoded(codes: Array, rows: Rows) -> Rows:
    return replace(rows, clusters=codes[rows.clusters])


def continuous(variables: Sequence[Variable]) -> list[int]:
    return [j for j, item in enumerate(variables) if not item.is_category]


def categorical(variables: Sequence[Variable]) -> list[int]:
    return [j for j, item in enumerate(variables) if item.is_category]


def group_codes(matrix: Array, columns: Sequence[int], groups: Array) -> Array:
    """Each row's position among the sorted `groups` of category codes, or -1 if absent."""
    code = np.zeros(len(matrix), np.intp)
    prefix = np.zeros(len(groups), np.intp)
    for k, column in enumerate(columns):
        radix = int(groups[:, k].max()) + 1
        # Numbering afresh after each column keeps the lookup table small.
        known, prefix = np.unique(prefix * radix + groups[:, k], return_inverse=True)
        lookup = np.full((len(groups) + 1) * radix, -1)
        lookup[known] = np.arange(len(known))
        code = lookup[code * radix + matrix[:, column].astype(np.intp)]
    return code
