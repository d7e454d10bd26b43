"""What every estimator hands to `NPIVResult`."""

from functools import cached_property
from typing import Any, NamedTuple

from pynpiv._bases.curves import Curve, LinearCurve
from pynpiv._inference.bands import Band
from pynpiv._inference.blend import Average
from pynpiv._inference.estimate import Estimate
from pynpiv._inference.reference import Reference
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.diagnostics import Diagnostics
from pynpiv._results.band_kinds import BandKind
from pynpiv._storage.deferred import Deferred
from pynpiv._storage.records import record, stored
from pynpiv._typing import Array, Derivative


@stored("Segments")
class Segments(NamedTuple):
    """R's description of the two spline bases."""

    J_x_degree: int | None = None
    J_x_segments: int | None = None
    K_w_degree: int | None = None
    K_w_segments: int | None = None


NO_SEGMENTS = Segments()


@stored("Controls")
class Controls(NamedTuple):
    """Coefficients on the standardised controls."""

    coefficients: Array
    covariance: Array | None = None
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
    segments: Segments = NO_SEGMENTS

    @property
    def label(self) -> str:
        """A name short enough for a column or a legend."""
        return self.average if self.average_first else self.method


@stored("Request")
class Request(NamedTuple):
    """What the caller asked to have reported."""

    derivative: Derivative | None
    alpha: float
    band_kind: BandKind
    ucb_h: bool
    ucb_deriv: bool


@stored("FittedControl")
class FittedControl(NamedTuple):
    """What a control function adds to a fit."""

    #: Four rows: the first stage's residual, the control there, and the ends of its interval.
    curve: Array
    #: The test of its assumption, or why there is none.
    test: ShapeTest | str

    @property
    def is_rejected(self) -> bool:
        return isinstance(self.test, ShapeTest) and self.test.reject


@record("CurveFit", eq=False)
class Fit:
    curve: Curve
    #: The curve without any constraint, with its covariance unless it is a network or has none.
    free: Curve
    controls: Controls
    #: The degrees of freedom of the t distribution that intervals take.
    dof: float
    #: The method's band for the free curve.
    own_band: Band | None
    #: None if the caller gave the sieve, or if the method has no errors.
    reference: Reference | None
    average: Average
    effects: Deferred[dict[str, Estimate]]
    #: None in a regression.
    diagnostics: Diagnostics | None
    request: Request
    tuning: Any
    report: Report
    control: FittedControl | None = None
    #: The average step, if the regressor of the derivative is discrete.
    step: Average | None = None

    @property
    def headline(self) -> Average:
        return self.step or self.average

    @property
    def derivative(self) -> Derivative | None:
        return self.request.derivative

    @property
    def alpha(self) -> float:
        return self.request.alpha

    @property
    def is_constrained(self) -> bool:
        return self.controls.free is not None

    @cached_property
    def bias_aware_band(self) -> Band | None:
        """The reference's band around the free curve."""
        return self.reference.around(self.free) if self.reference else None

    @property
    def band(self) -> Band | None:
        """The reported band."""
        return self.bias_aware_band if self.request.band_kind.from_reference else self.own_band

    @property
    def with_errors(self) -> LinearCurve | None:
        """The free curve, with the covariance that gives its reported errors."""
        return self._with_errors(self.request.band_kind.from_reference)

    @property
    def for_functionals(self) -> LinearCurve | None:
        """The free curve, with the covariance that gives the errors of functionals of it."""
        return self._with_errors(self.request.band_kind.lends_reference)

    def _with_errors(self, from_reference: bool) -> LinearCurve | None:
        if from_reference:
            return self.bias_aware_band.processes[0].curve if self.bias_aware_band else None
        return self.free if isinstance(self.free, LinearCurve) else None
