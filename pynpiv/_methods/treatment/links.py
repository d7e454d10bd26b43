"""The probit and the logit: a propensity F(index), and what Newton's method needs of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, expit, ndtr

from pynpiv._typing import Array


class Link(NamedTuple):
    probability: Callable[[Array], Array]
    #: The first derivative of log F at t, and its second derivative negated.
    derivatives: Callable[[Array], tuple[Array, Array]]

    def score_and_weight(self, index: Array, treated: Array) -> tuple[Array, Array]:
        """The same derivatives of each row's log likelihood, in its index."""
        sign = 2 * treated - 1
        score, weight = self.derivatives(sign * index)
        return sign * score, weight


def _of_probit(t: Array) -> tuple[Array, Array]:
    mills_ratio = np.sqrt(2 / np.pi) / erfcx(-t / np.sqrt(2))
    return mills_ratio, mills_ratio * (mills_ratio + t)


def _of_logit(t: Array) -> tuple[Array, Array]:
    other = expit(-t)
    return other, other * (1 - other)


LINKS = {"probit": Link(ndtr, _of_probit), "logit": Link(expit, _of_logit)}
