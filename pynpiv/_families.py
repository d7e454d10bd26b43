"""The links, E[Y | index] = G(index), and the families of outcomes that have one.

A family's link is canonical, so the outcome's variance is taken to be proportional to G'(index).
Only precision rests on that, since the errors are a sandwich.
"""

import math
from typing import ClassVar

import numpy as np
from scipy.special import erfcx, expit, logit, ndtr, ndtri, xlogy

from pynpiv._storage.records import record
from pynpiv._typing import Array


class Link:
    """G, and what Newton's method needs of the likelihood."""

    def link(self, mean: Array) -> Array:
        raise NotImplementedError

    def mean(self, index: Array) -> Array:
        raise NotImplementedError

    def score_and_weight(self, y: Array, index: Array) -> tuple[Array, Array]:
        """The derivative of each row's log likelihood in its index, and the second one negated."""
        raise NotImplementedError

    def deviance(self, y: Array, index: Array) -> Array:
        """Each row's part of twice the quasi-likelihood that the fit falls short by."""
        raise NotImplementedError


class Probit(Link):
    """For an outcome that is 0 or 1."""

    def link(self, mean: Array) -> Array:
        return ndtri(mean)

    def mean(self, index: Array) -> Array:
        return ndtr(index)

    def score_and_weight(self, y: Array, index: Array) -> tuple[Array, Array]:
        sign = 2 * y - 1
        score = sign * np.sqrt(2 / np.pi) / erfcx(-sign * index / np.sqrt(2))  # Mills's ratio
        return score, score * (score + index)

    def deviance(self, y: Array, index: Array) -> Array:
        return -2 * np.log(ndtr((2 * y - 1) * index))


class OutcomeFamily(Link):
    name: ClassVar[str]
    link_name: ClassVar[str]
    #: What the link makes of the mean, and what the exponential of a difference in that is.
    link_of: ClassVar[str]
    ratio: ClassVar[str]
    #: The range of the outcome, and what is to be done about a value outside it.
    limits: ClassVar[tuple[float, float]]
    advice: ClassVar[str]
    #: Whether averaging over rows only shifts the index, so that E[G(t + r)] = G(t + a constant).
    is_collapsible: ClassVar[bool]

    def derivatives(self, index: Array) -> list[Array]:
        """G and its first three derivatives."""
        raise NotImplementedError

    def variance(self, mean: Array) -> Array:
        """G', as a function of G."""
        raise NotImplementedError

    def score_and_weight(self, y: Array, index: Array) -> tuple[Array, Array]:
        mean = self.mean(index)
        return y - mean, self.variance(mean)

    def bound(self, mean: Array, margin: Array) -> Array:
        """The edge of an interval, found on the link's scale so that it stays within the limits."""
        slope = np.maximum(self.variance(mean), np.finfo(float).tiny)
        with np.errstate(over="ignore", divide="ignore"):
            return self.mean(self.link(mean) + margin / slope)


@record("Binomial")
class Binomial(OutcomeFamily):
    name = "binomial"
    link_name = "logit"
    link_of = "log odds"
    ratio = "Odds ratio"
    limits = (0.0, 1.0)
    advice = (
        "Code it as 0 and 1, or as a share. For successes out of trials, divide by the trials and "
        "pass those as frequency."
    )
    is_collapsible = False

    def link(self, mean: Array) -> Array:
        return logit(mean)

    def mean(self, index: Array) -> Array:
        return expit(index)

    def derivatives(self, index: Array) -> list[Array]:
        p = expit(index)
        slope = p * (1 - p)
        return [p, slope, slope * (1 - 2 * p), slope * (1 - 6 * slope)]

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def deviance(self, y: Array, index: Array) -> Array:
        return 2 * (xlogy(y, y) + xlogy(1 - y, 1 - y) - y * index + np.logaddexp(0, index))


@record("Poisson")
class Poisson(OutcomeFamily):
    name = "poisson"
    link_name = "log"
    link_of = "log mean"
    ratio = "Ratio of means"
    limits = (0.0, math.inf)
    advice = "Make any code for a missing value NaN, or use the default family."
    is_collapsible = True

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def mean(self, index: Array) -> Array:
        return np.exp(index)

    def derivatives(self, index: Array) -> list[Array]:
        return [np.exp(index)] * 4

    def variance(self, mean: Array) -> Array:
        return mean

    def deviance(self, y: Array, index: Array) -> Array:
        return 2 * (xlogy(y, y) - y * index - y + np.exp(index))


#: The choices of the option `family`. The Gaussian has no link.
FAMILIES = {"gaussian": None, "binomial": Binomial(), "poisson": Poisson()}
#: The choices of the option `propensity`.
PROPENSITY_LINKS = {"probit": Probit(), "logit": Binomial()}
