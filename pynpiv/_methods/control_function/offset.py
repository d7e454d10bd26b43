"""Checks that an offset is on the link's scale, since an exposure is easily left unlogged."""

import re

import numpy as np
from scipy.special import logsumexp

from pynpiv._call import warn
from pynpiv._errors import DataError
from pynpiv._families import OutcomeFamily, Poisson
from pynpiv._links.index import FURTHEST
from pynpiv._sample import Rows, Sample
from pynpiv._typing import Array

#: One offset fits plainly better than another if the gain in likelihood has this t statistic.
PLAINLY = 3.0


def check_offset(sample: Sample, family: OutcomeFamily) -> None:
    rows = sample.subsample
    name = sample.offset_name
    offset = rows.offset
    if name is None or offset is None:
        return
    term = name if name.isidentifier() or not set(name).isdisjoint("()+-*/") else f"`{name}`"
    advice = f'It is added to the {family.link_of}, so for an exposure write offset="log({term})".'
    if np.ptp(offset) > 2 * FURTHEST:
        raise DataError(
            f"The offset {name!r} runs from {offset.min():,g} to {offset.max():,g}, which is too "
            f"far for a link's scale. {advice}"
        )
    if not isinstance(family, Poisson) or offset.min() <= 0 or re.search("log|ln", name.lower()):
        return
    # Only the part that the other variables leave is compared, so that they need not be fitted.
    others = np.column_stack([np.ones(len(rows)), rows.X, rows.W, rows.controls])
    both = np.column_stack([offset, np.log(offset)])
    as_given, logged = (both - others @ np.linalg.lstsq(others, both, rcond=None)[0]).T
    # Time at risk is shorter where the event occurs, so then no offset at all fits best.
    if all(_fits_better(rows, logged, other) for other in (as_given, 0 * offset)):
        warn(
            f"The outcome {sample.outcome!r} grows in proportion to the offset {name!r} itself, "
            f"and not to its exponential, so the offset may not have been logged. {advice}"
        )


def _fits_better(rows: Rows, offset: Array, other: Array) -> bool:
    """Vuong's test between two Poisson models, each with only a constant and its offset."""
    total = rows.weights @ rows.y
    if not total > 0:
        return False
    a, b = (f - logsumexp(f, b=rows.weights) + np.log(total) for f in (offset, other))
    gains = rows.weighted(rows.y * (a - b) - np.exp(a) + np.exp(b))
    return bool(gains.mean() > PLAINLY * gains.std() / np.sqrt(len(rows)))
