"""Smooth functions of a fitted curve: one with an interval, or a family with a uniform band."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pynpiv._bases.curves import Curve, Expansion, LinearCurve
from pynpiv._errors import NPIVError
from pynpiv._inference.delta import delta_gradient, names_in, numbers
from pynpiv._inference.estimate import Estimate
from pynpiv._results.curves.evaluation import Locations
from pynpiv._results.curves.fit import Fit
from pynpiv._results.evaluator import COLUMNS
from pynpiv._sample import Sample
from pynpiv._typing import Array, Derivative

#: So many sets of points are remembered, since the delta method asks for the same ones many times.
REMEMBERED = 5000


class CurveFunction:
    """The `h` that `NPIVResult.functional` passes to its argument."""

    def __init__(self, sample: Sample, curve: Curve, column: int | None, seen: dict[Any, Any]):
        self._sample = sample
        self._curve = curve
        self._column = column
        self._seen = seen

    def __call__(self, at: Any = None, /, **columns: Any) -> Any:
        return self._evaluate(columns if at is None else at, None)

    def deriv(self, at: Any = None, /, **columns: Any) -> Any:
        if self._column is None:
            raise NPIVError("All the regressors are categories, so h has no derivative.")
        return self._evaluate(columns if at is None else at, Derivative(self._column, 1))

    def _evaluate(self, at: Any, derivative: Derivative | None) -> Any:
        items = at if isinstance(at, dict) else {None: at}
        curve = self._curve
        parts = tuple((name, _fingerprint(item)) for name, item in items.items())
        key = None if any(part is None for _, part in parts) else parts
        locations = self._remembered(key, partial(Locations.at, self._sample, at))
        if isinstance(curve, Expansion) and key and len(locations.X) <= REMEMBERED:
            basis_key = (key, derivative, id(curve.basis))
            X = locations.complete
            psi = self._remembered(basis_key, lambda: curve.basis.matrix(X, derivative).toarray())
            values = psi @ curve.coefficients
        else:
            values = curve.values(locations.complete, derivative)
        values = locations.in_place(values)
        return float(values[0]) if all(map(np.isscalar, items.values())) else values

    def _remembered(self, key: Any, compute: Callable[[], Any]) -> Any:
        if key is None or (key not in self._seen and len(self._seen) >= REMEMBERED):
            return compute()
        if key not in self._seen:
            self._seen[key] = compute()
        return self._seen[key]


def _fingerprint(values: Any) -> Any:
    """What tells one value, or one short array of numbers, from any other. Else None."""
    if np.isscalar(values):
        return type(values), values
    if type(values) is np.ndarray and values.dtype == float and values.size <= REMEMBERED:
        return values.shape, values.tobytes()
    return None


class UserFunctionals:
    """The family of the numbers that a user's function returns. Its Jacobian is by differences."""

    def __init__(self, sample: Sample, fit: Fit, function: Callable[[Any], Any]) -> None:
        self._sample = sample
        self._function = function
        self._column = None if fit.derivative is None else fit.derivative.column
        self._seen: dict[Any, Any] = {}
        self._jacobians: dict[int, Array] = {}
        returned = self._at(fit.curve)
        self.size = len(numbers(returned))
        self.names = names_in(returned)

    def values(self, curve: Curve) -> Array:
        values = numbers(self._at(curve))
        if len(values) != self.size:
            count = "one number" if self.size == 1 else f"{self.size} numbers"
            raise NPIVError(
                f"The function returned {count} at the estimate, and {len(values)} very near it. "
                "Choose its points without looking at h."
            )
        return values

    def gradients(self, curve: LinearCurve, members: Array) -> Array:
        def at(coefficients: Array) -> Array:
            return self.values(replace(curve, coefficients=coefficients))

        key = id(curve.basis)
        if key not in self._jacobians:
            self._jacobians[key] = delta_gradient(at, curve.coefficients, curve.covariance)
        return self._jacobians[key][members]

    def _at(self, curve: Curve) -> Any:
        return self._function(CurveFunction(self._sample, curve, self._column, self._seen))


def functional(sample: Sample, fit: Fit, function: Callable[[Any], Any]) -> Estimate | pd.DataFrame:
    if not fit.evaluator.has_family_errors:
        raise NPIVError("functional() needs the covariance of the curve, and this fit has none.")
    if not callable(function):
        raise NPIVError("functional() takes a function of h, such as lambda h: h(6.0) - h(5.0).")
    family = UserFunctionals(sample, fit, function)
    if family.size == 1:
        return fit.evaluator.estimate(family)
    return pd.DataFrame(fit.evaluator.uniform_band(family).T, family.names, COLUMNS)
