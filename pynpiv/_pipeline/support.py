"""Warns where groups overlap too little for their curves to be compared over all the rows."""

import numpy as np

from pynpiv._call import warn
from pynpiv._errors import ExtrapolationWarning
from pynpiv._sample import Sample, categorical, continuous, group_codes
from pynpiv._sample.ranges import are_beyond

#: A level's average effect is warned of if it takes the curve beyond the data for so many rows.
UNSUPPORTED_SHARE = 0.25


def warn_of_separate_groups(sample: Sample) -> None:
    """A category's average effect puts every row at each level, where it may have no like."""
    if sample.X_ranges is None:
        return
    rows = sample.subsample
    categories = categorical(sample.regressors)
    numbers = continuous(sample.regressors)
    for column in categories:
        item = sample.regressors[column]
        moved = rows.X.copy()
        for level in range(len(item.levels or ())):
            moved[:, column] = level
            groups = group_codes(moved, categories, sample.X_groups)
            beyond = are_beyond(moved, *sample.X_ranges[:, groups])[:, numbers]
            shares = np.average(beyond & (groups >= 0)[:, None], 0, rows.weights)
            if shares.max() >= UNSUPPORTED_SHARE:
                number = sample.regressors[numbers[shares.argmax()]].name
                warn(
                    f"{shares.max():.0%} of the rows lie outside the range of {number!r} where "
                    f"{item.spelled(level)}. So the average effect of {item.name!r} extrapolates "
                    "that group's curve. Compare the groups with contrast(), where they overlap.",
                    ExtrapolationWarning,
                )
                break
