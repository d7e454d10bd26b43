"""Finds controls whose own bend, or whose product, would pass for a bend in h.

A line in a control leaves its bend in the error. If the control is correlated with the instrument,
so is that bend with the instrument's square and cube, from which h learns its shape.

Products do the same. Of all the products of the controls, the instrument's square follows only the
square of their fit to the instrument. So that fit is tried as if it were one more control.
"""

from collections.abc import Container
from functools import partial
from typing import NamedTuple

import numpy as np

from pynpiv._call import warn
from pynpiv._inference.covariance import covariance_blocks
from pynpiv._inference.dof import degrees_of_freedom
from pynpiv._inference.scores import Scores
from pynpiv._instruments.features import Bends
from pynpiv._instruments.linear import LinearModel, wald_test
from pynpiv._instruments.plain import Plain
from pynpiv._sample import Columns, Rows, Sample, continuous
from pynpiv._typing import Array

#: A control is named if it moves h's bends by so many standard errors, and two Wald tests reject
#: at this level: that it is straight, and that its bend is unrelated to the instruments'.
SHIFT = 0.5
LEVEL = 0.02
#: The key of the controls' fit to the instrument, where each control has its position.
PRODUCTS = -1


class CurvedControls(NamedTuple):
    #: The controls that bend.
    names: tuple[str, ...] = ()
    #: If the controls interact: the two that do most to predict the instrument.
    interacting: tuple[str, ...] = ()


class Positions(NamedTuple):
    """Where the variables lie among the model's columns."""

    y: Array
    constant: Array
    X: Array
    W: Array
    X_bends: Array
    W_bends: Array


#: Estimates that must both differ from zero: a bend's coefficients, and its effect on h's bends.
Evidence = list[tuple[Array, Scores]]


def curved_controls(sample: Sample) -> CurvedControls:
    """The sample has one number to instrument each regressor."""
    numbers = sample.numbers[: sample.nobs // 20]
    rows = sample.subsample
    of_X = continuous(sample.regressors)
    of_W = continuous(sample.instruments)
    # An index is net of the controls, so they have no fit to it.
    tries_products = len(sample.control_names) > 1 and not sample.indexed
    if not ((numbers or tries_products) and of_X and of_W):
        return CurvedControls()
    instrument = min(of_W, key=lambda j: sample.instruments[j] not in sample.excluded)
    loadings = rows.weighted(rows.controls).T @ rows.W[:, instrument]  # they are orthonormal
    arguments = partial(_arguments, of_X, of_W, len(numbers), loadings)
    plain = Plain.of(sample)
    bends = Bends.of(arguments(rows))
    model = LinearModel.of(
        sample, partial(_columns, plain, bends, arguments), plain.size + bends.size
    )
    pairs = plain.size + np.arange(bends.size).reshape(-1, 2)
    X_bends, W_bends, of_numbers = np.split(pairs[:-1], np.cumsum([len(of_X), len(of_W)]))
    y, constant, X, W = plain.positions
    at = Positions(y, constant, X, W, X_bends.ravel(), W_bends.ravel())

    of_controls = dict(enumerate(of_numbers))
    suspects = _evidence(model, at, of_controls, of_controls)
    if tries_products:  # only what the controls' own bends leave is a product
        suspects |= _evidence(model, at, of_controls | {PRODUCTS: pairs[-1]}, [PRODUCTS])
    stack = [scores for evidence in suspects.values() for _, scores in evidence]
    covariances = iter(covariance_blocks(sample, stack) if stack else [])
    confirmed = []
    for key, evidence in suspects.items():
        tests = [
            wald_test("", b, next(covariances), degrees_of_freedom(sample, scores), LEVEL)
            for b, scores in evidence
        ]
        if all(test.reject for test in tests):
            confirmed.append(key)
    names = tuple(numbers[k].name for k in confirmed if k != PRODUCTS)
    interacting = _best_predictors(sample, loadings) if PRODUCTS in confirmed else ()
    return CurvedControls(names, interacting)


def _evidence(
    model: LinearModel, at: Positions, pairs: dict[int, Array], tried: Container[int]
) -> dict[int, Evidence]:
    """Each pair is a square and a cube. Of the `tried` ones, those that would move h's bends."""
    gram = model.gram
    n = model.sample.nobs
    outcome = model.pick(at.y)[:, 0]
    earlier = at.constant
    distinct = {}
    for key, pair in pairs.items():  # a control's square, given as a column, has no further bends
        if model.beyond(pair, earlier, 1e-3).size:
            distinct[key] = pair
        earlier = np.append(earlier, pair)
    if not any(key in tried for key in distinct):
        return {}
    C = np.concatenate(list(distinct.values()))

    # A true bend in h must not be laid to a control either, so h bends if the data say so.
    instruments = model.pick(at.constant, at.W, at.W_bends, C)
    regressors = np.r_[at.constant, at.X]
    u = model.fit(outcome, model.pick(regressors, C), instruments)[1]
    beyond = model.beyond(at.W_bends, np.r_[at.constant, at.W, C])
    if n * np.sum((u @ gram @ beyond) ** 2) > 3 * len(at.W_bends) * (u @ gram @ u):
        regressors = np.r_[regressors, at.X_bends]

    seen = model.beyond(at.W_bends, np.r_[at.constant, at.W])
    given = np.hstack([seen, model.beyond(np.r_[at.constant, at.W], at.y[:0])])
    evidence = {}
    for key, pair in distinct.items():
        if key not in tried:
            continue
        bend = model.beyond(pair, at.constant, 1e-3)
        rest = np.r_[regressors, C[~np.isin(C, pair)]]
        slopes, u, of_slopes = model.fit(outcome, np.hstack([bend, model.pick(rest)]), instruments)
        slopes = slopes[: bend.shape[1]]
        shift, _, of_shift = model.fit(bend @ slopes, given, given)
        shift = shift[: seen.shape[1]]
        if n * shift @ shift > SHIFT**2 * (u @ gram @ u + slopes @ slopes):
            evidence[key] = [
                (slopes, of_slopes.along(np.eye(len(slopes)))),
                (shift, of_shift.along(np.eye(len(shift)))),
            ]
    return evidence


def _best_predictors(sample: Sample, loadings: Array) -> tuple[str, ...]:
    """The two terms of the controls with the largest standardised coefficients."""
    whitener = sample.control_whitener
    sizes = np.abs(whitener @ loadings) * np.linalg.norm(np.linalg.pinv(whitener), axis=0)
    terms = (sample.control_names[j].partition("[")[0] for j in np.argsort(-sizes))
    return tuple(dict.fromkeys(terms))[:2]


def warn_of_curved_controls(curved: CurvedControls, on_dask: bool) -> None:
    if curved.interacting:
        terms = [_as_term(name) for name in curved.interacting]
        warn(
            "The controls do not enter the outcome as a sum of lines, and that can pass for a bend "
            "in h. In controls, add products of those that predict the instrument, starting with "
            f"{':'.join(terms)}."
        )
    if curved.names:
        form = "{0} + I({0}^2) + I({0}^3)" if on_dask else "cr({0}, df=4)"
        terms = [_as_term(name) for name in curved.names]
        bent = " + ".join(map(form.format, terms))
        warn(
            f"The outcome is not linear in the control {' or '.join(map(repr, curved.names))}, and "
            f"that can pass for a bend in h. In controls, write {bent} in place of "
            f"{' + '.join(terms)} and any powers of it."
        )


def _as_term(name: str) -> str:
    return name if name.isidentifier() or name.endswith(")") or ":" in name else f"`{name}`"


def _arguments(of_X: list[int], of_W: list[int], count: int, loadings: Array, rows: Rows) -> Array:
    """What may bend: regressors, instruments, some controls, and their fit to the instrument."""
    numbers = rows.X[:, :0] if rows.numbers is None else rows.numbers[:, :count]
    return np.column_stack([rows.X[:, of_X], rows.W[:, of_W], numbers, rows.controls @ loadings])


def _columns(plain: Plain, bends: Bends, arguments: Columns, rows: Rows) -> Array:
    return np.hstack([plain(rows), bends(arguments(rows))])
