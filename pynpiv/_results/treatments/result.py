"""`TreatmentResult`, which `marginal_treatment_effect` returns."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, get_args

import pandas as pd

from pynpiv import _options
from pynpiv._call import estimation
from pynpiv._errors import NPIVError
from pynpiv._inference.estimate import COLUMNS, Estimate
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.records import FirstStage, LinearFits
from pynpiv._linalg import read_only
from pynpiv._references import HECKMAN_VYTLACIL
from pynpiv._results import evaluator, paragraph
from pynpiv._results.base import Result
from pynpiv._results.curves.fit import Report
from pynpiv._results.plots.instruments import plot_first_stage, plot_reduced_form
from pynpiv._results.powers import as_frame
from pynpiv._results.tables.text import Summary
from pynpiv._results.treatments.fit import MARGIN, METHOD, AtResistances, TreatmentFit
from pynpiv._results.treatments.plot import plot_effect
from pynpiv._results.treatments.policy import effect_of_policy
from pynpiv._results.treatments.summary import ASSUMPTIONS, summarise
from pynpiv._sample import Points
from pynpiv._storage.records import stored
from pynpiv._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Null = Literal["constant", "exogenous", "valid_instruments"]
Picture = Literal["func", "first_stage", "reduced_form"]


@stored("TreatmentResult")
class TreatmentResult(Result):
    """A binary treatment's effect at each resistance to it, and its averages.

    Results are immutable and picklable. `params`, `std_errors`, `pvalues` and `conf_int` are those
    of the four averages in `effects`.
    """

    _fields = ("_sample", "_fit", "_points")
    _fit: TreatmentFit
    _points: Points

    @property
    def effects(self) -> pd.DataFrame:
        """The average effects, with their `estimate`, `se`, `lower`, `upper` and `pvalue`.

        "Margin reached" is the mean of the curve over the central 95% of the propensities, or over
        all of them if the instrument is too rare to show there. "ATE" is the effect on everyone,
        "ATT" that on the treated, and "ATU" that on the untreated. Those three reach beyond the
        data, and their errors allow for that.
        """
        estimates = self._estimates()
        rows = [[getattr(item, name) for name in COLUMNS] for item in estimates.values()]
        return pd.DataFrame(rows, list(estimates), list(COLUMNS), float)

    @property
    def polynomial(self) -> pd.DataFrame | None:
        """If the curve is a polynomial in u, the coefficient of each power. Otherwise None.

        The rows are the powers from 1, and the columns are `estimate`, `se`, `lower` and `upper`.
        """
        return as_frame(self._fit.powers)

    @property
    def propensity(self) -> Array:
        """The fitted probability of treatment, in the rows used."""
        if self._fit.p is None:
            raise NPIVError(
                "This needs every row's propensity, but the data are a Dask DataFrame, whose rows "
                "are never collected. Call .compute() on them first."
            )
        return read_only(self._fit.p)

    @property
    def first_stage(self) -> FirstStage:
        """The instruments' strength in a linear first stage, and how they were used."""
        return self._fit.diagnostics.first_stage

    @property
    def linear(self) -> LinearFits:
        """OLS, 2SLS and the Anderson-Rubin set on the same data."""
        return self._fit.diagnostics.linear

    @property
    def tuning(self) -> Any:
        """The method's frozen record of its model."""
        return self._fit.tuning

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the curve: `u`, `estimate`, `se`, and the uniform band's `lower` and `upper`.

        The controls are at their sample means. The errors and the band count the propensity's
        error and, unless the fit is a published one, allow for the bias of smoothing.
        """
        columns = {"u": self._points.X[:, 0]} | dict(
            zip(evaluator.COLUMNS, self._band, strict=True)
        )
        return pd.DataFrame(columns, index=self._points.index.copy(), copy=True)

    def policy_effect(self, change: Callable[[Array], Any]) -> Estimate:
        """Estimate the average effect on those whose treatment a policy would change.

        It is the change in the mean outcome over the change in the share treated: Heckman and
        Vytlacil's policy-relevant treatment effect, per net person moved.

        Parameters
        ----------
        change : callable
            Takes the array of propensities, and returns those under the policy. For example,
            `lambda p: np.minimum(p + 0.05, 1)`.

        Returns
        -------
        Estimate
        """
        with estimation(progress=False):
            return effect_of_policy(self._sample, self._fit, self.propensity, change)

    def test(self, null: Null) -> ShapeTest:
        """Test that the effect is constant, or the model's assumptions.

        Parameters
        ----------
        null : {"constant", "exogenous", "valid_instruments"}
            "constant" says that the effect does not change with resistance, although it may with
            the controls. The others are as in `NPIVResult.test`, and assume one effect for all.

        Returns
        -------
        ShapeTest
        """
        null = _options.one_of("null", null, get_args(Null))
        test = self._fit.test if null == "constant" else self._fit.diagnostics.tests[null]
        if isinstance(test, str):
            raise NPIVError(test)
        return test

    def summary(self, details: bool = False) -> Summary:
        """Report the averages and how far the data reach, and end with what to report.

        With `details` it adds the model, its assumptions and every first-stage figure.
        """
        details = _options.flag("details", details)
        return summarise(self._sample, self._fit, self._band[2:], details)

    def plot(self, type: Picture = "func", ax: Axes | None = None, *, linear: bool = False) -> Axes:
        """Draw the curve with its uniform band, above the propensities' histogram by treatment.

        Parameters
        ----------
        type : {"func", "first_stage", "reduced_form"}
            The curve, or binned means of the treatment or the outcome against the instrument.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        linear : bool
            Whether to add the estimate of 2SLS to the curve.

        Returns
        -------
        matplotlib.axes.Axes
        """
        type = _options.one_of("type", type, get_args(Picture))
        if _options.flag("linear", linear) and type != "func":
            raise NPIVError(f'linear does not apply to type="{type}".')
        if type != "func":
            draw = plot_first_stage if type == "first_stage" else plot_reduced_form
            return draw(self._sample, self._fit.diagnostics, None, ax, None)
        return plot_effect(self._sample, self._fit, self.to_frame(), linear, ax)

    def __repr__(self) -> str:
        return f"<TreatmentResult: {self._fit.title}, {self._sample.formula}, n = {self.nobs:,}>"

    @cached_property
    def _band(self) -> Array:
        return self._fit.evaluator.uniform_band(AtResistances(self._points.X))

    def _sentences(self) -> list[str]:
        sample = self._sample
        fit = self._fit
        details = ("Shape", fit.tuning.shape), ("Propensity", fit.tuning.propensity)
        report = Report(METHOD, details, steps=fit.steps, software=fit.software)
        return [
            paragraph.software(report),
            f"We estimate the marginal treatment effect of {sample.regressors[0].label(1)} on "
            f"{sample.outcome}, and its averages, as {HECKMAN_VYTLACIL} define them.",
            *paragraph.of_the_sample(sample),
            *paragraph.of_the_instruments(sample, fit.diagnostics),
            f"We assume that {ASSUMPTIONS}.",
            *paragraph.steps_of(report),
            *paragraph.of_the_errors(sample),
            *paragraph.of_the_band(fit.evaluator),
        ]

    def _tabulated(self, alpha: float) -> dict[str, Estimate]:
        """The margin has the treatment's name, so that it lines up with other packages' 2SLS."""
        treatment = self._sample.regressors[0].label(1)
        estimates = self._estimates(alpha)
        return {treatment if name == MARGIN else name: item for name, item in estimates.items()}

    def _statistics(self) -> dict[str, Any]:
        return {
            "method": self._fit.title,
            "effect": MARGIN.lower(),
            "first_stage_F": float(self.first_stage.F.min()),
        }

    def _estimates(self, alpha: float | None = None) -> dict[str, Estimate]:
        return self._fit.estimates(alpha)
