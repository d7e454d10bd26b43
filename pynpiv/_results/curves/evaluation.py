"""A fit at a set of points. Each array is computed when first read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pynpiv._inference.thinning import representatives
from pynpiv._linalg import read_only
from pynpiv._results.curves.fit import Fit
from pynpiv._results.curves.links import edge
from pynpiv._results.evaluator import Evaluator
from pynpiv._sample import Sample, Variable, points_at
from pynpiv._typing import Array, Derivative


@dataclass(frozen=True, eq=False)
class Locations:
    """Points that may have missing values, and the complete ones among them."""

    X: Array
    variables: tuple[Variable, ...]

    @classmethod
    def at(cls, sample: Sample, newdata: Any) -> "Locations":
        return cls(points_at(sample, newdata).X, sample.regressors)

    @cached_property
    def present(self) -> Array | None:
        """Which points are complete, or None if all are."""
        present = np.asarray(~np.isnan(self.X).any(axis=1))
        return None if present.all() else present

    @cached_property
    def complete(self) -> Array:
        return self.X if self.present is None else self.X[self.present]

    @cached_property
    def thinned(self) -> Array:
        return representatives(self.complete, self.variables)

    def in_place(self, values: Array) -> Array:
        """Values at the complete points, with NaN at the others."""
        if self.present is None:
            return values
        filled = np.full((*values.shape[:-1], len(self.X)), np.nan)
        filled[..., self.present] = values
        return filled


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The curve, or one derivative of it, with its standard error and uniform band."""

    fit: Fit
    locations: Locations
    derivative: Derivative | None

    @property
    def evaluator(self) -> Evaluator:
        return self.fit.evaluator_for(self.derivative)

    @cached_property
    def _free(self) -> Array | None:
        if self.evaluator.with_errors is None:
            return None
        both = self.evaluator.with_errors.values_and_errors(
            self.locations.complete, self.derivative
        )
        return read_only(self.locations.in_place(both))

    @cached_property
    def estimate(self) -> Array:
        if self._free is not None and self.fit.curve is self.evaluator.with_errors:
            return self._free[0]
        values = self.fit.curve.values(self.locations.complete, self.derivative)
        return read_only(self.locations.in_place(values))

    @property
    def se(self) -> Array | None:
        return None if self._free is None else self._free[1]

    @cached_property
    def cv(self) -> float | None:
        band = self.evaluator.band
        wanted = self.fit.request.ucb_h if self.derivative is None else self.fit.request.ucb_deriv
        if band is None or not wanted:
            return None
        if not len(self.locations.complete):
            return np.nan
        points = self.locations.thinned if band.thin else self.locations.complete
        return band.critical_value(points, self.derivative, self.fit.alpha)

    @cached_property
    def lower(self) -> Array | None:
        return None if self.cv is None else self.bound(-self.cv)

    @cached_property
    def upper(self) -> Array | None:
        return None if self.cv is None else self.bound(self.cv)

    def bound(self, multiple: float) -> Array:
        """The free fit plus a multiple of its standard error."""
        assert self._free is not None
        return read_only(edge(self.fit, self.derivative, self._free[0], multiple * self._free[1]))


#: Those of h and of its derivative.
Bands = tuple[Evaluation, Evaluation | None]
