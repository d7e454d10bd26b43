"""`BoundsResult`, which `bounds` returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd

from pynpiv import _options
from pynpiv._call import estimation
from pynpiv._errors import NPIVError
from pynpiv._inference.estimate import Estimate
from pynpiv._instruments.records import FirstStage, LinearFits
from pynpiv._results import paragraph
from pynpiv._results.base import Result
from pynpiv._results.bounds.fit import AVERAGES, BoundsFit
from pynpiv._results.bounds.plot import plot_bands, plot_sensitivity
from pynpiv._results.bounds.summary import ASSUMPTION, summarise
from pynpiv._results.curves.contrast import paired_points
from pynpiv._results.curves.policy import policy_of
from pynpiv._results.tables.text import Summary, percent
from pynpiv._sample import Points
from pynpiv._storage.records import stored
from pynpiv._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Picture = Literal["func", "sensitivity"]
ENDS = ["lower", "upper"]
#: By default the sensitivity analysis has so many even gaps, and reaches so far past a breakdown.
GAPS, REACH = 13, 1.25


@stored("BoundsResult")
class BoundsResult(Result):
    """Every answer that the data do not reject, under the shape that was stated.

    All its intervals and its band cover together, with a probability of about `1 - alpha`. An end
    may be infinite. Results are immutable and picklable. `conf_int()` has the two averages'
    intervals. There are no point estimates, so `params` is NaN and `std_errors` is None.
    """

    _fields = ("_sample", "_fit", "_points")
    _fit: BoundsFit
    _points: Points

    @property
    def effects(self) -> pd.DataFrame:
        """The `lower` and `upper` ends and the `breakdown` value of two averages.

        "Average slope" is the mean of h's slope over the rows. If the regressor is discrete, it is
        the mean step to the next value, per unit. "Best line" is the slope that OLS would find if
        there were no confounding.

        The breakdown value is the `slope_gap` up to which the interval excludes zero, under any
        `monotone` and `convexity` that were given. It is 0 if even a line may be flat.
        """
        return pd.DataFrame(self._fit.effects, list(AVERAGES), [*ENDS, "breakdown"], copy=True)

    @property
    def rejected(self) -> bool:
        """Whether the data reject the shape, or else the instruments. Then no bound holds."""
        return self._fit.rejected

    @property
    def first_stage(self) -> FirstStage:
        """The instruments' strength in a linear first stage, and how they were used."""
        return self._fit.diagnostics.first_stage

    @property
    def linear(self) -> LinearFits:
        """OLS, 2SLS and the Anderson-Rubin set on the same data."""
        return self._fit.diagnostics.linear

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the band: the regressor, and `lower` and `upper` for h less its mean.

        The points are those of `newdata`. By default they are the values of a discrete regressor,
        or else span the central 95% of the data.
        """
        columns = np.column_stack([self._points.X, self._band])
        names = [self._sample.regressors[0].name, *ENDS]
        return pd.DataFrame(columns, self._points.index.copy(), names)

    def contrast(self, new: Any, base: Any) -> pd.DataFrame:
        """Bound h(new) - h(base).

        Parameters
        ----------
        new, base : DataFrame, dict or array
            Values of the regressor, as for `newdata`. `base` has one row, or as many as `new`.

        Returns
        -------
        DataFrame
            `lower` and `upper`, with a row for each of `new`.
        """
        with estimation(progress=False):
            points, bases = paired_points(self._sample, new, base)
        return pd.DataFrame(self._fit.contrast(points.X[:, 0], bases[:, 0]), points.index, ENDS)

    def policy_effect(self, change: Callable[[pd.DataFrame], pd.DataFrame]) -> pd.Series:
        """Bound the change in the mean outcome if the regressor were changed.

        Parameters
        ----------
        change : callable
            Takes a frame with the regressor, and returns it changed, as for
            `NPIVResult.policy_effect`. Beyond the data, only the stated shape bounds h.

        Returns
        -------
        Series
            `lower` and `upper`.
        """
        sample = self._sample
        frame = pd.DataFrame({sample.regressors[0].name: sample.rows.X[:, 0]}, sample.index)
        with estimation(progress=False):
            work = partial(self._fit.line.sum_of, policy_of(sample, frame, change))
            answer = sample.total(work, "Averaging") / sample.nobs
        return pd.Series(self._fit.kept.intervals(answer[None])[0], ENDS, name="policy_effect")

    def sensitivity(self, gaps: Iterable[float] | float | None = None) -> pd.DataFrame:
        """Bound the two averages at each of several values of `slope_gap`.

        Parameters
        ----------
        gaps : sequence of float, optional
            By default they run from zero to a little past the breakdown values. Any `monotone` and
            `convexity` that were given still hold.

        Returns
        -------
        DataFrame
            A row for each gap and average, with `slope_gap`, `effect`, `lower`, `upper` and
            whether that shape is `rejected`.
        """
        gaps = self._default_gaps() if gaps is None else gaps
        rows = []
        for gap in gaps if isinstance(gaps, Iterable) else [gaps]:
            kept = self._fit.kept.with_gap(_options.positive("Each gap", gap, or_zero=True))
            for name, ends in zip(AVERAGES, kept.intervals(self._fit.of_averages), strict=True):
                rows.append((kept.shape.gap, name, *ends, kept.is_rejected))
        return pd.DataFrame(rows, columns=["slope_gap", "effect", *ENDS, "rejected"])

    def summary(self, details: bool = False) -> Summary:
        """Report the assumptions, the intervals beside 2SLS, and the breakdown values.

        With `details` it adds every first-stage figure.
        """
        return summarise(self._sample, self._fit, _options.flag("details", details))

    def plot(self, type: Picture = "func", ax: Axes | None = None) -> Axes:
        """Draw the band with the line of 2SLS, or the sensitivity analysis.

        Parameters
        ----------
        type : {"func", "sensitivity"}
            The band for h less its mean, or the averages' intervals against `slope_gap`, with a
            mark where each reaches zero.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        fit = self._fit
        if _options.one_of("type", type, get_args(Picture)) == "sensitivity":
            return plot_sensitivity(self._sample, fit, self.sensitivity(), ax)
        label = f"{percent(1 - fit.alpha)} bounds: {fit.shape.label}"
        return plot_bands(self._sample, {label: (fit, self.to_frame())}, ax)

    def __repr__(self) -> str:
        shape = self._fit.shape.label
        return f"<BoundsResult: {shape}, {self._sample.formula}, n = {self.nobs:,}>"

    @cached_property
    def _band(self) -> Array:
        return self._fit.band(self._points.X[:, 0])

    def _default_gaps(self) -> Array:
        fit = self._fit
        marks = [gap for gap in (*fit.effects[:, 2], fit.shape.gap) if 0 < gap < math.inf]
        of_a_line = max(abs(self.linear.tsls.estimate), fit.moments.unit)
        return np.union1d(np.linspace(0, REACH * max([of_a_line, *marks]), GAPS), marks)

    def _sentences(self) -> list[str]:
        sample = self._sample
        fit = self._fit
        name = sample.regressors[0].name
        return [
            fit.software,
            f"We bound the curve h that relates {sample.outcome} to {name}.",
            *paragraph.of_the_sample(sample),
            *paragraph.of_the_instruments(sample, fit.diagnostics),
            f"We assume that the error is additive, that {ASSUMPTION}, and that "
            f"{fit.shape.in_words(name)}.",
            *["The data reject these assumptions."] * fit.rejected,
            *fit.steps,
            *paragraph.of_the_errors(sample),
        ]

    def _tabulated(self, alpha: float) -> dict[str, Estimate]:
        raise NPIVError(
            "Bounds have no estimates or standard errors to put in a table of coefficients. Use "
            "compare(), which prints their intervals, or effects."
        )

    def _estimates(self, alpha: float | None = None) -> dict[str, Estimate]:
        if alpha is not None and not math.isclose(alpha, self._fit.alpha):
            raise NPIVError(f"For bounds at that level, call bounds() again with alpha={alpha:g}.")
        return self._fit.estimates
