"""`NPIVResult`, which every estimator of a curve returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from pynpiv import _options
from pynpiv._bases.curves import Expansion
from pynpiv._call import estimation
from pynpiv._errors import NPIVError
from pynpiv._inference.estimate import Estimate
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.records import FirstStage
from pynpiv._instruments.strength import measure
from pynpiv._linalg import read_only
from pynpiv._results import questions
from pynpiv._results.base import Result
from pynpiv._results.evaluation import Evaluation, Locations
from pynpiv._results.fit import Fit
from pynpiv._results.labelled import Coefficients
from pynpiv._results.plot import plot_curve
from pynpiv._results.summary import summarise
from pynpiv._results.tables import Summary
from pynpiv._sample import Points, Variable, points_at, within
from pynpiv._storage.records import stored
from pynpiv._typing import Array, Frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@stored("NPIVResult")
class NPIVResult(Result):
    """A fitted curve h, with its derivative, standard errors and uniform bands.

    Results are immutable and picklable. Arrays are read-only and refer to the evaluation points:
    `newdata`, or else the sample. A member is None where the method has no such thing, and
    `summary()` says why.

    Examples
    --------
    >>> from pynpiv import load_engel95, npiv
    >>> fit = npiv("food ~ logexp | logwages", load_engel95().query("nkids == 1"))
    >>> fit.at({"logexp": [5.0, 6.0]}).to_frame()[["logexp", "h", "asy_se"]].round(3)
       logexp      h  asy_se
    0     5.0  0.259   0.008
    1     6.0  0.186   0.012
    """

    _fields = ("_sample", "_fit", "_points")
    _fit: Fit
    #: None for the sample itself.
    _points: Points | None

    # The curve at the evaluation points

    @property
    def h(self) -> Array:
        """The estimate of h."""
        return self._level.estimate

    @property
    def asy_se(self) -> Array | None:
        """The pointwise standard error of `h`."""
        return self._level.se

    @property
    def h_lower(self) -> Array | None:
        """The lower edge of the uniform band for h."""
        return self._level.lower

    @property
    def h_upper(self) -> Array | None:
        """The upper edge of the uniform band for h."""
        return self._level.upper

    @property
    def cv(self) -> float | None:
        """The critical value: the band extends `cv * asy_se` to either side."""
        return self._level.cv

    @property
    def deriv(self) -> Array | None:
        """The derivative of order `deriv_order` in the regressor `deriv_index`."""
        return None if self._slope is None else self._slope.estimate

    @property
    def deriv_asy_se(self) -> Array | None:
        """The pointwise standard error of `deriv`."""
        return None if self._slope is None else self._slope.se

    @property
    def h_lower_deriv(self) -> Array | None:
        """The lower edge of the uniform band for the derivative."""
        return None if self._slope is None else self._slope.lower

    @property
    def h_upper_deriv(self) -> Array | None:
        """The upper edge of the uniform band for the derivative."""
        return None if self._slope is None else self._slope.upper

    @property
    def cv_deriv(self) -> float | None:
        """The critical value of the band for the derivative."""
        return None if self._slope is None else self._slope.cv

    @property
    def X_eval(self) -> Array:
        """The regressors at the evaluation points, a column for each."""
        return _decoded(self._locations.X, self._sample.regressors)

    @property
    def nevalobs(self) -> int:
        """The number of evaluation points."""
        return len(self._locations.X)

    # The sample

    @property
    def ndim(self) -> int:
        """The number of regressors, without the controls."""
        return len(self._sample.regressors)

    @property
    def Y(self) -> Array:
        """The outcome in the rows used."""
        return read_only(self._sample.rows.y)

    @property
    def X(self) -> Array:
        """The regressors in the rows used, after the formula's transforms."""
        return _decoded(self._sample.rows.X, self._sample.regressors)

    @property
    def W(self) -> Array:
        """The instruments in the rows used, after the formula's transforms."""
        return _decoded(self._sample.rows.W, self._sample.instruments)

    @cached_property
    def residuals(self) -> Array:
        """The outcome less h, the controls' part and any absorbed effects, in the rows used."""
        rows, fit = self._sample.rows, self._fit
        rest = within(self._sample, rows.y - fit.curve.values(rows.X))
        return read_only(rest - rows.controls @ fit.controls.coefficients)

    # The fit

    @property
    def beta(self) -> Array | None:
        """The coefficients of h in its basis; None for a network."""
        curve = self._fit.curve
        return read_only(curve.coefficients) if isinstance(curve, Expansion) else None

    @property
    def J_x_degree(self) -> int | None:
        """The degree of the regressors' splines."""
        return self._fit.segments.J_x_degree

    @property
    def J_x_segments(self) -> int | None:
        """The number of segments of the regressors' splines."""
        return self._fit.segments.J_x_segments

    @property
    def K_w_degree(self) -> int | None:
        """The degree of the instruments' splines."""
        return self._fit.segments.K_w_degree

    @property
    def K_w_segments(self) -> int | None:
        """The number of segments of the instruments' splines."""
        return self._fit.segments.K_w_segments

    @property
    def tuning(self) -> Any:
        """The method's frozen record of what it chose, and why."""
        return self._fit.tuning

    @cached_property
    def first_stage(self) -> FirstStage | None:
        """The instruments' strength, and how they were used. None in a regression."""
        if self._fit.first_stage is not None or not self._sample.endogenous:
            return self._fit.first_stage
        # An early release stored no first stage, but it did store the rows.
        return measure(self._sample, None, 0, self._fit.alpha).record(self._sample, "basis", "")

    @property
    def avg_deriv(self) -> Estimate | None:
        """The mean of the derivative over the sample."""
        return self._fit.average.get().estimate

    @property
    def influence(self) -> Array | None:
        """The influence of each row on `avg_deriv`, whose error is about their mean."""
        _ = self._sample.rows
        influence = self._fit.average.get().influence
        return None if influence is None else read_only(influence)

    # Using the fit

    def predict(self, newdata: Frame) -> Array:
        """Evaluate h at new rows, through the formula's transforms.

        Parameters
        ----------
        newdata : DataFrame or dict
            The columns that the regressors need. Controls are held at their sample means.

        Returns
        -------
        numpy.ndarray
            One value for each row; NaN where a regressor is missing.
        """
        locations = Locations(points_at(self._sample, newdata).X, self._sample.regressors)
        return locations.in_place(self._fit.curve.values(locations.complete))

    def at(self, newdata: Frame) -> NPIVResult:
        """Report the same fit at other points, with bands that are uniform over them.

        Parameters
        ----------
        newdata : DataFrame or dict
            The columns that the regressors need.

        Returns
        -------
        NPIVResult
        """
        return NPIVResult._of(self._sample, self._fit, points_at(self._sample, newdata))

    def functional(self, f: Callable[[Any], float]) -> Estimate:
        """Estimate a smooth function of the curve, with a delta-method interval.

        The interval ignores the bias of the fit, so use an undersmoothed one.

        Parameters
        ----------
        f : callable
            Takes `h` and returns one number. `h(at)` evaluates the curve and `h.deriv(at)` its
            first derivative, where `at` is anything that `predict` takes, a number, an array, or
            columns by keyword, as in `h(logexp=5.0, nkids=1)`.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> from pynpiv import load_engel95, npiv
        >>> fit = npiv("food ~ logexp | logwages", load_engel95().query("nkids == 1"))
        >>> round(fit.functional(lambda h: h(6.0) - h(5.0)).estimate, 3)
        -0.074
        """
        with estimation(progress=False):  # so that a warning comes once, not at every step
            return questions.functional(self._sample, self._fit, f)

    def test(self, null: Literal["constant", "linear", "increasing", "decreasing"]) -> ShapeTest:
        """Test the shape of h over the evaluation points, by a sup-t test.

        At the sample, the outer 2.5% at each end of a regressor are left out.

        Parameters
        ----------
        null : {"constant", "linear", "increasing", "decreasing"}
            What h is under the null. The last two are weak, and along `deriv_index`.

        Returns
        -------
        ShapeTest

        Examples
        --------
        >>> from pynpiv import load_engel95, npiv
        >>> fit = npiv("fuel ~ logexp | logwages", load_engel95())
        >>> fit.test("constant").reject, fit.test("decreasing").reject
        (True, False)
        """
        return questions.shape_test(self._sample, self._fit, self._test_points, null)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the points, estimates and bands, under the caller's index.

        A regressor that has the name of a member, such as `h`, gets a trailing underscore.
        """
        names = ["h", "asy_se", "h_lower", "h_upper"]
        names += ["deriv", "deriv_asy_se", "h_lower_deriv", "h_upper_deriv"]
        columns = {
            item.name + "_" * (item.name in names): item.decode(x)
            for item, x in zip(self._sample.regressors, self._locations.X.T, strict=True)
        }
        columns |= {name: values for name in names if (values := getattr(self, name)) is not None}
        index = self._sample.index if self._points is None else self._points.index
        assert index is not None
        return pd.DataFrame(columns, index=index.copy(), copy=True)

    def summary(self) -> Summary:
        """Describe the sample, the fit and its bands, as text, LaTeX or HTML."""
        where = "the sample" if self._points is None else f"{self.nevalobs:,} points"
        return summarise(self._sample, self._level, self._slope, where, self._test_points)

    def plot(
        self,
        type: Literal["func", "deriv"] = "func",
        showdata: bool = False,
        pointwise: bool = False,
        ax: Axes | None = None,
        along: int | str | None = None,
    ) -> Axes:
        """Draw the curve or its derivative, with the uniform band.

        With several regressors, the others are held at their medians over the evaluation points,
        and there is one curve for each category.

        Parameters
        ----------
        type : {"func", "deriv"}
            Whether to draw h or its derivative.
        showdata : bool
            Whether to draw the sample behind h, or mark it along the axis of a derivative.
        pointwise : bool
            Whether to add pointwise confidence intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        along : int or str, optional
            The regressor on the horizontal axis. By default, `deriv_index`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_curve(self._sample, self._shown(type), showdata, pointwise, ax, along)

    def __repr__(self) -> str:
        return f"<NPIVResult: {self._fit.report.method}, {self._sample.formula}, n = {self.nobs:,}>"

    def _shown(self, type: str) -> Evaluation:
        if _options.one_of("type", type, ["func", "deriv"]) == "func":
            return self._level
        if self._slope is None:
            raise NPIVError("All the regressors are categories, so h has no derivative to plot.")
        return self._slope

    @cached_property
    def _locations(self) -> Locations:
        X = self._sample.rows.X if self._points is None else self._points.X
        return Locations(X, self._sample.regressors)

    @cached_property
    def _level(self) -> Evaluation:
        return Evaluation(self._fit, self._locations, None)

    @cached_property
    def _slope(self) -> Evaluation | None:
        derivative = self._fit.derivative
        return None if derivative is None else Evaluation(self._fit, self._locations, derivative)

    @cached_property
    def _test_points(self) -> Array:
        return questions.test_points(self._sample, self._locations, self._points is None)

    def _estimates(self, alpha: float | None = None) -> dict[str, Estimate]:
        controls = Coefficients.of_controls(self._sample, self._fit)
        return controls.by_name(alpha or self._fit.alpha)


def _decoded(matrix: Array, variables: Sequence[Variable]) -> Array:
    if any(item.is_category for item in variables):
        columns = [item.decode(x) for item, x in zip(variables, matrix.T, strict=True)]
        matrix = np.column_stack(columns)
    return read_only(matrix)
