"""The note for an average slope that is imprecise because its regressor has two humps."""

import numpy as np

from pynpiv._results.curves.effects_table import SLOPE
from pynpiv._results.curves.fit import Fit
from pynpiv._results.tables.text import number
from pynpiv._results.verdict import IMPRECISE
from pynpiv._sample import Sample
from pynpiv._typing import Array

#: A regressor has two humps if their two means explain this share of its variance. The best split
#: of a normal variable explains 0.64, and that of a uniform one 0.75.
BETWEEN_HUMPS = 0.8


def note_of_two_humps(sample: Sample, fit: Fit) -> str | None:
    headline = fit.answers.headline
    if not (headline and headline.kind == SLOPE and fit.derivative and fit.lines):
        return None
    _, tsls = fit.lines._rows[headline.term]
    if not (headline.estimate.se and tsls.se and headline.estimate.se > IMPRECISE * tsls.se):
        return None
    rows = sample.subsample
    if (humps := _humps(rows.X[:, fit.derivative.column], rows.weights)) is None:
        return None
    name = headline.term
    low, high = map(number, humps)
    advice = "use contrast() at those two values"
    if len(sample.regressors) == 1 and sample.transforms[0][0].is_column:
        advice = f'use contrast({{"{name}": [{high}]}}, {{"{name}": [{low}]}})'
    return (
        f"{name} has two humps, around {low} and {high}. The average slope is the slope within "
        f"them, where {name} varies little, so its error is {headline.estimate.se / tsls.se:.0f} "
        "times that of 2SLS, which mostly compares one hump with the other. For that comparison "
        f"without assuming a line, {advice}."
    )


def _humps(x: Array, weights: Array) -> tuple[float, float] | None:
    """The means on either side of the best split, if it explains enough of the variance."""
    order = np.argsort(x)
    shares = weights[order] / weights.sum()
    mean = shares @ x[order]
    centred = x[order] - mean
    below = np.cumsum(shares)[:-1].clip(1e-12, 1 - 1e-12)
    sums = np.cumsum(shares * centred)[:-1]
    between = sums**2 / (below * (1 - below))
    best = np.argmax(between)
    if not between[best] > BETWEEN_HUMPS * (shares @ centred**2):
        return None
    return mean + sums[best] / below[best], mean - sums[best] / (1 - below[best])
