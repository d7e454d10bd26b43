"""Tests what the model assumes of the controls and of the curve's shape, and warns if that fails.

Each is a score test: the residual should be uncorrelated with some columns that the model leaves
out. Those are made orthogonal to all that it has, so that no penalty can bias the test.
"""

from dataclasses import replace

import numpy as np

from pynpiv._call import warn
from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.dof import degrees_of_freedom
from pynpiv._instruments.linear import wald_test
from pynpiv._instruments.ridge import orthonormal_span
from pynpiv._linalg import slices
from pynpiv._methods.treatment.outcome import DEPARTURES, OutcomeRegression
from pynpiv._methods.treatment.tuning import TreatmentTuning
from pynpiv._penalties.layout import net_of_span

#: A fit warns if a test rejects at this level.
LEVEL = 0.01
#: A direction is tested if the model's own columns leave it this much variance.
LEAST_VARIANCE = 1e-6


def rejections(regression: OutcomeRegression) -> dict[str, float]:
    """The p-value for each of the `DEPARTURES` that the data show."""
    model = regression.blocks.model
    gram = model.gram
    net = (net_of_span(gram, regression.layout.pick(k), regression.blocks.X) for k in DEPARTURES)
    left_out = [orthonormal_span(gram, columns, LEAST_VARIANCE) for columns in net]
    M = np.hstack(left_out)
    if not M.size:
        return {}
    residual = regression.y - regression.light.fitted
    of_residual = model.scores(M.T, M, residual).along(np.eye(M.shape[1]))
    scores = replace(of_residual, stages=(regression.exposure.along(-M.T),))
    moments = M.T @ gram @ residual
    V = covariance_of(model.sample, scores)
    dof = degrees_of_freedom(model.sample, scores)
    places = dict(zip(DEPARTURES, slices(part.shape[1] for part in left_out), strict=True))
    tests = (wald_test(name, moments[at], V[at, at], dof, LEVEL) for name, at in places.items())
    return {test.null: test.pvalue for test in tests if test.pvalue < LEVEL}


def warn_of_rejections(
    pvalues: dict[str, float], regression: OutcomeRegression, tuning: TreatmentTuning
) -> None:
    terms = regression.terms
    straight = "linearly, and " if terms.modifiers.wiggles is None else ""
    shape = f'have shape="{tuning.shape}"'
    if tuning.degree is not None:
        shape = f"are polynomials of degree {tuning.degree}"
    defaults = "without compat" if tuning.approach else 'shape="spline" and flexible_controls=True'
    assumptions = {
        "other controls": f"the controls enter {straight}alike at every resistance",
        "other shapes": f"selection and the effect {shape}",
    }
    advice = (
        "It may then find an effect, or a varying one, where there is none. The defaults, "
        f"{defaults}, assume less."
    )
    if terms.frees_selection:
        assumptions["other controls"] = "the effect's curve has one shape for everyone"
        advice = (
            "The averages, above all the ATT and ATU, may then be off by more than their errors. "
            "Fit groups with like controls apart, with subset=."
        )
    if failures := [f"that {assumptions[name]} ({_stated(p)})" for name, p in pvalues.items()]:
        warn(f"The data reject what this model assumes: {' and '.join(failures)}. {advice}")


def _stated(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
