"""Newton's method as iterated least squares (Nelder and Wedderburn, 1972).

A step is a regression of the working outcome on the columns, each times the root of the working
weight. That is an ordinary model on the same sample, so penalties and scores need nothing new.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pynpiv._errors import DataError
from pynpiv._instruments.linear import LinearModel
from pynpiv._links.index import LinkIndex
from pynpiv._sample import Columns, Net, Remembered, Rows, Sample, gram_of
from pynpiv._sample.effects import Effects
from pynpiv._typing import Array

MOST_ITERATIONS = 60
#: After a step that changes the index by this root mean square, the next would be its square.
SETTLED = 3e-4
#: A step is halved if it raises the deviance by more than the penalties could account for.
RISE = 1.2
MOST_HALVINGS = 10

#: Gives the absorbed effects under an index's working weights, or None to leave them out.
Absorber = Callable[[LinkIndex], Effects | None]


@dataclass(frozen=True, eq=False)
class WorkingProblem:
    """The regression whose fit is one Newton step from an index. Its columns hold the controls."""

    index: LinkIndex
    model: LinearModel
    absorber: Absorber
    #: Under the working weights: the effects, and what takes them out of the columns.
    effects: Effects | None
    net: Net
    #: The mean deviance at the index.
    deviance: float

    @classmethod
    def at(cls, sample: Sample, index: LinkIndex, absorber: Absorber) -> "WorkingProblem":
        width = index.columns.width
        effects = absorber(index)
        net = net_of_effects(sample, index, effects, index.with_working_outcome, width)
        columns = Remembered(partial(_working_columns, index, net), width)
        gram, deviance = sample.total(partial(_sums, index, columns), "Fitting", 2 * width)
        if effects is not None and effects.ridge is not None and net.table is not None:
            gram = gram + (net.table.T * effects.ridge) @ net.table
        model = LinearModel(sample, columns, gram / sample.nobs, holds_controls=True)
        return cls(index, model, absorber, effects, net, float(deviance) / sample.nobs)

    def index_of(self, fitted: Array) -> LinkIndex:
        """The index of a fit to this problem."""
        table = None if self.net.table is None else self.net.table[:, 0] - self.net.table @ fitted
        return replace(self.index, fitted=fitted, table=table)

    def size_of_step(self, index: LinkIndex) -> float:
        """The root mean square of the change to another index, under the working weights."""
        assert index.fitted is not None and self.index.fitted is not None
        change = index.fitted - self.index.fitted
        square = change @ self.model.gram @ change
        if self.effects is not None and self.net.table is not None:
            of_effects = index.change_of_effects(self.index) + self.net.table @ change
            square += of_effects @ (self.effects.gram @ of_effects) / self.model.sample.nobs
        return float(np.sqrt(max(square, 0.0)))

    def after_step(self, index: LinkIndex) -> "WorkingProblem":
        """The problem at the next index, or nearer this one if the whole step fits far worse."""
        at = partial(WorkingProblem.at, self.model.sample, absorber=self.absorber)
        following = at(index)
        if self.index.fitted is None:  # that start is closer to the data than any fit
            return following
        for _ in range(MOST_HALVINGS):
            if following.deviance <= RISE * self.deviance:
                break
            following = at(following.index.halfway_to(self.index))
        return following


def iterate(
    problem: WorkingProblem,
    fit: Callable[[WorkingProblem], Array],
    is_settled: Callable[[WorkingProblem, LinkIndex], bool],
    outcome: str,
) -> tuple[WorkingProblem, LinkIndex]:
    """The last problem, and the index of its fit. `outcome` names what the index predicts."""
    for _ in range(MOST_ITERATIONS):
        index = problem.index_of(fit(problem))
        if is_settled(problem, index):
            return problem, index
        problem = problem.after_step(index)
    raise DataError(
        f"The fit did not converge in {MOST_ITERATIONS} iterations. The other variables may "
        f"predict {outcome!r} almost exactly, or a few values may dwarf the rest. Use fewer "
        "controls, or look for miscoded values."
    )


def working_effects(sample: Sample, index: LinkIndex) -> Effects | None:
    """The absorbed effects under the working weights, if there are any."""
    if not sample.effect_names:
        return None
    return Effects.of(sample.effect_sizes, sample.total_under(index.weights))


def net_of_effects(
    sample: Sample, index: LinkIndex, effects: Effects | None, columns: Columns, width: int
) -> Net:
    """Some columns less their fit on the effects, under the working weights."""
    if effects is None:
        return Net(columns)
    return Net.of_effects(sample.total_under(index.weights), effects, columns, width)


def _working_columns(index: LinkIndex, net: Net, rows: Rows) -> Array:
    values = net(rows)  # a copy of its own
    values *= np.sqrt(index.weights(rows))[:, None]
    return values


def _sums(index: LinkIndex, columns: Columns, rows: Rows) -> tuple[Array, Array]:
    return gram_of(columns, rows), rows.weights @ index.deviances(rows)
