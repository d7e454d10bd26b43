"""Chooses the penalties while Newton's method settles."""

import math
from functools import partial

from pynpiv._families import OutcomeFamily
from pynpiv._links.index import LinkIndex
from pynpiv._links.newton import SETTLED, WorkingProblem, iterate, working_effects
from pynpiv._methods.control_function.second_stage import AMPLITUDES, SecondStage, SecondStageFit
from pynpiv._methods.control_function.separation import SeparationCheck
from pynpiv._methods.control_function.working import WorkingStage, beside_controls, starting_index
from pynpiv._penalties.likelihood import Choice
from pynpiv._typing import Array

#: The penalties are chosen for good once a step changes the index by this root mean square, or
#: after so many steps in any case.
NEAR = 0.1
MOST_CHOICES = 8
#: The penalty on lambda's lines, times the rows. Without a link the constraint on h's tilt does
#: their work even if a penalty removes them. Here they must be inside G, so they stay.
FAINT = 1.0


def settled(
    ordinary: SecondStage, family: OutcomeFamily, penalty: float | None
) -> tuple[WorkingStage, Choice]:
    """The working problem at the fit, and the penalties that were chosen on the way."""
    sample = ordinary.model.sample
    width = ordinary.layout.width + len(sample.control_names)
    start = starting_index(sample, family, partial(beside_controls, ordinary.model.net), width)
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
        stage = self.stage
        check = SeparationCheck(stage.family, stage.sample_gram, stage.to_controls)
        self._sizes.append(check.size_of_step(problem, index))
        return self._is_chosen and self._sizes[-1] < SETTLED
