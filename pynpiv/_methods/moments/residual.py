"""The user's residual function, checked and differentiated."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pynpiv._errors import DataError, NPIVError
from pynpiv._frames.columns import floats
from pynpiv._typing import Array

#: A finite difference aims to move the residuals by this share of their size.
MOVEMENT = 1e-5
Function = Callable[[Array, Any], Any]


def read_start(start: Any) -> tuple[tuple[str, ...], Array]:
    named = isinstance(start, Mapping | pd.Series)
    try:
        values = np.array(list(dict(start).values()) if named else start, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise NPIVError(f"start must be a sequence or a dict of finite numbers, not {start!r}.")
    names = map(str, dict(start)) if named else (f"theta[{j}]" for j in range(len(values)))
    return tuple(names), values


class Residual:
    """rho(theta) as an n-by-m array, and its n-by-m-by-p Jacobian."""

    def __init__(
        self, function: Function, jacobian: Function | None, data: pd.DataFrame, start: Array
    ) -> None:
        if not callable(function) or not (jacobian is None or callable(jacobian)):
            raise NPIVError("residual and jacobian must be functions of (theta, data).")
        self._function = function
        self._jacobian = jacobian
        self._data = data
        self._steps = 1e-6 * np.where(start == 0, 1.0, np.abs(start))
        self._shape: tuple[int, ...] | None = None
        # A search asks for the same point several times in a row.
        self._last: tuple[Array, Array] = np.empty(0), np.empty(0)
        self._last_slopes: tuple[Array, Array] = self._last
        try:
            first = self(start)
        except (IndexError, KeyError) as error:
            raise NPIVError(
                f"residual raised {error!r}. It gets theta as an array of {len(start)}, in the "
                f"order of start, and a frame with the columns {list(data.columns[:12])}."
            ) from error
        self._shape = first.shape
        if count := np.count_nonzero(undefined := ~np.isfinite(first).all(axis=1)):
            # A column that is missing where the residual is defined is not one that it uses.
            gaps = data.isna().loc[:, lambda gaps: gaps.any() & ~gaps[~undefined].any()]
            cause = ""
            if gaps.any(axis=1).sum() == count:
                cause = f" The columns {list(map(str, gaps))} have missing values; drop those rows."
            raise DataError(
                f"The residual is NaN or infinite in {count:,} rows at the starting values."
                + (cause or " Start where it is defined.")
            )
        if jacobian is not None:
            given = self.jacobian(start)
            numeric = self._differences(start)
            rounding = 1e-8 * _size(first[..., None]) / self._steps
            wrong = _size(given - numeric) > 1e-3 * _size(numeric) + rounding
            if wrong.any():
                raise NPIVError(
                    "jacobian disagrees with finite differences of the residual in parameter "
                    f"{int(wrong.argmax())} (counting from 0). Correct it, or leave it out."
                )

    def __call__(self, theta: Array) -> Array:
        if np.array_equal(theta, self._last[0]):
            return self._last[1]
        n = len(self._data)
        values = self._run("residual", self._function, theta)
        if values.ndim not in (1, 2) or len(values) != n or values.shape[1:] in ((0,), (n,)):
            raise NPIVError(
                f"residual must return shape ({n},), or ({n}, m) for m components, but returned "
                f"{values.shape}. Stack components with numpy.column_stack."
            )
        values = values.reshape(n, -1)
        if self._shape not in (None, values.shape):
            raise NPIVError(f"residual changed its shape from {self._shape} to {values.shape}.")
        self._last = theta.copy(), values
        return values

    def jacobian(self, theta: Array) -> Array:
        assert self._shape is not None
        values: Array
        if self._jacobian is None:
            if not np.array_equal(theta, self._last_slopes[0]):
                self._last_slopes = theta.copy(), self._differences(theta)
            values = self._last_slopes[1]
        else:
            n, m = self._shape
            values = self._run("jacobian", self._jacobian, theta)
            if values.shape != (n, m, len(theta)) and (m > 1 or values.shape != (n, len(theta))):
                wanted = (n, m, len(theta)) if m > 1 else (n, len(theta))
                raise NPIVError(f"jacobian must return shape {wanted}, not {values.shape}.")
        if not np.isfinite(values).all():
            raise DataError(
                f"The residual has no finite derivative at theta = {theta}. Reparametrise it so "
                "that it is defined for every theta."
            )
        return values.reshape(*self._shape, len(theta))

    def _differences(self, theta: Array) -> Array:
        """Central differences, with steps found by trial, so that units do not matter."""
        size = np.sqrt(np.mean(self(theta) ** 2, axis=0))
        columns = []
        for j, unit in enumerate(np.eye(len(theta))):
            for _ in range(4):
                step = self._steps[j]
                change = self(theta + step * unit) - self(theta - step * unit)
                with np.errstate(all="ignore"):
                    moved = np.max(np.sqrt(np.mean(change**2, axis=0)) / size) / MOVEMENT
                if 0.1 < moved < 10:
                    break
                factor = 1 / np.clip(np.nan_to_num(moved, nan=1e3), 1e-3, 1e3)
                self._steps[j] = np.clip(step * factor, 1e-9 * abs(theta[j]) + 1e-30, 1e30)
            if not change.any():  # the parameter does nothing here, so nothing was learnt
                self._steps[j] = 1e-6 * (abs(theta[j]) or 1.0)
            columns.append(change / (2 * step))
        return np.stack(columns, axis=-1)

    def _run(self, name: str, function: Function, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            values = function(theta.copy(), self._data)
        try:
            if isinstance(values, pd.Series | pd.DataFrame):
                return values.to_numpy(dtype=float, na_value=np.nan, copy=True)
            return floats(values).copy()
        except (TypeError, ValueError):
            raise NPIVError(f"{name} must return an array of numbers.") from None


def _size(jacobian: Array) -> Array:
    return np.sqrt(np.mean(jacobian**2, axis=(0, 1)))
