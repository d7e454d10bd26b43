"""What every estimator hands to `NPIVResult`."""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from pynpiv._bases.curves import Curve, LinearCurve
from pynpiv._inference.allowance import WithGap
from pynpiv._inference.average import Average
from pynpiv._inference.bands import Band, Process
from pynpiv._instruments.records import FirstStage, LinearFits
from pynpiv._storage.records import record, stored
from pynpiv._typing import Array, Derivative

T = TypeVar("T")


@stored("Deferred")
class Deferred(Generic[T]):
    """A value that takes another pass over the data, and so waits until it is read or stored."""

    def __init__(self, compute: Callable[[], T]) -> None:
        self._compute: Callable[[], T] | None = compute
        self._value: T

    @classmethod
    def of(cls, value: T) -> "Deferred[T]":
        deferred = cls(lambda: value)
        deferred.get()
        return deferred

    def get(self) -> T:
        if (compute := self._compute) is not None:
            self._value, self._compute = compute(), None
        return self._value

    def __getstate__(self) -> dict[str, Any]:
        return {"_value": self.get(), "_compute": None}


@stored("Segments")
class Segments(NamedTuple):
    """R's description of the two spline bases."""

    J_x_degree: int | None = None
    J_x_segments: int | None = None
    K_w_degree: int | None = None
    K_w_segments: int | None = None


@stored("Controls")
class Controls(NamedTuple):
    """Coefficients on the standardised controls."""

    coefficients: Array
    covariance: Array | None
    #: The coefficients of the free fit, where the reported one is constrained.
    free: Array | None = None


@record("Report")
class Report:
    """A method's account of its fit, for the summary."""

    method: str
    details: tuple[tuple[str, str], ...]
    #: How the average derivative was estimated.
    average: str = "plug-in"
    average_first: bool = False
    notes: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        """A name short enough for a column or a legend."""
        return self.average if self.average_first else self.method


@record("Fit", eq=False)
class Fit:
    curve: Curve
    #: The curve that errors and bands refer to: `curve` itself unless that is constrained.
    free: LinearCurve | None
    band: Band | None
    derivative: Derivative | None
    alpha: float
    average: Deferred[Average]
    tuning: Any
    report: Report
    controls: Controls
    segments: Segments
    ucb_h: bool
    ucb_deriv: bool
    #: Finer fits that share the band's multipliers, to check it against.
    rivals: tuple[Process, ...]
    #: A fit with less bias, on which to test monotonicity.
    finer: Deferred[Process | None]
    #: None in a regression, and in a fit stored in format 1.
    first_stage: FirstStage | None = None
    linear: LinearFits | None = None
    #: Where the average is far from 2SLS: the slope that 2SLS would find on the fitted curve.
    implied: Deferred[float | None] | None = None
    #: Of the t distribution that intervals take.
    dof: float = math.inf
    #: "robust", "bias-aware", "CCK", "fixed J" or "plain".
    band_name: str = "plain"
    #: If `band` was put around the curve to allow for bias: the band that it replaced.
    plain: Band | None = None

    @property
    def own(self) -> LinearCurve | None:
        """The free curve in the method's basis, with the covariance of its coefficients."""
        curve: Any = self.free
        if curve is not None and isinstance(curve.basis, WithGap):
            curve = curve.basis.curve
        return curve if isinstance(curve, LinearCurve) else None

    @property
    def is_constrained(self) -> bool:
        return self.own is not None and self.curve is not self.own
