"""What every estimator hands to `NPIVResult`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pynpiv._bases.curves import Curve, Expansion
from pynpiv._families import OutcomeFamily
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.diagnostics import Diagnostics
from pynpiv._instruments.records import LinearFits
from pynpiv._results.curves.effects_table import EffectsTable
from pynpiv._results.evaluator import Evaluator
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
AS_PUBLISHED = ", as published"


@stored("Controls")
class Controls(NamedTuple):
    """Coefficients on the standardised controls."""

    coefficients: Array
    covariance: Array | None = None
    #: The coefficients of the free fit, where the reported one is constrained.
    free: Array | None = None
    #: The degrees of freedom of each coefficient in the user's units, unless they are the curve's.
    dof: Array | None = None


@record("Report")
class Report:
    """A method's account of its fit, for the summary and the methods paragraph."""

    method: str
    details: tuple[tuple[str, str], ...]
    #: How the average derivative was estimated.
    average: str = "plug-in"
    average_first: bool = False
    #: The call's warnings, and anything else that changes what the user should do.
    notes: tuple[str, ...] = ()
    segments: Segments = NO_SEGMENTS
    #: Whether it is the estimator of a paper, in place of this package's default.
    is_published: bool = False
    #: The method's sentences for the methods paragraph. A fit stored before 1.4 has none.
    steps: tuple[str, ...] = ()
    #: The sentence that names the release which made the fit.
    software: str = ""
    #: Notes that only the detailed summary prints.
    asides: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        return self.method + AS_PUBLISHED * self.is_published

    @property
    def is_of_a_quantile(self) -> bool:
        return "quantile" in self.method

    @property
    def label(self) -> str:
        """A name short enough for a column or a legend."""
        return (
            self.average if self.average_first else self.method
        ) + AS_PUBLISHED * self.is_published


@stored("Requested")
class Request(NamedTuple):
    """What the caller asked to have reported."""

    derivative: Derivative | None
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


@record("FittedCurve", eq=False)
class Fit:
    evaluator: Evaluator
    controls: Controls
    answers: EffectsTable
    #: None in a regression.
    diagnostics: Diagnostics | None
    request: Request
    tuning: Any
    report: Report
    control: FittedControl | None = None
    #: The outcome's family if it has a link, and whether this curve is on the link's scale.
    family: OutcomeFamily | None = None
    is_on_link: bool = False
    #: For a curve on the outcome's scale, the same fit on the link's.
    link: "Fit | None" = None
    #: If the derivative that was asked for is the third or higher, the evaluator of that alone.
    of_derivative: Evaluator | None = None
    #: A polynomial's own tests of its degree, by their nulls, or why there are none.
    tests_of_form: Mapping[str, ShapeTest | str] | None = None
    #: Whether its averages allow for bias by the reference. A fit stored before 1.4 does not say.
    blends_averages: bool = False

    def evaluator_for(self, derivative: Derivative | None) -> Evaluator:
        is_asked = derivative is not None and derivative == self.derivative
        return self.of_derivative if is_asked and self.of_derivative else self.evaluator

    @property
    def lines(self) -> LinearFits | None:
        """OLS and 2SLS, if their slopes are in the curve's units."""
        if self.diagnostics is None or self.is_on_link:
            return None
        return None if self.diagnostics.linear._ignores_an_offset else self.diagnostics.linear

    @property
    def curve(self) -> Curve:
        return self.evaluator.curve

    @property
    def expansion(self) -> Expansion | None:
        """The curve, if it is linear in coefficients. A mean outcome is so only to first order."""
        is_mean_outcome = self.family is not None and not self.is_on_link
        return self.curve if isinstance(self.curve, Expansion) and not is_mean_outcome else None

    @property
    def derivative(self) -> Derivative | None:
        return self.request.derivative

    @property
    def alpha(self) -> float:
        return self.evaluator.alpha

    @property
    def is_constrained(self) -> bool:
        return self.controls.free is not None
