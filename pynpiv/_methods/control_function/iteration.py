"""Iterates the working problem of a link until the index settles, and names the cause if not."""

import math
from functools import partial

import numpy as np

from pynpiv._errors import DataError
from pynpiv._families import OutcomeFamily
from pynpiv._methods.control_function.second_stage import AMPLITUDES, SecondStage, SecondStageFit
from pynpiv._methods.control_function.working import Index, WorkingStage, starting_index
from pynpiv._penalties.likelihood import Choice, PenalisedBlocks
from pynpiv._sample import Rows, categorical
from pynpiv._sample.constant_levels import constant_levels
from pynpiv._sample.effects import Effects
from pynpiv._typing import Array

MOST_ITERATIONS = 50
#: Sizes of a step, as the root mean square of the index's change. The penalties are chosen for good
#: once a step is below the first. After a step below the second, the next would be its square.
NEAR = 0.1
SETTLED = 3e-4
#: The penalties are chosen for good after so many iterations in any case.
MOST_CHOICES = 8
#: The penalty on lambda's lines, times the rows. Without a link the constraint on h's tilt does
#: their work even if a penalty removes them. Here they must be inside G, so they stay.
FAINT = 1.0
#: A step is halved if it raises the deviance by more than the penalties could account for.
RISE = 1.2
#: The outcome is separated if the rows that a step moves have this share of the mean weight.
SEPARATED = 1e-8


def settled(
    ordinary: SecondStage, family: OutcomeFamily, penalty: float | None
) -> tuple[WorkingStage, Choice]:
    """The working problem at the fit, and the penalties that were chosen on the way."""
    stage = WorkingStage.at(ordinary, starting_index(ordinary, family))
    is_chosen = False
    size = math.inf
    for count in range(MOST_ITERATIONS):
        if not is_chosen:
            is_chosen = size < NEAR or count == MOST_CHOICES
            search = stage.blocks.choose if is_chosen else stage.blocks.cautious
            choice = search(stage.centred_outcome, AMPLITUDES).with_penalty("h", penalty)
            choice = choice.with_penalty("lines", FAINT / ordinary.model.sample.nobs)
        index = stage.index_of(
            SecondStageFit(stage, stage.blocks.for_each(choice.likeliest)).fitted
        )
        if stage.index.fitted is not None:
            size = _size_of_step(stage, index)
        if is_chosen and size < SETTLED:
            return stage, choice
        stage = _after_step(stage, index, stage.blocks if is_chosen else None)
    raise DataError(
        f"The fit did not converge in {MOST_ITERATIONS} iterations. The regressors and controls "
        f"may predict {ordinary.model.sample.outcome!r} almost exactly, or a few of its values may "
        "dwarf the rest. Use fewer controls, or look for miscoded values."
    )


def _after_step(stage: WorkingStage, index: Index, held: PenalisedBlocks | None) -> WorkingStage:
    following = WorkingStage.at(stage.ordinary, index, held)
    if stage.index.fitted is None:  # the start is closer to the data than any fit
        return following
    for _ in range(10):
        if following.deviance <= RISE * stage.deviance:
            break
        following = WorkingStage.at(stage.ordinary, following.index.halfway_to(stage.index), held)
    return following


def _size_of_step(stage: WorkingStage, index: Index) -> float:
    """The root mean square of the index's change. It raises if the step shows separation."""
    sample = stage.model.sample
    assert index.fitted is not None and stage.index.fitted is not None
    step = index.fitted - stage.index.fitted
    square = step @ stage.sample_gram @ step
    weighted = step @ stage.model.gram @ step
    if index.table is not None and stage.index.table is not None:
        assert stage.net.table is not None
        of_effects = index.table - stage.index.table
        square += _mean_square(sample.effects, of_effects) / sample.nobs
        weighted += _mean_square(stage.effects, of_effects + stage.net.table @ step) / sample.nobs
    if square > SETTLED**2 and weighted < SEPARATED * square:
        raise _separated(stage, step, square)
    return math.sqrt(max(square, 0.0))


def _mean_square(effects: Effects | None, table: Array) -> float:
    assert effects is not None
    return float(table @ (effects.gram @ table))


def _outcome_and_codes(of_X: list[int], of_W: list[int], rows: Rows) -> tuple[Array, Array]:
    return rows.y, np.hstack([rows.X[:, of_X], rows.W[:, of_W]])


def _separated(stage: WorkingStage, step: Array, square: float) -> DataError:
    sample = stage.model.sample
    variables = [item for item in (*sample.regressors, *sample.instruments) if item.is_category]
    read = partial(
        _outcome_and_codes, categorical(sample.regressors), categorical(sample.instruments)
    )
    if levels := list(constant_levels(sample, variables, read, stage.index.family.limits)):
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
