"""The test of exogeneity under a link.

The shared test takes the outcome to be additive in h and the controls, and knows of no offset.
Under a link it would reject an exogenous regressor whenever a control or an offset mattered.
"""

import numpy as np

from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.dof import degrees_of_freedom
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.linear import wald_test
from pynpiv._instruments.ridge import orthonormal_span
from pynpiv._methods.control_function.working import WorkingStage
from pynpiv._penalties.layout import net_of_span


def exogeneity_test(stage: WorkingStage, alpha: float) -> ShapeTest | str:
    """A score test that the instruments' shift s adds nothing to a free h, on the link's scale."""
    model = stage.model
    gram = model.gram
    held = stage.layout.pick("h", "controls", "control bends")
    s = orthonormal_span(gram, net_of_span(gram, stage.layout.pick("s"), held), 1e-6)
    if not s.size:
        return "There is nothing to test: the regressors determine the instruments."
    residual = net_of_span(gram, stage.y, held)
    X = np.hstack([s, orthonormal_span(gram, held)])
    scores = model.scores(X.T, X, residual).along(np.eye(1))
    V = covariance_of(model.sample, scores)
    dof = degrees_of_freedom(model.sample, scores)
    return wald_test("exogenous", s.T @ gram @ residual, V, dof, alpha)
