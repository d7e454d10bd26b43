"""The columns of the control lambda, which are chosen so that only the instruments identify h.

The instrument-free regressor X0 = X - m is where X would be at the instruments' mean. Rows with
the same X0 differ in X only because the instruments pushed them apart. So if lambda holds any
function of X0, then h is learnt from the instruments alone, and a mistake in how the controls
enter, or in the residual's distribution, cannot pass for a bend. Lambda has:

- a spline in X0, and one in its counterpart T0 = t(X) - m from the transformed first stage;
- a spline in that stage's residual v, which adds precision where the controls move X;
- products, which let the confounding vary with the instruments, the controls and the exogenous
  regressors;
- a level and a cubic in the instrument for each mass point, where X does not reveal X0.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pynpiv._bases.tails import bounded, bounded_slope, hermite
from pynpiv._bases.wiggles import Wiggles
from pynpiv._inference.scores import with_controls
from pynpiv._methods.control_function.first_stage import Equation, FirstStages
from pynpiv._penalties.layout import Parts, joined
from pynpiv._sample import Rows
from pynpiv._typing import Array

#: The segments of the splines in X0 and T0, and of that in v.
SEGMENTS = 16
RESIDUAL_SEGMENTS = 6
#: Lambda's penalised blocks, with the parts that each holds.
BLOCKS = {
    "lines": ("lines",),
    "mass points": ("mass points",),
    "spline in T0": ("spline in T0",),
    "spline in X0": ("spline in X0",),
    "spline in v": ("spline in v",),
    "products": ("low products", "high products"),
    "lines by exogenous": ("lines by exogenous",),
    "by exogenous": ("by exogenous",),
    "by controls": ("by controls",),
}
#: These are nearly free. Where the instruments do not move a group, its slope in X cannot be told
#: from that in X0, and a chosen penalty would settle the matter by borrowing from the other groups.
WIDE = ("lines by exogenous",)
PARTS = [part for parts in BLOCKS.values() for part in parts]


class Arguments(NamedTuple):
    """What lambda is a function of. s is the instrument for h's tilt."""

    T0: Array
    X0: Array
    v: Array
    s: Array


@dataclass(frozen=True, eq=False)
class Control:
    first: FirstStages
    #: The mean and the standard deviation of each of the `Arguments`, in a column.
    mean: Array
    scale: Array
    in_T0: Wiggles
    in_X0: Wiggles
    in_v: Wiggles
    #: The unit combinations of the controls along which the regressor's response to the instrument
    #: varies most, and along which the spread of its residual does.
    response: Array
    spread: Array

    @classmethod
    def of(cls, first: FirstStages, rows: Rows) -> "Control":
        """`rows` set the scales and the knots."""
        values = _unscaled(first, rows)
        mean = np.average(values, 1, rows.weights, keepdims=True)
        variance = np.average((values - mean) ** 2, 1, rows.weights, keepdims=True)
        scale = np.sqrt(variance).clip(1e-12)
        T0, X0, v, s = (values - mean) / scale
        return cls(
            first=first,
            mean=mean,
            scale=scale,
            in_T0=Wiggles.of(T0, SEGMENTS),
            in_X0=Wiggles.of(X0, SEGMENTS),
            in_v=Wiggles.of(v, RESIDUAL_SEGMENTS),
            response=_best_predictor(rows, v * bounded(s)),
            spread=_best_predictor(rows, np.abs(v)),
        )

    def arguments(self, rows: Rows) -> Arguments:
        """Each has mean zero and unit variance."""
        return Arguments(*((_unscaled(self.first, rows) - self.mean) / self.scale))

    def parts(self, rows: Rows, at: Arguments) -> Parts:
        indicators = self.first.terms.transform.at_mass_points(rows)
        of_s = hermite(bounded(at.s))
        return {
            "lines": [at.T0, at.X0],
            "mass points": [indicators, *(indicators * power[:, None] for power in of_s)],
            "spline in T0": [self.in_T0(at.T0)],
            "spline in X0": [self.in_X0(at.X0)],
            "spline in v": [self.in_v(at.v)],
            **self._products(rows, hermite(bounded(at.T0)), of_s),
            "lines by exogenous": [self._exogenous(rows) * at.X0[:, None]],
            "by controls": [
                of_s[0] * bounded(rows.controls @ self.response),
                bounded(at.v) * bounded(rows.controls @ self.spread),
            ],
        }

    def derivatives(self, coefficients: Mapping[str, Array], rows: Rows) -> tuple[Array, Array]:
        """Lambda's derivatives in the coefficients of the transformed and the additive first stage.

        `coefficients` are lambda's own, by part. s is held fixed: it is a function of the
        instruments, which would serve as well if it were a little different.
        """
        T0, X0, v, s = self.arguments(rows)
        line_in_T0, line_in_X0 = coefficients["lines"]
        by_T0 = line_in_T0 + self.in_T0.slope(T0, coefficients["spline in T0"])
        for name, part in self._products(rows, _power_slopes(T0), hermite(bounded(s))).items():
            by_T0 += joined({name: part}) @ coefficients[name]
        by_X0 = line_in_X0 + self.in_X0.slope(X0, coefficients["spline in X0"])
        by_X0 += self._exogenous(rows) @ coefficients["lines by exogenous"]
        by_v = self.in_v.slope(v, coefficients["spline in v"])
        spread = bounded(rows.controls @ self.spread)
        by_v += coefficients["by controls"][1] * spread * bounded_slope(v)

        first = self.first
        by_T0, by_X0, by_v = (np.array([by_T0, by_X0, by_v]) / self.scale[:3])[:, :, None]
        of_v = with_controls(first.net)(rows) @ first.transformed.residual.derivative
        of_T0 = _derivative_of_free(first, first.transformed, rows)
        transformed = by_v * of_v
        transformed[:, : of_T0.shape[1]] += by_T0 * of_T0
        return transformed, by_X0 * _derivative_of_free(first, first.additive, rows)

    def _products(self, rows: Rows, of_T0: list[Array], of_s: list[Array]) -> Parts:
        """The parts that are linear in the first three powers of T0."""
        exogenous = self._exogenous(rows)
        return {
            "low products": [of_T0[0] * of_s[0], of_T0[1] * of_s[0], of_T0[0] * of_s[1]],
            "high products": [of_T0[1] * of_s[1], of_T0[2] * of_s[0], of_T0[0] * of_s[2]],
            "by exogenous": [exogenous * power[:, None] for power in of_T0],
        }

    def _exogenous(self, rows: Rows) -> Array:
        return self.first.raw(rows)[:, self.first.layout.places["exogenous"]]


def _unscaled(first: FirstStages, rows: Rows) -> Array:
    """The `Arguments`, one to a row."""
    raw = first.raw(rows)
    net = first.net(rows)
    T0, X0 = (
        raw @ equation.response.value - net @ equation.shift.value
        for equation in (first.transformed, first.additive)
    )
    return np.array([T0, X0, net @ first.transformed.residual.value, net @ first.instrument])


def _derivative_of_free(first: FirstStages, equation: Equation, rows: Rows) -> Array:
    """The derivatives of an equation's instrument-free regressor in its coefficients."""
    of_response = equation.response.derivative.T @ first.raw(rows).T
    return (of_response - equation.shift.derivative.T @ first.net(rows).T).T


def _best_predictor(rows: Rows, values: Array) -> Array:
    """The unit combination of the controls, which are orthonormal, that best predicts values."""
    products = rows.weighted(values - np.average(values, weights=rows.weights)) @ rows.controls
    return products / max(float(np.linalg.norm(products)), np.finfo(float).tiny)


def _power_slopes(z: Array) -> list[Array]:
    """The derivatives of `hermite(bounded(z))`."""
    inside = bounded_slope(z)
    return [inside, inside * 2**0.5 * z, inside * 1.5**0.5 * (z * z - 1)]
