"""Tests of a fitted curve's shape, and the points that they look at."""

import math
from functools import partial

import numpy as np

from pynpiv._errors import NPIVError
from pynpiv._frames.rounding import nearest
from pynpiv._inference import shape
from pynpiv._inference.bands import Process
from pynpiv._inference.shape import DEGREES, ShapeTest
from pynpiv._results.curves.fit import Fit
from pynpiv._sample import Sample, continuous
from pynpiv._typing import Array

#: Tests and checks take at most this many points.
MOST_POINTS = 500
#: At the sample, they leave out this share at each end, where standard errors are unreliable.
TRIM = 0.025
SLOPES = ("increasing", "decreasing")
BENDS = ("concave", "convex")
SHAPES = (*DEGREES, *SLOPES, *BENDS)


def shape_test(sample: Sample, fit: Fit, X: Array, null: str) -> ShapeTest:
    if (test := (fit.tests_of_form or {}).get(null)) is None:
        return _sup_t_test(sample, fit, X, null)
    if isinstance(test, str):
        raise NPIVError(test)
    return test


def _sup_t_test(sample: Sample, fit: Fit, X: Array, null: str) -> ShapeTest:
    if fit.evaluator.band is None:
        raise NPIVError("test() needs the covariance of the curve, and this fit has none.")
    d = len(sample.regressors)
    X = _at_values(sample, X)
    needed = {"constant": 2, "linear": d + 2, "quadratic": math.comb(d + 2, 2) + 1}
    if len(np.unique(X, axis=0)) < (least := needed.get(null, 3 if null in BENDS else 1)):
        raise NPIVError(f"Testing that h is {null} takes at least {least} distinct points.")
    if fit.derivative is None and null not in ("constant", "linear"):
        raise NPIVError("All the regressors are categories, so h has no slope to test.")
    processes = _tested(fit, null)
    if null in DEGREES or fit.derivative is None:
        form = shape.form_contrasts(null, X, sample.regressors)
        return shape.sup_t(null, processes, form, fit.alpha)
    column = fit.derivative.column
    is_bend = null in BENDS
    item = sample.regressors[column]
    count = len(np.unique(X[:, column]))
    if is_bend and count == 1:
        raise NPIVError(f"Testing that h is {null} takes points that differ in {item.name!r}.")
    if item.values and count < (least := 2 + is_bend):
        raise NPIVError(f"Testing that h is {null} takes at least {least} values of {item.name!r}.")
    smooth = shape.bend_contrasts if is_bend else shape.slope_contrasts
    discrete = partial(shape.discrete_contrasts, np.array(item.values), is_bend)
    contrasts = partial(discrete if item.values else smooth, X, column)
    return shape.sup_t(null, processes, contrasts, fit.alpha)


def departure_from_a_line(
    sample: Sample, fit: Fit, X: Array
) -> tuple[Array, Array, Array, ShapeTest]:
    """The test's points, the departure and its standard error at each, and the test itself."""
    test = _sup_t_test(sample, fit, X, "linear")
    X = _at_values(sample, X)
    contrasts = shape.form_contrasts("linear", X, sample.regressors)

    def largest(process: Process) -> float:
        L = process.studentised(contrasts(process.curve.basis))
        return float(np.abs(L @ process.curve.coefficients).max())

    curve = max(_tested(fit, "linear"), key=largest).curve
    L = contrasts(curve.basis)
    se = np.sqrt(np.einsum("ij,ij->i", L @ curve.covariance, L).clip(0))
    return X, L @ curve.coefficients, se, test


def _tested(fit: Fit, null: str) -> tuple[Process, ...]:
    evaluator = fit.evaluator
    assert evaluator.band is not None
    return evaluator.reference.tested(null) if evaluator.reference else evaluator.band.processes


def _at_values(sample: Sample, X: Array) -> Array:
    """The distinct points, with each discrete regressor at the nearest value that it takes."""
    if not any(item.values for item in sample.regressors):
        return X
    X = X.copy()
    for x, item in zip(X.T, sample.regressors, strict=True):
        if len(values := np.array(item.values)):
            x[:] = nearest(x, values)
    return np.unique(X, axis=0)


def test_points(sample: Sample, X: Array, at_sample: bool) -> Array:
    """A few hundred of the evaluation points, without the sample's thin tails."""
    if at_sample:
        axes = continuous(sample.regressors)
        low, high = np.quantile(X[:, axes], [TRIM, 1 - TRIM], axis=0)
        inside = ((X[:, axes] >= low) & (X[:, axes] <= high)).all(axis=1)
        X = X[inside] if inside.any() else X
    if len(X) <= MOST_POINTS:
        return X
    X = np.sort(X, axis=0) if X.shape[1] == 1 else X[np.lexsort(X.T)]
    return X[np.linspace(0, len(X) - 1, MOST_POINTS).astype(np.intp)]
