"""The second stage under a link, E[Y | X, W, C] = G(h(X) + C'g + lambda + offset).

Each of Newton's working problems is an ordinary second stage on the same sample, so the penalties,
the scores and the test of the assumption need nothing of their own.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from pynpiv._families import OutcomeFamily
from pynpiv._inference.scores import Features, dense
from pynpiv._instruments.linear import LinearModel
from pynpiv._links.index import Likelihood, LinkIndex
from pynpiv._links.newton import WorkingProblem
from pynpiv._methods.control_function.control import WIDE
from pynpiv._methods.control_function.second_stage import SecondStage, SecondStageFit
from pynpiv._penalties.layout import net_of_span
from pynpiv._penalties.likelihood import PenalisedBlocks
from pynpiv._sample import Columns, Remembered, Rows, Sample
from pynpiv._typing import Array

#: The bytes in which the columns may wait from one iteration to the next.
ROOM = 2**29
#: A row's weight can fall this low, which shows separation.
LEAST_WEIGHT = 1e-14


@dataclass(frozen=True, eq=False, kw_only=True)
class WorkingStage(SecondStage):
    """The working problem at an index. Its columns hold the controls."""

    ordinary: SecondStage
    family: OutcomeFamily
    problem: WorkingProblem

    @classmethod
    def at(
        cls,
        ordinary: SecondStage,
        family: OutcomeFamily,
        problem: WorkingProblem,
        held: PenalisedBlocks | None,
    ) -> "WorkingStage":
        """The blocks are scaled by the working weights, unless they are `held` as they are."""
        model = problem.model
        count = len(model.sample.control_names)
        layout = ordinary.layout.followed_by("controls", count)

        def padded(combinations: Array) -> Array:
            return np.pad(combinations, ((0, count), (0, 0)))

        penalised = {name: padded(item) for name, item in ordinary.penalised.items()}
        lines = np.hstack([padded(ordinary.lines), layout.pick("controls")])
        blocks = (
            replace(held, model=model)
            if held
            else PenalisedBlocks.of(model, lines, penalised, wide=WIDE)
        )
        return cls(
            terms=ordinary.terms,
            layout=layout,
            model=model,
            seen=padded(ordinary.seen),
            blocks=blocks,
            lines=lines,
            penalised=penalised,
            ordinary=ordinary,
            family=family,
            problem=problem,
        )

    @property
    def centred_outcome(self) -> Array:
        """Penalties are bounded by the outcome's mean square, which must not count its level."""
        return net_of_span(self.model.gram, self.y, self.layout.pick("constant"))

    @property
    def free_in_h(self) -> int:
        return self.ordinary.free_in_h

    @property
    def unit(self) -> float:
        return 1.0

    @cached_property
    def sample_gram(self) -> Array:
        return block_diag(self.ordinary.model.gram, np.eye(len(self.model.sample.control_names)))

    @property
    def sample_model(self) -> LinearModel:
        return self.ordinary.model

    @property
    def features_for_derivatives(self) -> list[Features]:
        index = self.problem.index
        reweighted = partial(_scaled, index, self.model.columns)
        return [dense(index.columns), dense(reweighted)]

    def reported(self, fitted: Array) -> Array:
        return self._to_reported @ fitted

    def loadings_of_reported(self, fit: SecondStageFit) -> Array:
        return fit.loadings(self._to_reported)

    @property
    def to_controls(self) -> Array:
        """The map from a combination of the columns to the controls' coefficients."""
        return self._to_reported[self.terms.Psi.size :]

    @cached_property
    def _to_reported(self) -> Array:
        """The columns of h are net of the controls, so their part returns to the controls."""
        if (on_controls := self.ordinary.model.net.coefficients) is None:
            return self.to_curve
        of_h = on_controls @ self.ordinary.layout.pick("h") @ self.to_curve
        return np.vstack([self.to_curve, self.layout.pick("controls").T - of_h])


def starting_index(
    sample: Sample, family: OutcomeFamily, columns: Columns, width: int
) -> LinkIndex:
    """The columns start with the outcome's, and hold the controls."""
    mean = np.array(sample.y_mean)
    centre = float(family.link(mean))
    likelihood = Likelihood(family, _outcome, LEAST_WEIGHT, centre, float(family.variance(mean)))
    return LinkIndex(likelihood, Remembered(columns, width, ROOM))


def _outcome(rows: Rows) -> Array:
    return rows.y


def beside_controls(columns: Columns, rows: Rows) -> Array:
    return np.vstack([columns(rows).T, rows.controls.T]).T


def _scaled(index: LinkIndex, columns: Columns, rows: Rows) -> Array:
    return columns(rows) * np.sqrt(index.weights(rows))[:, None]
