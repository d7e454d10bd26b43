"""Smooth functions of a fitted curve: one with an interval, or a family with a uniform band."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pynpiv._bases.curves import Curve, Expansion, LinearCurve
from pynpiv._bases.local import Basis
from pynpiv._errors import NPIVError
from pynpiv._inference.delta import delta_error, delta_gradient, names_in, numbers, scalar
from pynpiv._inference.estimate import Estimate, wald
from pynpiv._results.evaluation import Locations
from pynpiv._results.family import COLUMNS, Banded, family
from pynpiv._results.fit import Fit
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
            own = (key, derivative, id(curve.basis))
            X = locations.complete
            psi = self._remembered(own, lambda: curve.basis.matrix(X, derivative).toarray())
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


def functional(sample: Sample, fit: Fit, function: Callable[[Any], Any]) -> Estimate | pd.DataFrame:
    free = fit.for_functionals
    if free is None:
        raise NPIVError("functional() needs the covariance of the curve, and this fit has none.")
    if not callable(function):
        raise NPIVError("functional() takes a function of h, such as lambda h: h(6.0) - h(5.0).")
    column = None if fit.derivative is None else fit.derivative.column
    seen: dict[Any, Any] = {}

    def of(curve: Curve) -> Any:
        return function(CurveFunction(sample, curve, column, seen))

    given = of(fit.curve)
    if len(estimate := numbers(given)) == 1:
        c = free.coefficients
        V = free.covariance
        se = delta_error(lambda moved: of(replace(free, coefficients=moved)), c, V)
        return wald(estimate[0], se, fit.alpha, fit.dof, centre=scalar(of(free)))

    def checked(curve: Curve) -> Array:
        if len(found := numbers(of(curve))) != len(estimate):
            raise NPIVError(
                f"The function returned {len(estimate)} numbers at the estimate, and {len(found)} "
                "very near it. Choose its points without looking at h."
            )
        return found

    def gradients(curve: LinearCurve) -> Array:
        c = curve.coefficients
        V = curve.covariance
        return delta_gradient(lambda moved: checked(replace(curve, coefficients=moved)), c, V)

    band = Banded.of(fit).band
    curves = {id(c.basis): c for c in (*(p.curve for p in (band.processes if band else ())), free)}
    by_basis = {key: gradients(curve) for key, curve in curves.items()}

    def loadings(basis: Basis, which: Array) -> Array:
        return by_basis[id(basis)][which[:, 0]]

    columns = family(fit, np.arange(len(estimate))[:, None], loadings, estimate, checked(free))
    return pd.DataFrame(columns.T, names_in(given), COLUMNS)
