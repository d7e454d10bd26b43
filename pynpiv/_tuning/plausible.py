"""The one search for the lightest penalty that the data do not reject."""

from typing import NamedTuple

import numpy as np

from pynpiv._typing import Array


class PenaltySearch(NamedTuple):
    #: The penalties that are tried, from the lightest.
    penalties: Array
    #: A penalty is plausible if its log likelihood is within this of the best.
    likelihood_drop: float
    #: The light penalty is at least this many times below the likeliest, for curves that are rough
    #: only in places.
    undersmoothing: float

    def lightest(self, log_likelihoods: Array) -> float:
        """The lightest plausible penalty, given the log likelihood of each."""
        best = log_likelihoods.argmax()
        plausible = np.argmax(log_likelihoods >= log_likelihoods[best] - self.likelihood_drop)
        return float(min(self.penalties[plausible], self.penalties[best] / self.undersmoothing))
