"""Makes a sample's controls net of its effects, and finds what the effects leave nothing of."""

from dataclasses import replace
from functools import partial

import numpy as np

from pynpiv._errors import DataError, IdentificationError
from pynpiv._sample.controls import with_independent_controls
from pynpiv._sample.effects import Effects
from pynpiv._sample.moments import SampleMoments
from pynpiv._sample.partial import Net
from pynpiv._sample.rows import Rows
from pynpiv._sample.validated import Sample, categorical
from pynpiv._typing import Array

#: A variable with less than this share of its variance left is absorbed.
LEFT = 1e-9


def absorbed(sample: Sample) -> Sample:
    sample = replace(sample, effects=Effects.of(sample.effect_sizes, sample.total))
    variables = (*sample.regressors, *sample.instruments)
    count = len(sample.control_names)
    effects = " and ".join(sample.effect_names)
    ends = np.array([[item.low, item.high] for item in variables]).T
    columns = partial(_columns, sample.y_mean, ends, categorical(variables))
    left = Net.of(sample, columns, count + len(variables) + 1, controls=False)
    before, after = sample.total(partial(_moments, left), "Absorbing", 4 * (count + len(variables)))
    shares = np.diag(after.scatter) / np.maximum(np.diag(before.scatter), np.finfo(float).tiny)
    for item, share in zip(variables, shares[1 + count :], strict=True):
        if share < LEFT and not item.is_slope:
            role = "regressor" if item in sample.regressors else "instrument"
            raise IdentificationError(
                f"The effects of {effects} absorb the {role} {item.name!r}: it does not vary "
                "within them. Absorb coarser effects, or leave it out."
            )
    if shares[0] < LEFT:
        raise DataError(f"The effects of {effects} absorb the outcome {sample.outcome!r}.")
    if not count:
        return sample

    assert left.table is not None
    covariance = after.scatter[1:, 1:][:count, :count] / after.weight
    return with_independent_controls(sample, covariance, left.table[:, 1 : 1 + count])


def _columns(y_mean: float, ends: Array, categories: list[int], rows: Rows) -> Array:
    values = np.hstack([rows.X, rows.W])
    unit = (values - ends.mean(axis=0)) / (ends[1] - ends[0])
    # An irregular function of a category's codes is absorbed only if the category is.
    unit[:, categories] = np.cos(values[:, categories] ** 2)
    return np.column_stack([rows.y - y_mean, rows.controls, unit])


def _moments(left: Net, rows: Rows) -> tuple[SampleMoments, ...]:
    both = left.columns(rows), left(rows)
    return tuple(
        SampleMoments.of(replace(rows, y=v[:, 0], controls=v[:, 1:]), [], []) for v in both
    )
