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
from pynpiv._instruments.choice import MAX_BIAS_OF_ONE
from pynpiv._pipeline.options import Options
from pynpiv._results.band_kinds import PLAIN, BandKind
from pynpiv._results.curves.evaluation import Evaluation
from pynpiv._results.curves.fit import Controls, FittedControl, Report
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
    #: A method that tunes itself by the band's bootstrap has the band already.
    band: Band | None = None
    #: In place of the method's `surplus`, where the data chose the instruments' functions.
    surplus: float | None = None
    #: A method that assumes more than E[u | W] = 0 brings its own, since the shared reference
    #: cannot judge it. The method's scores are then those of this lighter fit, in the same basis.
    reference: ReferenceFit | None = None
    control: FittedControl | None = None
    #: In place of `constrained`, for a curve that is not linear in its coefficients.
    constrained_curve: Curve | None = None
    #: If the curve is a mean outcome under a link, the curve on the link's scale.
    link: "Estimated | None" = None
    #: Those that stand in place of the shared tests of the specification, by their nulls.
    tests: Mapping[str, ShapeTest | str] = field(default_factory=dict)


class UsesInstruments(Protocol):
    """What the choice between the instruments and their index needs to know of an estimator."""

    #: Whether its options spell out functions of the instruments themselves.
    keeps_basis: bool = False
    #: The bias toward OLS that it bears with one instrument, before it takes the index.
    max_bias: float = MAX_BIAS_OF_ONE

    def surplus(self, sample: Sample) -> float:
        """About how many more functions of the instruments it would use than h needs."""


class Method(UsesInstruments, Protocol):
    """An estimator, made from its own options, which it checks before any data are read."""

    #: Whether it finds collinear regressors itself.
    checks_rank: ClassVar[bool] = False
    #: Whether it lets the controls bend, so that none can pass for a bend in h.
    bends_controls: ClassVar[bool] = False
    #: Whether the fit itself, and not only `effects_by`, warns of levels with weak instruments.
    checks_levels: ClassVar[bool] = False
    #: The highest order of derivative that its curve has.
    highest_order: int
    band_kind: BandKind = PLAIN
    #: Whether the shared reference is fitted for it, and whether its averages allow for bias.
    has_reference: bool = True
    blends_averages: bool = True
    #: How many times too small the variance of an average is, where the fit is linearised.
    nonlinearity: float = 1.0
    #: What `small_sample="auto"` means for it.
    small_sample: str = "auto"
    #: The family of the outcome, if it has a link.
    family: OutcomeFamily | None = None

    def needs_rows(self, options: Options) -> str | None:
        """What keeps it from reaching the rows only through sums, and so from taking Dask's."""
        return "This estimator"

    def check(self, sample: Sample) -> None:
        """Refuse a model that the method cannot fit, on any functions of these instruments."""

    def review(self, sample: Sample, curve: Callable[[], Evaluation]) -> None:
        """Warn of what the finished fit shows. `curve` evaluates it over the sample's bulk."""
        return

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


class Comparator(Method):
    """An estimator to compare others with: one regressor, one instrument or index, no errors."""

    name: ClassVar[str]
    highest_order = 1
    has_reference = False

    def surplus(self, sample: Sample) -> float:
        return 0 if sample.instrument_columns == 1 else math.inf

    def require_one_instrument(self, sample: Sample) -> None:
        if sample.instrument_columns > 1:
            raise DataError(
                f"{self.name}() takes several instruments only through their index. Leave out "
                'first_stage="basis".'
            )
