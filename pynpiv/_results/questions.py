"""What users ask of a fitted curve: functionals of it, and tests of its shape."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pynpiv._bases.curves import Curve
from pynpiv._errors import NPIVError
from pynpiv._inference.delta import delta_error, scalar
from pynpiv._inference.estimate import Estimate, wald
from pynpiv._inference.shape import (
    DEGREES,
    ShapeTest,
    bend_test,
    discrete_test,
    form_test,
    slope_test,
)
from pynpiv._results.evaluation import Locations
from pynpiv._results.fit import Fit
from pynpiv._sample import Sample, continuous, points_at
from pynpiv._typing import Array, Derivative

#: Tests and checks take at most this many points.
MOST_POINTS = 500
#: At the sample, they leave out this share at each end, where standard errors are unreliable.
TRIM = 0.025
SLOPES, BENDS = ("increasing", "decreasing"), ("concave", "convex")
SHAPES = (*DEGREES, *SLOPES, *BENDS)


class CurveFunction:
    """The `h` that `NPIVResult.functional` passes to its argument."""

    def __init__(self, sample: Sample, curve: Curve, column: int | None, seen: dict[Any, Array]):
        self._sample, self._curve, self._column, self._seen = sample, curve, column, seen

    def __call__(self, at: Any = None, /, **columns: Any) -> Any:
        return self._evaluate(columns if at is None else at, None)

    def deriv(self, at: Any = None, /, **columns: Any) -> Any:
        if self._column is None:
            raise NPIVError("All the regressors are categories, so h has no derivative.")
        return self._evaluate(columns if at is None else at, Derivative(self._column, 1))

    def _evaluate(self, at: Any, derivative: Derivative | None) -> Any:
        items = list(at.values()) if isinstance(at, dict) else [at]
        one_point = all(np.isscalar(item) for item in items)
        # The delta method asks for the same points many times, and reading them is the cost.
        key = repr(at) if one_point else None
        X = self._seen[key] if key in self._seen else points_at(self._sample, at).X
        if one_point:
            self._seen[key] = X
        locations = Locations(X, self._sample.regressors)
        values = locations.in_place(self._curve.values(locations.complete, derivative))
        return float(values[0]) if one_point else values


def functional(sample: Sample, fit: Fit, function: Callable[[Any], Any]) -> Estimate:
    free = fit.for_functionals
    if free is None:
        raise NPIVError("functional() needs the covariance of the curve, and this fit has none.")
    if not callable(function):
        raise NPIVError("functional() takes a function of h, such as lambda h: h(6.0) - h(5.0).")
    column = None if fit.derivative is None else fit.derivative.column
    seen: dict[Any, Array] = {}

    def of(curve: Curve) -> float:
        return scalar(function(CurveFunction(sample, curve, column, seen)))

    se = delta_error(
        lambda c: of(replace(free, coefficients=c)), free.coefficients, free.covariance
    )
    return wald(of(fit.curve), se, fit.alpha, fit.dof, centre=of(free))


def shape_test(sample: Sample, fit: Fit, X: Array, null: str) -> ShapeTest:
    if fit.band is None:
        raise NPIVError("test() needs the covariance of the curve, and this fit has none.")
    d, X = len(sample.regressors), _at_values(sample, X)
    needed = {"constant": 2, "linear": d + 2, "quadratic": math.comb(d + 2, 2) + 1}
    if len(np.unique(X, axis=0)) < (least := needed.get(null, 3 if null in BENDS else 1)):
        raise NPIVError(f"Testing that h is {null} takes at least {least} distinct points.")
    if fit.derivative is None and null not in ("constant", "linear"):
        raise NPIVError("All the regressors are categories, so h has no slope to test.")
    processes = fit.reference.tested(null) if fit.reference else fit.band.processes
    if null in DEGREES or fit.derivative is None:
        return form_test(null, processes, X, sample.regressors, fit.alpha)
    if null in BENDS and not np.ptp(X[:, fit.derivative.column]):
        name = sample.regressors[fit.derivative.column].name
        raise NPIVError(f"Testing that h is {null} takes points that differ in {name!r}.")
    if values := (item := sample.regressors[fit.derivative.column]).values:
        if len(np.unique(X[:, fit.derivative.column])) < (least := 2 + (null in BENDS)):
            raise NPIVError(
                f"Testing that h is {null} takes at least {least} values of {item.name!r}."
            )
        return discrete_test(null, processes, X, fit.derivative.column, np.array(values), fit.alpha)
    test = bend_test if null in BENDS else slope_test
    return test(null, processes, X, fit.derivative.column, fit.alpha)


def _at_values(sample: Sample, X: Array) -> Array:
    """The distinct points, with each discrete regressor at the nearest value that it takes."""
    if not any(item.values for item in sample.regressors):
        return X
    X = X.copy()
    for x, item in zip(X.T, sample.regressors, strict=True):
        if len(values := np.array(item.values)):
            x[:] = values[np.searchsorted((values[1:] + values[:-1]) / 2, x)]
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
