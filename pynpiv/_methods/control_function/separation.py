"""Finds from Newton's steps that the outcome is separated, and names the cause."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pynpiv._errors import DataError
from pynpiv._families import OutcomeFamily
from pynpiv._links.index import LinkIndex
from pynpiv._links.newton import SETTLED, WorkingProblem
from pynpiv._sample import Rows, Sample, categorical
from pynpiv._sample.constant_levels import constant_levels
from pynpiv._typing import Array

#: The outcome is separated if the rows that a step moves have this share of the mean weight.
SEPARATED = 1e-8


class SeparationCheck(NamedTuple):
    family: OutcomeFamily
    #: The mean products of the index's columns, under the sample's weights.
    gram: Array
    #: The map from a combination of those columns to the controls' coefficients.
    to_controls: Array

    def size_of_step(self, problem: WorkingProblem, index: LinkIndex) -> float:
        """The unweighted root mean square of the index's change. It raises on separation."""
        sample = problem.model.sample
        earlier = problem.index
        if index.fitted is None or earlier.fitted is None:
            return math.inf
        step = index.fitted - earlier.fitted
        square = step @ self.gram @ step
        if sample.effects is not None:
            of_effects = index.change_of_effects(earlier)
            square += of_effects @ (sample.effects.gram @ of_effects) / sample.nobs
        if square > SETTLED**2 and problem.size_of_step(index) ** 2 < SEPARATED * square:
            raise self._refusal(sample, step, square)
        return math.sqrt(max(square, 0.0))

    def _refusal(self, sample: Sample, step: Array, square: float) -> DataError:
        variables = [item for item in (*sample.regressors, *sample.instruments) if item.is_category]
        read = partial(
            _outcome_and_codes, categorical(sample.regressors), categorical(sample.instruments)
        )
        if levels := list(constant_levels(sample, variables, read, self.family.limits)):
            return DataError(
                f"The outcome {sample.outcome!r} never varies where "
                f"{', or where '.join(levels[:5])}. This is separation: the best coefficient on "
                "the link's scale is infinite. Leave out those rows or merge that category, or use "
                "the default family, which has no link."
            )
        of_controls = self.to_controls @ step
        names = ", ".join(repr(item.name) for item in sample.regressors)
        culprit = f"The regressors ({names})"
        remedy = "Merge rare categories, or leave out the range in which the outcome never varies."
        if step @ self.gram @ step < square / 2:
            culprit = "The absorbed effects"
            remedy = "Absorb fewer effects, or coarser ones."
        elif of_controls @ of_controls > square / 2:
            in_units = sample.control_whitener @ of_controls
            spreads = np.linalg.norm(np.linalg.inv(sample.control_whitener), axis=0)
            culprit = f"The control {sample.control_names[np.abs(in_units * spreads).argmax()]!r}"
            remedy = "Leave out that control or those rows, or merge its rare categories."
        return DataError(
            f"{culprit} can predict {sample.outcome!r} exactly in some rows. This is separation: "
            f"the best coefficient on the link's scale is infinite. {remedy}"
        )


def _outcome_and_codes(of_X: list[int], of_W: list[int], rows: Rows) -> tuple[Array, Array]:
    return rows.y, np.hstack([rows.X[:, of_X], rows.W[:, of_W]])
