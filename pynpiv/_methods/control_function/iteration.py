"""Chooses the penalties while Newton's method settles, and names the cause of any separation."""

import math
from functools import partial

import numpy as np

from pynpiv._errors import DataError
from pynpiv._families import OutcomeFamily
from pynpiv._links.index import LinkIndex
from pynpiv._links.newton import SETTLED, WorkingProblem, iterate, working_effects
from pynpiv._methods.control_function.second_stage import AMPLITUDES, SecondStage, SecondStageFit
from pynpiv._methods.control_function.working import WorkingStage, starting_index
from pynpiv._penalties.likelihood import Choice
from pynpiv._sample import Rows, categorical
from pynpiv._sample.constant_levels import constant_levels
from pynpiv._typing import Array

#: The penalties are chosen for good once a step changes the index by this root mean square, or
#: after so many steps in any case.
NEAR = 0.1
MOST_CHOICES = 8
#: The penalty on lambda's lines, times the rows. Without a link the constraint on h's tilt does
#: their work even if a penalty removes them. Here they must be inside G, so they stay.
FAINT = 1.0
#: The outcome is separated if the rows that a step moves have this share of the mean weight.
SEPARATED = 1e-8


def settled(
    ordinary: SecondStage, family: OutcomeFamily, penalty: float | None
) -> tuple[WorkingStage, Choice]:
    """The working problem at the fit, and the penalties that were chosen on the way."""
    sample = ordinary.model.sample
    start = starting_index(ordinary, family)
    steps = _Steps(ordinary, family, penalty)
    absorber = partial(working_effects, sample)
    iterate(WorkingProblem.at(sample, start, absorber), steps.fit, steps.is_settled, sample.outcome)
    return steps.stage, steps.choice


class _Steps:
    """The latest working problem and its penalties, which are cautious until the fit is near."""

    stage: WorkingStage
    choice: Choice

    def __init__(self, ordinary: SecondStage, family: OutcomeFamily, penalty: float | None) -> None:
        self._stage_at = partial(WorkingStage.at, ordinary, family)
        self._penalty = penalty
        self._is_chosen = False
        self._sizes = [math.inf]

    def fit(self, problem: WorkingProblem) -> Array:
        stage = self._stage_at(problem, self.stage.blocks if self._is_chosen else None)
        if not self._is_chosen:
            self._is_chosen = self._sizes[-1] < NEAR or len(self._sizes) > MOST_CHOICES
            search = stage.blocks.choose if self._is_chosen else stage.blocks.cautious
            choice = search(stage.centred_outcome, AMPLITUDES).with_penalty("h", self._penalty)
            self.choice = choice.with_penalty("lines", FAINT / problem.model.sample.nobs)
        self.stage = stage
        return SecondStageFit.of(stage, self.choice.likeliest).fitted

    def is_settled(self, problem: WorkingProblem, index: LinkIndex) -> bool:
        is_first = problem.index.fitted is None
        self._sizes.append(math.inf if is_first else _size_of_step(self.stage, index))
        return self._is_chosen and self._sizes[-1] < SETTLED


def _size_of_step(stage: WorkingStage, index: LinkIndex) -> float:
    """The unweighted root mean square of the index's change. It raises if that shows separation."""
    sample = stage.model.sample
    earlier = stage.problem.index
    assert index.fitted is not None and earlier.fitted is not None
    step = index.fitted - earlier.fitted
    square = step @ stage.sample_gram @ step
    if sample.effects is not None:
        of_effects = index.change_of_effects(earlier)
        square += of_effects @ (sample.effects.gram @ of_effects) / sample.nobs
    if square > SETTLED**2 and stage.problem.size_of_step(index) ** 2 < SEPARATED * square:
        raise _separated(stage, step, square)
    return math.sqrt(max(square, 0.0))


def _outcome_and_codes(of_X: list[int], of_W: list[int], rows: Rows) -> tuple[Array, Array]:
    return rows.y, np.hstack([rows.X[:, of_X], rows.W[:, of_W]])


def _separated(stage: WorkingStage, step: Array, square: float) -> DataError:
    sample = stage.model.sample
    variables = [item for item in (*sample.regressors, *sample.instruments) if item.is_category]
    read = partial(
        _outcome_and_codes, categorical(sample.regressors), categorical(sample.instruments)
    )
    if levels := list(constant_levels(sample, variables, read, stage.family.limits)):
        return DataError(
            f"The outcome {sample.outcome!r} never varies where {', or where '.join(levels[:5])}. "
            "This is separation: the best coefficient on the link's scale is infinite. Leave out "
            "those rows or merge that category, or use the default family, which has no link."
        )
    of_controls = stage.reported(step)[stage.terms.Psi.size :]
    names = ", ".join(repr(item.name) for item in sample.regressors)
    culprit = f"The regressors ({names})"
    remedy = "Merge rare categories, or leave out the range in which the outcome never varies."
    if step @ stage.sample_gram @ step < square / 2:
        culprit = "The absorbed effects"
        remedy = "Absorb fewer effects, or coarser ones."
    elif of_controls @ of_controls > square / 2:
        in_units = sample.control_whitener @ of_controls
        spreads = np.linalg.norm(np.linalg.inv(sample.control_whitener), axis=0)
        culprit = f"The control {sample.control_names[np.abs(in_units * spreads).argmax()]!r}"
        remedy = "Leave out that control or those rows, or merge its rare categories."
    return DataError(
        f"{culprit} can predict {sample.outcome!r} exactly in some rows. This is separation: the "
        f"best coefficient on the link's scale is infinite. {remedy}"
    )
