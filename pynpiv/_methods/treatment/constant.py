"""The test that the effect does not change with resistance.

It is a Wald test on the effect's line and first bend, in a fit that leaves those nearly free and
has no other bends in the effect. A test by the band would have far less power.
"""

from dataclasses import replace

import numpy as np

from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.dof import degrees_of_freedom
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.linear import wald_test
from pynpiv._methods.treatment.outcome import OF_EFFECT, OutcomeRegression
from pynpiv._penalties.likelihood import LEFT_OUT
from pynpiv._typing import Array

#: A direction is tested if its estimate follows at least this share of a change in the truth.
LEAST_RESPONSE = 1e-3


def constant_effect(regression: OutcomeRegression, alpha: float) -> ShapeTest | str:
    """The test, or why there is none."""
    blocks = regression.blocks
    sample = blocks.model.sample
    (line,) = np.flatnonzero(blocks.owner == "effect's line")
    bends = np.flatnonzero(blocks.owner == "effect's bends")
    ridge = regression.light.ridge.copy()
    ridge[bends[:1]] = ridge[line]
    ridge[bends[1:]] = LEFT_OUT
    fit = replace(regression.light, ridge=ridge)

    tested = regression.layout.pick(*OF_EFFECT)[:, :2].T
    axes, responses, _ = np.linalg.svd(fit.response(tested) @ tested.T)
    directions = axes[:, responses > LEAST_RESPONSE].T @ tested
    if not len(directions):
        return (
            "A constant effect cannot be tested: the treated or the untreated are seen at only one "
            "propensity, so the data say nothing of how the effect changes with resistance."
        )
    # If the effect is constant, only the other blocks' penalties can cause a bias.
    priors = regression.prior_variances.copy()
    priors[[line, *bends]] = 0.0
    scores = regression.scores(fit, directions)
    V = covariance_of(sample, scores) + blocks.bias(fit.response(directions), priors)
    return _tested(directions @ fit.fitted, V, degrees_of_freedom(sample, scores), alpha)


def constant_polynomial(regression: OutcomeRegression, alpha: float) -> ShapeTest | str:
    """In a fit without penalties, it is the Wald test on all of the effect's coefficients."""
    sample = regression.blocks.model.sample
    directions = regression.layout.pick(*OF_EFFECT).T
    scores = regression.scores(regression.light, directions)
    V = covariance_of(sample, scores)
    return _tested(
        directions @ regression.light.fitted, V, degrees_of_freedom(sample, scores), alpha
    )


def _tested(values: Array, V: Array, dof: float, alpha: float) -> ShapeTest | str:
    test = wald_test("constant", values, V, dof, alpha)
    if np.isnan(test.statistic):
        return "A constant effect cannot be tested: the sample has too few independent units."
    return test
