"""The choice of the penalty, and its record."""

import numpy as np

from pynpiv._storage.records import record
from pynpiv._typing import Array

#: The penalties among which the rule of Feve and Florens chooses.
PENALTIES = np.logspace(-3, 0, 25)
USUAL = 0.01


@record("TikhonovTuning")
class TikhonovTuning:
    """The `tuning` of a `tikhonov_iv` fit.

    Attributes
    ----------
    penalty : float
        The regularisation.
    bandwidth_x, bandwidth_w : float
        The smoothers' bandwidths, in the units of the regressor and of the instrument.
    """

    penalty: float
    bandwidth_x: float
    bandwidth_w: float


def chosen_penalty(criteria: Array) -> tuple[float, str]:
    """The lowest dip of the criterion, and how it was found.

    The criterion tends to zero as the penalty grows, so its least value may be a flat curve's.
    """
    falling = np.diff(criteria) < 0
    dips = np.flatnonzero(~falling & np.append(True, falling[:-1]))
    if not len(dips):
        return USUAL, "the usual value, since Feve and Florens' criterion has no dip"
    return float(PENALTIES[dips[criteria[dips].argmin()]]), "by Feve and Florens' rule"
