"""Warns where a category's average effect needs the curve at points that the data lack."""

import itertools

import numpy as np

from pynpiv._call import warn
from pynpiv._errors import ExtrapolationWarning
from pynpiv._sample import Sample, categorical, continuous, group_codes
from pynpiv._sample.ranges import are_beyond

#: A level's average effect is warned of if it takes the curve beyond the data for so many rows.
UNSUPPORTED_SHARE = 0.25


def warn_of_a_product(sample: Sample) -> None:
    """Warn if one binary treatment is 1 only where another is, as its product with a group is."""
    categories = categorical(sample.regressors)
    treatments = [
        (item.name, sample.X_groups[:, k])
        for k, item in enumerate(sample.regressors[j] for j in categories)
        if item.ncolumns == 1 and item in sample.endogenous
    ]
    for (part, inner), (whole, outer) in itertools.permutations(treatments, 2):
        if (inner <= outer).all():
            warn(
                f"{part!r} is 1 only where {whole!r} is, so neither can change alone and their "
                "average effects are undefined. The summary has their coefficients in 2SLS. If it "
                f'is {whole} times a group, write "{sample.outcome} ~ {whole} + group | instrument '
                '+ group" without any products, and effects_by("group") gives the effect in each.'
            )
            return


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
