"""What a method is given, and what it hands back."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np

from pynpiv._bases.curves import Curve
from pynpiv._bases.local import Basis
from pynpiv._errors import DataError
from pynpiv._families import OutcomeFamily
from pynpiv._inference.bands import Band
from pynpiv._inference.means import Mean
from pynpiv._inference.reference_fit import ReferenceFit
from pynpiv._inference.scores import Scores
from pynpiv._inference.shape import ShapeTest
from pynpiv._pipeline.options import Options
from pynpiv._pipeline.preamble import Estimator
from pynpiv._results.band_kinds import PLAIN, BandKind
from pynpiv._results.curves.fit import Controls, Fit, FittedControl, Report
from pynpiv._sample import Sample
from pynpiv._typing import Array, Derivative


@dataclass(frozen=True, eq=False)
class Estimated:
    """A curve without any constraint, and the scores of its coefficients and the controls'.

    Their covariance follows from the scores, unless the curve and the controls come with it.
    """

    curve: Curve
    controls: Controls
    #: What the scores refer to: the curve's own basis, or one that a network borrows.
    basis: Basis
    #: None for a method whose bias would defeat any interval.
    scores: Scores | None
    tuning: Any
    report: Report
    #: The source of the bands' draws.
    rng: np.random.Generator | None = None
    #: Under a constraint, the coefficients of the curve and then the controls.
    constrained: Array | None = None
    #: The average derivative, if the method has its own estimate of it.
    average: Mean | None = None
    #: A method that tunes itself by the band's bootstrap has that and its degrees of freedom.
    band: Band | None = None
    dof: float | None = None
    #: In place of the method's `surplus`, where the data chose the instruments' functions.
    surplus: float | None = None
    band_kind: BandKind = PLAIN
    #: Whether its averages are to allow for bias, by the reference.
    blends_averages: bool = True
    #: How many times too small the variance of an average is, where the fit is linearised.
    nonlinearity: float = 1.0
    #: A method that assumes more than E[u | W] = 0 brings its own, since the shared reference
    #: cannot judge it. The method's scores are then those of this lighter fit, in the same basis.
    reference: ReferenceFit | None = None
    control: FittedControl | None = None
    #: In place of `constrained`, for a curve that is not linear in its coefficients.
    constrained_curve: Curve | None = None
    #: Under a link: the outcome's family and, beside the mean outcome, the link's own curve.
    family: OutcomeFamily | None = None
    link: "Estimated | None" = None
    #: Those that stand in place of the shared tests of the specification, by their nulls.
    tests: Mapping[str, ShapeTest | str] = field(default_factory=dict)
    #: Likewise for the tests that h is a constant, a line or a parabola.
    tests_of_form: Mapping[str, ShapeTest | str] | None = None


class Method(Estimator, Protocol):
    """An estimator of a curve."""

    #: The highest order of derivative that its curve has.
    highest_order: int
    #: Whether the shared reference is fitted for it.
    has_reference: bool = True
    #: Whether it takes the outcome to be linear in the controls, so that a curved one can pass for
    #: a bend in h.
    is_linear_in_controls: bool = True

    def groups(self, sample: Sample) -> Sequence[Sequence[int]]:
        """The regressors in which h may bend and interact, in groups. Others enter linearly."""
        return [range(len(sample.regressors))]

    def weight(self, sample: Sample) -> Array | None:
        """Each row's value of a weight function for the average derivative, if there is one."""
        return None

    def newton_step(self, sample: Sample) -> Callable[[Array], Array] | None:
        """A quantile's map from residuals to others, whose mean is about the curve's error."""
        return None

    def fit(self, sample: Sample, derivative: Derivative | None, options: Options) -> Estimated: ...

    def review(self, sample: Sample, fit: Fit, is_weak: bool) -> None:
        """Warn of what the finished fit shows. If `is_weak`, the instruments were warned of."""
        return


class Comparator(Method):
    """An estimator to compare others with: one regressor, one instrument or index, no errors."""

    name: ClassVar[str]
    highest_order = 1
    has_reference = False

    def needs_rows(self, options: Options) -> str | None:
        return "This estimator"

    def surplus(self, sample: Sample) -> float:
        return 0 if sample.instrument_columns == 1 else math.inf

    def require_one_instrument(self, sample: Sample) -> None:
        if sample.instrument_columns > 1:
            raise DataError(
                f"{self.name}() takes several instruments only through their index. Leave out "
                'first_stage="basis".'
            )
