"""What every estimator hands to `NPIVResult`."""

import math
from typing import Any, NamedTuple

from pynpiv._bases.curves import Curve, LinearCurve
from pynpiv._inference.average import Average
from pynpiv._inference.bands import Band, Process
from pynpiv._inference.estimate import Estimate
from pynpiv._inference.reference import WithGap
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.bins import binned
from pynpiv._instruments.choice import Instruments
from pynpiv._instruments.lines import implied_slope
from pynpiv._instruments.records import Bins, FirstStage, LinearFits
from pynpiv._instruments.specification import specification_tests
from pynpiv._results.deferred import Deferred
from pynpiv._sample import Sample
from pynpiv._storage.records import record, stored
from pynpiv._typing import Array, Derivative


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


@record("Diagnostics", eq=False)
class Diagnostics:
    """What is asked of any model with instruments, whatever its curve."""

    first_stage: Deferred[FirstStage]
    linear: Deferred[LinearFits]
    #: Each test of the specification, or why there is none.
    tests: Deferred[dict[str, ShapeTest | str]]
    bins: Deferred[tuple[Bins, ...]]
    #: Where the average slope is far from 2SLS's: the slope that 2SLS would find on the curve.
    implied: Deferred[float | None]

    @classmethod
    def of(
        cls, sample: Sample, instruments: Instruments, linear: Deferred[LinearFits], fit: "Fit"
    ) -> "Diagnostics":
        derivative, curve, average, alpha = fit.derivative, fit.curve, fit.average, fit.alpha

        def implied() -> float | None:
            estimates = average.get().estimate, linear.get().tsls
            return implied_slope(sample, instruments.strength, derivative, curve, *estimates)

        return cls(
            Deferred(lambda: instruments.first_stage),
            linear,
            Deferred(lambda: specification_tests(sample, instruments.strength, alpha)),
            Deferred(lambda: binned(sample, instruments.strength)),
            Deferred(implied),
        )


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
    #: A fit with less bias, for tests of shape.
    finer: Deferred[Process | None]
    #: None in a regression, and in a fit stored in format 1.
    diagnostics: Diagnostics | None = None
    #: By name. None in a fit stored in format 1.
    effects: Deferred[dict[str, Estimate]] | None = None
    #: Of the t distribution that intervals take.
    dof: float = math.inf
    #: "robust", "bias-aware", "CCK", "fixed J" or "plain".
    band_name: str = "plain"
    #: If `band` was put around the curve to allow for bias: the band that it replaced.
    plain: Deferred[Band] | None = None
    #: Under the CCK band: the curves that the data do not rule out, for the band of a contrast.
    reference: Deferred[Process | None] | None = None

    @property
    def first_stage(self) -> FirstStage | None:
        return self.diagnostics.first_stage.get() if self.diagnostics else None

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

    @property
    def is_penalised(self) -> bool:
        """Whether the curve is pulled toward a line. Only `npiv`'s is not."""
        return self.band_name == "plain" or (
            self.band_name == "robust" and self.own is not self.free
        )

    def settle(self) -> None:
        """For a Dask frame: do the passes for the estimates, and mark those left for checks."""
        self.average.get()
        if self.effects is not None:
            self.effects.get()
        self.finer.rereads = (self.reference or self.finer).rereads = True
        if (own := self.diagnostics) is not None:
            own.first_stage.get(), own.linear.get()
            own.tests.rereads = own.bins.rereads = own.implied.rereads = True
