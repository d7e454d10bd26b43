"""`NPIVResult`, which every estimator of a curve returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd

from pynpiv import _options
from pynpiv._bases.curves import LinearCurve
from pynpiv._call import estimation
from pynpiv._errors import NPIVError, stored_early
from pynpiv._frames.scheduler import is_dask_probing
from pynpiv._inference.estimate import COLUMNS, Estimate, at_level
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.diagnostics import NO_OFFSET, Diagnostics
from pynpiv._instruments.records import FirstStage, LinearFits
from pynpiv._linalg import read_only
from pynpiv._results.base import Result
from pynpiv._results.curves import questions
from pynpiv._results.curves.contrast import Contrast
from pynpiv._results.curves.evaluation import Evaluation, Locations
from pynpiv._results.curves.fit import Fit, FittedControl
from pynpiv._results.curves.functionals import functional
from pynpiv._results.curves.levels import effects_by
from pynpiv._results.curves.paragraph import sentences
from pynpiv._results.curves.policy import policy_of
from pynpiv._results.curves.polynomial import powers_of_curve
from pynpiv._results.curves.steps import steps_of
from pynpiv._results.curves.summary import detailed_summary, short_summary, test_of_a_line
from pynpiv._results.curves.verdict import Evidence
from pynpiv._results.plots.instruments import plot_first_stage, plot_reduced_form, plot_weights
from pynpiv._results.plots.other_plots import plot_contrast, plot_control, plot_departure
from pynpiv._results.plots.plot import plot_curve
from pynpiv._results.plots.slices import drawing
from pynpiv._results.powers import as_frame
from pynpiv._results.tables.coefficients import Coefficients
from pynpiv._results.tables.text import Summary
from pynpiv._sample import Points, Variable, points_at, within
from pynpiv._storage.records import stored
from pynpiv._typing import Array, Frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Form = Literal["constant", "linear", "quadratic"]
Shape = Literal["increasing", "decreasing", "concave", "convex"]
Null = Literal[Form, Shape, "exogenous", "valid_instruments", "valid_control"]


Picture = Literal[
    "func", "deriv", "departure", "contrast", "first_stage", "reduced_form", "weights", "control"
]
#: The columns of `to_frame`.
MEMBERS = ["h", "asy_se", "h_lower", "h_upper"]
MEMBERS += ["deriv", "deriv_asy_se", "h_lower_deriv", "h_upper_deriv"]


@stored("NPIVResult")
class NPIVResult(Result):
    """A fitted curve h, with its derivative, standard errors and uniform bands.

    Results are immutable and picklable. Arrays are read-only and refer to the evaluation points:
    `newdata`, or else the sample. A member is None where the method has no such thing, and
    `summary(details=True)` says why.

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
        """The critical value: the band extends `cv * asy_se` to either side.

        For a mean outcome under a link, it does so on the link's scale and is then taken back.
        """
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
    def residuals(self) -> Array | None:
        """The outcome less h, the controls' part and any absorbed effects, in the rows used.

        Under a link those parts do not add up, so it is the outcome less h. On the link's scale
        there are none.
        """
        rows = self._sample.rows
        fit = self._fit
        if fit.family is not None:
            return None if fit.is_on_link else read_only(rows.y - fit.curve.values(rows.X))
        rest = within(self._sample, rows.y - fit.curve.values(rows.X))
        return read_only(rest - rows.controls @ fit.controls.coefficients)

    # The fit

    @property
    def beta(self) -> Array | None:
        """The coefficients of h in its basis. None for a network, and under a link: see `link`."""
        curve = self._fit.expansion
        return None if curve is None else read_only(curve.coefficients)

    @property
    def cov(self) -> Array | None:
        """The covariance of `beta`, or None if there is no `beta`.

        With `basis` it gives `asy_se`, unless a band that allows for bias was put around the curve.
        That allowance lies outside the curve's basis: `contrast` and `functional` include it.
        """
        free = self._fit.evaluator.free
        if self._fit.expansion is None or not isinstance(free, LinearCurve):
            return None
        return read_only(free.covariance)

    @property
    def polynomial(self) -> pd.DataFrame | None:
        """If h is one polynomial in one regressor, the coefficient of each power. Otherwise None.

        The rows are the powers from 1, and the columns are `estimate`, `se`, `lower` and `upper`.
        The errors take the polynomial to be right. Under a link it is `link.polynomial`.

        Examples
        --------
        >>> from pynpiv import load_engel95, npiv
        >>> fit = npiv("leisure ~ logexp | logwages", load_engel95(), J_x_degree=2, J_x_segments=1)
        >>> fit.polynomial.estimate.round(2).to_dict()
        {1: -0.38, 2: 0.05}
        """
        return as_frame(powers_of_curve(self._sample, self._fit))

    @property
    def J_x_degree(self) -> int | None:
        """The degree of the regressors' splines."""
        return self._fit.report.segments.J_x_degree

    @property
    def J_x_segments(self) -> int | None:
        """The number of segments of the regressors' splines."""
        return self._fit.report.segments.J_x_segments

    @property
    def K_w_degree(self) -> int | None:
        """The degree of the instruments' splines."""
        return self._fit.report.segments.K_w_degree

    @property
    def K_w_segments(self) -> int | None:
        """The number of segments of the instruments' splines."""
        return self._fit.report.segments.K_w_segments

    @property
    def tuning(self) -> Any:
        """The method's frozen record of what it chose, and why."""
        return self._fit.tuning

    @cached_property
    def link(self) -> NPIVResult | None:
        """Under a link, the same fit with h on the link's scale. Otherwise None.

        Only differences of that h mean anything: they are log odds ratios, or the logarithms of
        ratios of means, among rows that have the same controls and confounding.
        """
        link = self._fit.link
        if link is None or link.family is None:
            return None
        sample = replace(self._sample, outcome=f"{link.family.link_of} of {self._sample.outcome}")
        return NPIVResult._of(sample, link, self._points)

    @property
    def first_stage(self) -> FirstStage | None:
        """The instruments' strength, and how they were used. None in a regression."""
        return self._diagnostics().first_stage if self._sample.endogenous else None

    @property
    def linear(self) -> LinearFits | None:
        """OLS, 2SLS and the Anderson-Rubin set on the same data. None in a regression."""
        return self._diagnostics().linear if self._sample.endogenous else None

    @property
    def effects(self) -> pd.DataFrame:
        """Each number's average slope, and each level's average difference from the first.

        The columns are `estimate`, `se`, `lower`, `upper` and `pvalue`. A level's row is named as
        in `region[T.north]`, but that of a variable that is 0 or 1 by its name alone. Where there
        are `steps`, their mean over the rows leads, as in `educ (average step)`.
        """
        answers = self._fit.answers
        if len(answers.of_terms.get()) < len(self._sample.regressors):
            raise stored_early("effects")
        rows = [[getattr(item.estimate, name) for name in COLUMNS] for item in answers.effects]
        return pd.DataFrame(rows, [item.name for item in answers.effects], list(COLUMNS), float)

    @property
    def steps(self) -> pd.DataFrame | None:
        """For a regressor with few values, the slope of h from each value to the next. Else None.

        The columns are `start`, `end`, the `share` of the rows at the start, `estimate`, `se`, and
        the `lower` and `upper` edges of a uniform band, which allows for bias as a contrast's does.
        """
        if self._fit.answers.step is None or self._fit.derivative is None:
            return None
        return steps_of(self._sample, self._fit.evaluator, self._fit.derivative.column)

    @property
    def avg_deriv(self) -> Estimate | None:
        """The mean of the derivative over the sample, allowing for a curve that is too smooth."""
        asked = self._fit.answers.asked
        return asked.estimate if asked else None

    @property
    def best_line(self) -> Estimate | None:
        """From `control_function`, the slope that OLS would find if there were no confounding.

        It is the slope of the line that is closest to h over the sample, net of the controls, the
        effects and any other regressors. It allows for bends, and is as a rule far more precise
        than the average slope. It is None from the other estimators: use `bounds` for those.

        Examples
        --------
        >>> from pynpiv import control_function, load_engel95
        >>> fit = control_function("leisure ~ logexp | logwages", load_engel95())
        >>> round(fit.best_line.estimate, 2), round(fit.linear.ols.estimate, 2)
        (0.14, 0.13)
        """
        answer = self._fit.answers.best_line
        return answer.estimate if answer else None

    @property
    def influence(self) -> Array | None:
        """The influence of each row on `avg_deriv`, whose error is about their mean."""
        _ = self._sample.rows
        asked = self._fit.answers.asked
        influence = asked.average.influence if asked else None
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
        if isinstance(newdata, pd.DataFrame) and (not len(newdata) or is_dask_probing()):
            return np.full(len(newdata), np.nan)
        locations = Locations.at(self._sample, newdata)
        return locations.in_place(self._fit.curve.values(locations.complete))

    def basis(self, newdata: Frame) -> Array | None:
        """Evaluate the functions that `beta` multiplies, so that `basis(new) @ beta` is h.

        Parameters
        ----------
        newdata : DataFrame or dict
            The columns that the regressors need.

        Returns
        -------
        numpy.ndarray or None
            A row for each of `newdata`'s, of NaN where a regressor is missing. None for a network.
        """
        if (curve := self._fit.expansion) is None:
            return None
        locations = Locations.at(self._sample, newdata)
        return locations.in_place(curve.basis.matrix(locations.complete).toarray().T).T

    def contrast(self, new: Frame, base: Frame) -> pd.DataFrame:
        """Estimate h(new) - h(base) row by row, with a band that is uniform over the rows.

        The errors and the band allow for bias, unless the fit's band is `"plain"` or its
        segments were given.

        Parameters
        ----------
        new, base : DataFrame or dict
            The columns that the regressors need. A single row of `base` serves for all.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `se`, `lower` and `upper`, under the index of `new`.

        Examples
        --------
        >>> from pynpiv import load_engel95, npiv
        >>> fit = npiv("food ~ logexp + nkids | logwages + nkids", load_engel95())
        >>> grid = pd.DataFrame({"logexp": [5.2, 5.6]})
        >>> fit.contrast(grid.assign(nkids=1), grid.assign(nkids=0)).estimate.round(2).tolist()
        [0.05, 0.04]
        """
        with estimation(progress=False):
            return Contrast.of(self._sample, self._fit.evaluator, new, base).table

    def effects_by(self, name: str) -> pd.DataFrame:
        """Estimate the leading average effect within each level of a categorical regressor.

        That is the effect which the summary leads with: an average slope or step, or the effect of
        a treatment's level. Each level has its own curve, and is averaged over its own rows.

        Parameters
        ----------
        name : str
            The regressor. A control cannot change an effect, and is refused.

        Returns
        -------
        pandas.DataFrame
            A row for each level, with `estimate`, `se`, `lower` and `upper`, and its `difference`
            from the first level with its `difference_se`. If the category is exogenous, `tsls` and
            `tsls_se` are those of 2SLS with the regressor and the instruments interacted with it.

        Examples
        --------
        >>> from pynpiv import load_engel95, npiv
        >>> fit = npiv("food ~ logexp + nkids | logwages + nkids", load_engel95())
        >>> fit.effects_by("nkids").estimate.round(2).tolist()
        [-0.08, -0.07]
        """
        with estimation(progress=False):
            return effects_by(self._sample, self._fit, name)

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

    def functional(self, f: Callable[[Any], Any]) -> Any:
        """Estimate a smooth function of the curve by the delta method, or several with a band.

        Either allows for bias, unless the fit's band is `"plain"` or its segments were given.

        Parameters
        ----------
        f : callable
            Takes `h` and returns one number or more. `h(at)` evaluates the curve and `h.deriv(at)`
            its first derivative, where `at` is anything that `predict` takes, a number, an array,
            or columns by keyword, as in `h(logexp=5.0, nkids=1)`.

        Returns
        -------
        Estimate or pandas.DataFrame
            For several numbers, their `estimate` and `se`, and the `lower` and `upper` edges of a
            band that is uniform over them. A Series or a dict lends the rows its labels.

        Examples
        --------
        >>> from pynpiv import load_engel95, npiv
        >>> fit = npiv("food ~ logexp | logwages", load_engel95().query("nkids == 1"))
        >>> round(fit.functional(lambda h: h(6.0) - h(5.0)).estimate, 3)
        -0.074
        """
        with estimation(progress=False):  # so that a warning comes once, not at every step
            return functional(self._sample, self._fit, f)

    def policy_effect(self, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Estimate:
        """Estimate the mean over the sample of h(change(X)) - h(X), as of a tax or a cap.

        It allows for bias by the same rule as `avg_deriv`, so it need not be the plotted curve's
        own average. Rows that the change takes beyond the sample's range are warned of.

        Parameters
        ----------
        change : callable
            Takes a frame of the sample's regressors, named as in `to_frame`, and returns one with
            the same rows and columns.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> from pynpiv import load_engel95, npiv
        >>> fit = npiv("food ~ logexp | logwages", load_engel95().query("nkids == 1"))
        >>> floor = fit.policy_effect(lambda d: d.assign(logexp=d.logexp.clip(lower=5.5)))
        >>> round(floor.estimate, 3)
        -0.015
        """
        frame = pd.DataFrame(self._named(self._sample.rows.X), self._sample.index, copy=True)
        with estimation(progress=False):
            policy = policy_of(self._sample, frame, change)
            estimate = self._fit.evaluator.average(self._sample, policy).estimate
        assert estimate is not None
        return estimate

    def test(self, null: Null) -> ShapeTest:
        """Test the shape of h, or the model's assumptions.

        A shape is tested over the evaluation points, by a sup-t test. At the sample, the outer 2.5%
        at each end of a regressor are left out. The published control function tests its degree
        by a Wald test on the higher powers.

        Parameters
        ----------
        null : str
            That h is "constant", "linear" or "quadratic"; that along `deriv_index` it is weakly
            "increasing", "decreasing", "concave" or "convex"; that the regressors are "exogenous";
            "valid_instruments", that several instruments agree on one curve; or "valid_control",
            the assumption of `control_function`.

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
        null = _options.one_of("null", null, get_args(Null))
        if null in questions.SHAPES:
            return questions.shape_test(self._sample, self._fit, self._test_points, null)
        if null == "valid_control":
            test_or_reason = self._control().test
        else:
            test_or_reason = self._diagnostics("test").tests[null]
        if isinstance(test_or_reason, str):
            raise NPIVError(test_or_reason)
        return test_or_reason

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the points, estimates and bands, under the caller's index.

        A regressor that has the name of a member, such as `h`, gets a trailing underscore.
        """
        columns = self._named(self._locations.X)
        columns |= {name: values for name in MEMBERS if (values := getattr(self, name)) is not None}
        index = self._sample.index if self._points is None else self._points.index
        assert index is not None
        return pd.DataFrame(columns, index=index.copy(), copy=True)

    def summary(self, details: bool = False) -> Summary:
        """Report the effects beside 2SLS, and end with what to report, as text, LaTeX or HTML.

        Parameters
        ----------
        details : bool
            Whether to add every test and first-stage figure, what was chosen, and the controls.

        Returns
        -------
        Summary
        """
        X = self._test_points
        line = test_of_a_line(self._sample, self._fit, X)
        evidence = Evidence(self._sample, self._level, X, line, self._trim(questions.TRIM))
        if not _options.flag("details", details):
            return short_summary(evidence)
        where = "the sample" if self._points is None else f"{self.nevalobs:,} points"
        return detailed_summary(evidence, (self._level, self._slope), where)

    def plot(
        self,
        type: Picture = "func",
        showdata: bool = False,
        pointwise: bool = False,
        ax: Axes | None = None,
        along: int | str | None = None,
        *,
        linear: bool = False,
        trim: float = questions.TRIM,
        new: Frame | None = None,
        base: Frame | None = None,
        ratio: bool = False,
    ) -> Axes:
        """Draw the curve, its derivative or a contrast with the uniform band, or the first stage.

        With several regressors, the others are held at their medians over the evaluation points,
        and there is one curve for each category. A regressor with few values gets points at those,
        and its steps in place of a derivative.

        Parameters
        ----------
        type : str
            What to draw:

            - "func" and "deriv": the curve and its derivative.
            - "departure": the curve less its closest line, with the band by which `test("linear")`
              decides, unless that is a Wald test. It rejects if the band leaves zero somewhere.
            - "contrast": `contrast(new, base)`.
            - "first_stage" and "reduced_form": binned means of an endogenous regressor, and of the
              outcome, against the instrument or the index of several. They are net of the controls.
            - "weights": `linear.weights`.
            - "control": the control of `control_function`, against the first stage's residual.
        showdata : bool
            Whether to draw the sample behind h, or mark it along the axis of a derivative.
        pointwise : bool
            Whether to add pointwise confidence intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        along : int or str, optional
            The regressor on the horizontal axis, by default `deriv_index`. For a regressor such as
            `log(price)`, "price" draws it in that column's own units. In the first stage, it is
            the regressor on the vertical axis.
        linear : bool
            Whether to add the line of 2SLS, or its slope.
        trim : float
            Without `newdata`, the share of the sample to leave out of the frame at each end. There
            a few rows would set the axes. With 0 it shows them all.
        new, base : DataFrame or dict
            The points of a contrast, as in `contrast`.
        ratio : bool
            Whether to draw the exponential of the contrast, on a logarithmic axis. From `link`
            that is an odds ratio, or a ratio of means or of hazards.

        Returns
        -------
        matplotlib.axes.Axes
        """
        sample = self._sample
        type = _options.one_of("type", type, get_args(Picture))
        if (type == "contrast") != (new is not None) or (new is None) != (base is None):
            raise NPIVError('To draw a contrast, give all of type="contrast", new and base.')
        if type not in ("func", "deriv") and (showdata or pointwise or linear):
            raise NPIVError(f'showdata, pointwise and linear do not apply to type="{type}".')
        if _options.flag("ratio", ratio) and type != "contrast":
            raise NPIVError('ratio applies only to type="contrast".')
        if self._fit.is_on_link and (linear or (showdata and type == "func")):
            raise NPIVError(
                "The data and the line of 2SLS are on the outcome's scale, and this curve is on "
                "the link's. Draw them from the fit itself, and not from its link."
            )
        if sample.offset_name is not None and (linear or type == "reduced_form"):
            raise NPIVError(NO_OFFSET)
        if type in ("first_stage", "reduced_form"):
            draw = plot_first_stage if type == "first_stage" else plot_reduced_form
            return draw(sample, self._diagnostics("draw"), self._fit.derivative, ax, along)
        if type == "departure":
            return plot_departure(sample, self._fit, self._test_points, ax, along)
        if type == "weights":
            lines = self._diagnostics("draw").linear
            return plot_weights(sample, lines, self._fit.alpha, self._fit.evaluator.dof, ax)
        if type == "control":
            outcome = (self.link or self)._sample.outcome
            return plot_control(sample, outcome, self._control(), self._fit.alpha, ax)
        if type == "contrast":
            contrast = Contrast.of(sample, self._fit.evaluator, new, base)
            return plot_contrast(sample, self._fit, contrast, ax, along, ratio)
        line = None
        if _options.flag("linear", linear):
            line = self._diagnostics("compare with 2SLS").linear._line
        plan = drawing(sample, self._shown(type), along, self._trim(trim))
        return plot_curve(sample, plan, showdata, pointwise, line, ax)

    def __repr__(self) -> str:
        return f"<NPIVResult: {self._fit.report.title}, {self._sample.formula}, n = {self.nobs:,}>"

    def _named(self, X: Array) -> dict[str, Array]:
        """The regressors' values, under names that no member and no other regressor has."""
        columns: dict[str, Array] = {}
        regressors = self._sample.regressors
        for item, x in zip(regressors, X.T, strict=True):
            name = item.name
            while name in (*MEMBERS, *columns, *(r.name for r in regressors if r is not item)):
                name += "_"
            columns[name] = item.decode(x)
        return columns

    def _shown(self, type: str) -> Evaluation:
        if _options.one_of("type", type, ["func", "deriv"]) == "func":
            return self._level
        if self._slope is None:
            raise NPIVError("All the regressors are categories, so h has no derivative to plot.")
        return self._slope

    def _trim(self, trim: float) -> float | None:
        """The share to leave out of a plot at each end, or None at points that the user chose."""
        if not _options.positive("trim", trim, or_zero=True) < 0.5:
            raise NPIVError(f"trim is a share of each end, so it must be below 0.5, not {trim!r}.")
        return trim if self._points is None or self._points.is_default else None

    def _control(self) -> FittedControl:
        if self._fit.control is None:
            raise NPIVError("Only a fit by control_function() has a control to test or to draw.")
        return self._fit.control

    def _diagnostics(self, verb: str = "") -> Diagnostics:
        if self._fit.diagnostics is not None:
            return self._fit.diagnostics
        if self._sample.endogenous:
            raise stored_early("the first stage of a Dask fit")
        raise NPIVError(f"This is a regression, without instruments: there is nothing to {verb}.")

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
        at_sample = self._points is None or self._points.is_default
        X = self._sample.preview.X if at_sample else self._locations.complete
        return questions.test_points(self._sample, X, at_sample)

    def _sentences(self) -> list[str]:
        return sentences(self._sample, self._fit)

    def _tabulated(self, alpha: float) -> dict[str, Estimate]:
        """A regressor's row has its own name, so that it lines up with other packages' slopes."""
        answers = self._fit.answers
        rows = {item.term: item for item in answers.of_terms.get()}
        for item in answers.reported:
            rows[item.term if item.is_like_a_coefficient else item.name] = item
        dof = self._fit.evaluator.dof
        effects = {
            name: at_level(answer.estimate, alpha, answer.average.dof or dof)
            for name, answer in rows.items()
        }
        return effects | self._estimates(alpha)

    def _statistics(self) -> dict[str, Any]:
        first = self._fit.diagnostics.first_stage if self._fit.diagnostics else None
        line = test_of_a_line(self._sample, self._fit, self._test_points)
        return {
            "method": self._fit.report.label,
            "effect": "average step" if self._fit.answers.step else "average",
            "first_stage_F": first and float(first.F.min()),
            "linear_p": line and line.pvalue,
        }

    def _estimates(self, alpha: float | None = None) -> dict[str, Estimate]:
        controls = Coefficients.of_controls(self._sample, self._fit)
        return controls.by_name(alpha or self._fit.alpha)


def _decoded(matrix: Array, variables: Sequence[Variable]) -> Array:
    if any(item.is_category for item in variables):
        columns = [item.decode(x) for item, x in zip(variables, matrix.T, strict=True)]
        matrix = np.column_stack(columns)
    return read_only(matrix)
