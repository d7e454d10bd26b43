"""What a method is given, and what it hands back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

from pynpiv._bases.curves import Curve
from pynpiv._bases.local import Basis
from pynpiv._inference.average import Influence
from pynpiv._inference.bands import Band, Process
from pynpiv._inference.scores import Scores
from pynpiv._instruments.choice import MAX_BIAS_OF_ONE
from pynpiv._pipeline.options import Options
from pynpiv._results.deferred import Deferred
from pynpiv._results.fit import Report, Segments
from pynpiv._sample import Sample
from pynpiv._typing import Array, Derivative


@dataclass(frozen=True, eq=False)
class Estimated:
    """A curve without any constraint, and the scores of its coefficients and the controls'."""

    curve: Curve
    controls: Array
    #: What the scores refer to: the curve's own basis, or one that a network borrows.
    basis: Basis
    #: None for a method whose bias would defeat any interval.
    scores: Scores | None
    tuning: Any
    report: Report
    #: The source of the band's draws.
    rng: Any = None
    #: Under a constraint, the coefficients of the curve and then the controls.
    constrained: Array | None = None
    #: A fit with less bias than the curve, whose derivative is the one to average.
    undersmoothed: tuple[Curve, Scores] | None = None
    #: In place of the plug-in average.
    average: Influence | None = None
    #: The plug-in average and its error, if they came with the method's own passes.
    plug_in: tuple[float, float] | None = None
    #: Whether the data tuned the curve. If so, a skewed regressor's average is another fit's.
    is_tuned: bool = False
    #: Whether the average is under a weight function, and so not the average effect.
    is_weighted: bool = False
    #: In place of the method's `surplus`, where the data chose the instruments' functions.
    surplus: float | None = None
    #: The regressors that may bend and interact, in groups, unless they all may.
    groups: Sequence[Sequence[int]] | None = None
    #: For a quantile curve: turns residuals into others, whose mean given the instruments is
    #: about how far the curve lies below the true one.
    step: Callable[[Array], Array] | None = None
    segments: Segments = field(default_factory=Segments)
    #: A method that tunes itself by the band's own bootstrap has these already.
    covariance: Array | None = None
    band: Band | None = None
    band_name: str = "plain"
    rivals: tuple[Process, ...] = ()
    finer: Deferred[Process | None] = field(default_factory=lambda: Deferred.of(None))


class Method(Protocol):
    """Made from the method's own options, which it checks before any data are read."""

    #: Whether it finds collinear regressors itself.
    checks_rank: ClassVar[bool] = False
    #: Whether its scores hold arrays with a row for each of the sample's.
    holds_rows: bool = True
    #: Of the curve's derivatives.
    highest_order: int
    #: Whether its options spell out functions of the instruments themselves.
    keeps_basis: bool = False
    #: The option `band`, and the value of it for which the pipeline allows for the curve's bias.
    band: str = "plain"
    wide_band: ClassVar[str] = "robust"
    #: What `small_sample="auto"` means for it.
    small_sample: str = "auto"
    #: The pull toward OLS that it bears with one instrument, before it takes the index.
    max_bias: float = MAX_BIAS_OF_ONE

    def needs_rows(self, options: Options) -> str | None:
        """What keeps it from reaching the rows only through sums, and so from taking Dask's."""
        return "This estimator"

    def check(self, sample: Sample) -> None:
        """Refuse a model that the method cannot fit, on any functions of these instruments."""

    def surplus(self, sample: Sample) -> float:
        """About how many more functions of the instruments it would use than h needs."""

    def fit(self, sample: Sample, derivative: Derivative | None, options: Options) -> Estimated: ...
