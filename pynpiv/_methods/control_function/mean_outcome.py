"""The mean outcome of the default control function's two fits, and the scores of the lighter."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pynpiv._bases.curves import Expansion
from pynpiv._bases.mean_curve import MeanCurve
from pynpiv._inference.scores import Combined, Scores
from pynpiv._methods.control_function.counterfactual import (
    Counterfactual,
    NodeErrors,
    means_at_nodes,
)
from pynpiv._methods.control_function.second_stage import AveragedControl, SecondStageFit
from pynpiv._methods.control_function.working import WorkingStage
from pynpiv._pipeline.method import Estimated
from pynpiv._results.curves.fit import Controls
from pynpiv._sample import Columns
from pynpiv._typing import Array


class MeanOutcome(NamedTuple):
    """The two fits' curves, and what the errors of the light fit's q take."""

    likeliest: MeanCurve
    light: MeanCurve
    #: The light fit, with the u_k beside its columns.
    fit: SecondStageFit
    #: A row for each node: E[u_k c] for the columns c, and the part of it that does not go to h.
    with_columns: Array
    target: Array
    #: The part of the rows' scores that passes through neither the columns nor the first stages.
    direct: Columns

    @classmethod
    def of(
        cls, stage: WorkingStage, likeliest: SecondStageFit, light: SecondStageFit
    ) -> "MeanOutcome":
        sample = stage.model.sample

        def counterfactual(fit: SecondStageFit) -> Counterfactual:
            h = Expansion(stage.terms.Psi, stage.to_curve @ fit.fitted)
            return Counterfactual.of(sample, stage.family, stage.problem.index_of(fit.fitted), h)

        both = counterfactual(likeliest), counterfactual(light)
        means = means_at_nodes(sample, *both)
        errors = NodeErrors.of(stage.problem, stage.y - light.fitted, both[1], means[1])
        return cls(
            likeliest=both[0].curve(means[0]),
            light=both[1].curve(means[1]),
            fit=replace(light, beside=errors.u),
            with_columns=errors.with_columns,
            target=errors.with_columns - errors.with_basis @ stage.to_curve,
            direct=errors.direct,
        )

    def scores(self, before: Array, after: Array) -> Scores:
        """The scores of the q_k, between those of other estimates with the given loadings."""
        count = len(self.target)
        total = len(before) + count + len(after)
        mixture = np.eye(total, count, -len(before))
        loadings = np.vstack([before, self.fit.loadings(self.target), after])
        scores = self.fit.scores(loadings, AveragedControl(mixture, mixture @ self.with_columns))
        # An average puts a term of its own in `direct`, so this one goes with a stage.
        netting, *first_stages = scores.stages
        netting = replace(netting, direct=Combined(self.direct, mixture))
        return replace(scores, stages=(netting, *first_stages))


def with_mean_outcome(link: Estimated, curve: MeanCurve) -> Estimated:
    """The fit with this curve in front of the link's, under any constraint that the link's has."""
    controls = link.controls
    constrained = None
    if link.constrained is not None:
        of_curve, of_controls = np.split(link.constrained, [link.basis.size])
        constrained = replace(curve, link=Expansion(link.basis, of_curve))
        controls = Controls(of_controls, controls.covariance, controls.coefficients)
    return replace(
        link,
        curve=curve,
        controls=controls,
        constrained=None,
        constrained_curve=constrained,
        link=link,
    )
