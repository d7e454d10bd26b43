"""Finds a control whose own bend would pass for a bend in h.

A line in the control leaves its bend in the error. If the control is correlated with the
instrument, so is that bend with the instrument's square and cube, from which h learns its shape.
"""

from functools import partial

import numpy as np

from pynpiv._call import warn
from pynpiv._inference.covariance import covariance_blocks
from pynpiv._inference.scores import Scores
from pynpiv._instruments.features import Bends
from pynpiv._instruments.linear import LinearModel, wald_test
from pynpiv._instruments.plain import Plain
from pynpiv._sample import Rows, Sample, continuous
from pynpiv._typing import Array

#: A control is named if it moves h's bends by so many standard errors, and two Wald tests reject
#: at this level: that it is straight, and that its bend is unrelated to the instruments'.
SHIFT, LEVEL = 0.5, 0.02


def curved_controls(sample: Sample) -> list[str]:
    """The names of such controls. The sample has one number to instrument each regressor."""
    numbers = sample.numbers[: sample.nobs // 20]
    rows = sample.subsample
    of_X = continuous(sample.regressors)
    of_W = continuous(sample.instruments)
    if not (numbers and of_X and of_W):
        return []
    assert rows.numbers is not None
    plain = Plain.of(sample)
    values = rows.X[:, of_X], rows.W[:, of_W], rows.numbers[:, : len(numbers)]
    bends = [Bends.of(block) for block in values]
    ends = np.cumsum([plain.size, *(item.size for item in bends)])
    model = LinearModel.of(sample, partial(_columns, plain, bends, of_X, of_W), ends[-1])
    y, one, X, W = plain.positions
    X_bends, W_bends, C = map(np.arange, ends[:-1], ends[1:])
    gram = model.gram
    n = sample.nobs
    outcome = model.pick(y)[:, 0]

    # A control's square, given as a column, has no bends of its own.
    pairs = {
        item.name: C[2 * k : 2 * k + 2]
        for k, item in enumerate(numbers)
        if model.beyond(C[2 * k : 2 * k + 2], np.r_[one, C[: 2 * k]], 1e-3).size
    }
    C = np.array(list(pairs.values()), np.intp).ravel()

    # A true bend in h must not be laid to a control either, so h bends if the data say so.
    instruments, regressors = model.pick(one, W, W_bends, C), np.r_[one, X]
    u = model.fit(outcome, model.pick(regressors, C), instruments)[1]
    beyond = model.beyond(W_bends, np.r_[one, W, C])
    if n * np.sum((u @ gram @ beyond) ** 2) > 3 * len(W_bends) * (u @ gram @ u):
        regressors = np.r_[regressors, X_bends]

    seen = model.beyond(W_bends, np.r_[one, W])
    found = {}
    given = np.hstack([seen, model.beyond(np.r_[one, W], y[:0])])
    stack: list[Scores] = []
    for name, own in pairs.items():
        bend = model.beyond(own, one, 1e-3)
        rest = np.r_[regressors, C[~np.isin(C, own)]]
        slopes, u, scores = model.fit(outcome, np.hstack([bend, model.pick(rest)]), instruments)
        slopes = slopes[: bend.shape[1]]
        shift, _, of_shift = model.fit(bend @ slopes, given, given)
        shift = shift[: seen.shape[1]]
        if n * shift @ shift > SHIFT**2 * (u @ gram @ u + slopes @ slopes):
            found[name] = slopes, shift
            stack += [scores.along(np.eye(len(slopes))), of_shift.along(np.eye(len(shift)))]
    covariances = iter(covariance_blocks(sample, stack) if stack else [])

    def rejects(values: Array) -> bool:
        return wald_test("", values, next(covariances), sample.dof, LEVEL).reject

    return [name for name, both in found.items() if sum(map(rejects, both)) == 2]


def warn_of_curved_controls(names: list[str], on_dask: bool) -> None:
    if not names:
        return
    form = "{0} + I({0}^2) + I({0}^3)" if on_dask else "cr({0}, df=4)"
    are_bare = [name.isidentifier() or name.endswith(")") for name in names]
    terms = [name if bare else f"`{name}`" for name, bare in zip(names, are_bare, strict=True)]
    warn(
        f"The outcome is not linear in the control {' or '.join(map(repr, names))}, and that can "
        f"pass for a bend in h. In controls, write {' + '.join(map(form.format, terms))} in place "
        f"of {' + '.join(terms)} and any powers of it."
    )


def _columns(
    plain: Plain, bends: list[Bends], of_X: list[int], of_W: list[int], rows: Rows
) -> Array:
    assert rows.numbers is not None
    curved = zip(bends, (rows.X[:, of_X], rows.W[:, of_W], rows.numbers), strict=True)
    return np.hstack([plain(rows), *(own(values) for own, values in curved)])
