"""The options that describe a sieve, and the pair of bases they give for some segments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pynpiv import _options
from pynpiv._bases.products import Additive, Glp, Indicators, Tensor
from pynpiv._bases.spline import Spline
from pynpiv._call import warn
from pynpiv._errors import ExtrapolationWarning, NPIVError
from pynpiv._frames.columns import floats
from pynpiv._options import MAX_COLUMNS
from pynpiv._sample import Sample, Variable, categorical, continuous, quantiles
from pynpiv._sieves.level import Level
from pynpiv._typing import Array


@dataclass
class Spec:
    basis: str
    knots: str
    J_x_degree: int
    K_w_degree: int
    K_w_smooth: int
    X_min: Any
    X_max: Any
    W_min: Any
    W_max: Any

    def __post_init__(self) -> None:
        _options.settle(self, basis=["tensor", "additive", "glp"], knots=["uniform", "quantiles"])
        for name in ("J_x_degree", "K_w_degree", "K_w_smooth"):
            setattr(self, name, _options.integer(name, getattr(self, name), 0, _options.MAX_DEGREE))


class Side:
    """Builds the basis of the regressors, or of the instruments, for any number of segments."""

    def __init__(self, sample: Sample, spec: Spec, letter: str, merge_ties: bool) -> None:
        self.sample = sample
        self.spec = spec
        self.letter = letter
        self.merge_ties = merge_ties
        is_X = letter == "X"
        self.variables = sample.regressors if is_X else sample.instruments
        self.groups = sample.X_groups if is_X else sample.W_groups
        given = (spec.X_min, spec.X_max) if is_X else (spec.W_min, spec.W_max)
        self.indexed = () if is_X else sample.indexed
        if (spec.knots == "quantiles" or self.indexed) and any(end is not None for end in given):
            cause = "on the index" if self.indexed else 'with knots="quantiles"'
            warn(f"{letter}_min and {letter}_max have no effect {cause}.")
        self.ranges = _ranges(letter, (None, None) if self.indexed else given, self.variables)
        self._quantiles: dict[int, Array] = {}

    def size(self, segments: int, X_segments: int) -> int:
        """The number of columns, without building them. Merged ties may leave fewer."""
        shapes = (self._shape(j, segments, X_segments) for j in continuous(self.variables))
        m = [degree + pieces - 1 if degree else 0 for degree, pieces in shapes]
        if self.spec.basis == "additive":
            return 1 + sum(m) + sum(len(item.levels) - 1 for item in self.variables if item.levels)
        glp = math.comb(max(m, default=0) + len(m), len(m))
        return len(self.groups) * (glp if self.spec.basis == "glp" else math.prod(k + 1 for k in m))

    def basis(self, segments: int, X_segments: int) -> Tensor:
        axes = continuous(self.variables)
        splines = {j: self._spline(j, *self._shape(j, segments, X_segments)) for j in axes}
        if self.spec.basis == "additive":
            parts = tuple(
                splines[j] if item.levels is None else Indicators.of_column(j, len(item.levels))
                for j, item in enumerate(self.variables)
            )
            return Tensor((Additive(parts),))
        factors: dict[int, Spline | Indicators | Glp] = dict(splines)
        if self.spec.basis == "glp" and splines:
            factors = {min(splines): Glp(tuple(splines.values()))}
        if categories := categorical(self.variables):
            factors[categories[0]] = Indicators(tuple(categories), self.groups)
        return Tensor(tuple(factors[j] for j in sorted(factors)))

    def _shape(self, j: int, segments: int, X_segments: int) -> tuple[int, int]:
        """A variable's degree and segments. Beside an index, each has no more than h calls for."""
        if self.letter == "X" or 0 < len(self.indexed) <= j:
            return self.spec.J_x_degree, X_segments
        if self.indexed and not self.sample.stands_for_a_number(j):
            return 1, 1
        return self.spec.K_w_degree, segments

    def _spline(self, j: int, degree: int, segments: int) -> Spline:
        steps = np.linspace(0, 1, segments + 1)
        if self.spec.knots == "uniform" or degree == 0:
            low, high = self.ranges[j]
            return Spline(j, degree, low, high - low, steps if degree else steps[[0, -1]])
        known = self._quantiles.get(j)
        if known is None or (len(known) - 1) % segments:
            known = self._quantiles[j] = quantiles(self.sample, self.letter, j, steps)
        item = self.variables[j]
        span = item.high - item.low
        breaks = (known[:: (len(known) - 1) // segments] - item.low) / span
        # A shift that grows with the probability separates ties, and keeps levels nested.
        shifted = breaks + 1e-10 * steps
        if self.merge_ties and len(np.unique(breaks)) < len(breaks):
            shifted = np.unique(breaks)
        return Spline(j, degree, item.low, span, shifted)


class Sieve:
    """The levels that a spec gives on a sample."""

    def __init__(self, sample: Sample, spec: Spec, guard_empty_cells: bool) -> None:
        self.sample = sample
        self.spec = spec
        self.guard_empty_cells = guard_empty_cells
        self.offset = sample.y_mean if guard_empty_cells else 0.0
        self.X = Side(sample, spec, "X", merge_ties=guard_empty_cells)
        self.W = None if sample.is_regression else Side(sample, spec, "W", merge_ties=False)

    def W_segments(self, X_segments: int) -> int:
        return X_segments if self.W is None else X_segments * 2**self.spec.K_w_smooth

    def sizes(self, X_segments: int, W_segments: int | None = None) -> tuple[int, int]:
        columns = self.X.size(X_segments, X_segments)
        if self.W is None:
            return columns, columns
        return columns, self.W.size(W_segments or self.W_segments(X_segments), X_segments)

    def dimension(self, columns: int) -> int:
        """J or K for so many columns. As in R, additive and glp leave the constant uncounted."""
        return max(columns - (self.spec.basis != "tensor"), 1)

    def level(self, X_segments: int, W_segments: int | None = None) -> Level:
        if (largest := max(self.sizes(X_segments, W_segments))) > MAX_COLUMNS:
            raise NPIVError(
                f"The {self.spec.basis} basis would have {largest:,} columns, and the limit is "
                f'{MAX_COLUMNS:,}. Use basis="additive", move exogenous variables to controls, '
                f"or lower the degrees or segments.{self.sample.as_controls}"
            )
        Psi = self.X.basis(X_segments, X_segments)
        at_quantiles = self.spec.knots == "quantiles"
        if self.W is None:
            return Level(X_segments, X_segments, Psi, None, at_quantiles)
        W_segments = W_segments or self.W_segments(X_segments)
        B = self.W.basis(W_segments, X_segments)
        return Level(X_segments, W_segments, Psi, B, at_quantiles)


def _ranges(
    letter: str, given: tuple[Any, Any], variables: Sequence[Variable]
) -> list[tuple[float, float]]:
    ends = np.array([[item.low, item.high] for item in variables])
    for k, name in enumerate((f"{letter}_min", f"{letter}_max")):
        try:
            ends[:, k] = ends[:, k] if given[k] is None else floats(given[k])
        except (TypeError, ValueError):
            raise NPIVError(
                f"{name} must be a number, or one for each of {[item.name for item in variables]}."
            ) from None
    for j in continuous(variables):
        item = variables[j]
        low, high = ends[j]
        if not (np.isfinite(ends[j]).all() and low < high):
            raise NPIVError(
                f"{letter}_min must be finite and below {letter}_max; for {item.name!r} they are "
                f"{low:g} and {high:g}."
            )
        if low > item.low or high < item.high:
            warn(
                f"{item.name!r} runs from {item.low:.6g} to {item.high:.6g}, beyond {letter}_min "
                f"or {letter}_max. The outer polynomial pieces are extended to cover it.",
                ExtrapolationWarning,
            )
    return [(float(low), float(high)) for low, high in ends]
