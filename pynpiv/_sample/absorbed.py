"""Makes a sample's controls net of its effects, and finds what the effects leave nothing of."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from pynpiv._call import warn
from pynpiv._errors import DataError, IdentificationError
from pynpiv._linalg import independent_columns
from pynpiv._sample.effects import Effects, at_rows
from pynpiv._sample.moments import Moments
from pynpiv._sample.partial import Net, gram_of
from pynpiv._sample.rows import Rows
from pynpiv._sample.sample import Sample, categorical
from pynpiv._typing import Array

#: A variable with less than this share of its variance left is absorbed.
LEFT = 1e-9
#: So is a control, but only if what is left is rounding error. Of a trend in calendar years
#: there is very little, and yet it matters as much as if they were counted from zero.
ROUNDING = 1e-23
#: Below this share a covariance matrix has lost too many digits to judge by.
UNSURE = 1e-6


def absorbed(sample: Sample) -> Sample:
    sample = replace(sample, effects=Effects.of(sample.effect_sizes, sample.total))
    names = sample.control_names
    variables = (*sample.regressors, *sample.instruments)
    count = len(names)
    effects = " and ".join(sample.effect_names)
    unmix = np.linalg.inv(sample.control_whitener)
    scale = np.linalg.norm(unmix, axis=0)
    ends = np.array([[item.low, item.high] for item in variables]).T
    columns = partial(_columns, unmix / scale, sample.y_mean, ends, categorical(variables))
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
    table = left.table[:, 1 : 1 + count]
    covariance = after.scatter[1:, 1:][:count, :count]
    kept, root = independent_columns(covariance / after.weight, np.full(count, UNSURE))
    if len(kept) < count:
        kept, root, table = _second_look(sample, unmix / scale, table, covariance / after.weight)
    if dropped := [name for k, name in enumerate(names) if k not in kept]:
        warn(
            f"The effects of {effects} absorb the control{'s' * (len(dropped) > 1)} "
            f"{', '.join(map(repr, dropped[:8]))}{', ...' * (len(dropped) > 8)}, alone or with "
            "the other controls. Such a control is left out, which changes nothing else."
        )
    whitener = solve_triangular(root, np.eye(len(kept))) if kept else root
    step = partial(_net_controls, (unmix / scale)[:, kept], table[:, kept], whitener)
    names = tuple(names[k] for k in kept)
    whitener = whitener / scale[kept, None]
    return sample.through(step, count, control_names=names, control_whitener=whitener)


def _second_look(
    sample: Sample, unmix: Array, table: Array, covariance: Array
) -> tuple[list[int], Array, Array]:
    """The controls to keep, their Cholesky factor, and what the effects explain of them all.

    Roughly whitening the controls magnifies what is left of each, and then it is absorbed again.
    """
    count = len(covariance)
    rough = cholesky(covariance + UNSURE**2 * np.eye(count))
    step = partial(_net_controls, unmix, table, solve_triangular(rough, np.eye(count)))
    left = Net.of(sample, lambda rows: step(rows).controls, count, controls=False)
    gram = sample.total(partial(gram_of, left), "Absorbing", 4 * count) / sample.nobs
    kept, root = independent_columns(gram, np.maximum(ROUNDING / np.diag(rough) ** 2, UNSURE**2))
    assert left.table is not None
    return kept, (root @ rough)[np.ix_(kept, kept)], table + left.table @ rough


def _columns(unmix: Array, y_mean: float, ends: Array, categories: list[int], rows: Rows) -> Array:
    values = np.hstack([rows.X, rows.W])
    unit = (values - ends.mean(axis=0)) / (ends[1] - ends[0])
    # An irregular function of a category's codes is absorbed only if the category is.
    unit[:, categories] = np.cos(values[:, categories] ** 2)
    return np.column_stack([rows.y - y_mean, rows.controls @ unmix, unit])


def _moments(left: Net, rows: Rows) -> tuple[Moments, ...]:
    both = left.columns(rows), left(rows)
    return tuple(Moments.of(replace(rows, y=v[:, 0], controls=v[:, 1:]), [], []) for v in both)


def _net_controls(unmix: Array, table: Array, whitener: Array, rows: Rows) -> Rows:
    return replace(rows, controls=(rows.controls @ unmix - at_rows(table, rows)) @ whitener)
