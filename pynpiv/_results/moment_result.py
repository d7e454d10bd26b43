"""`MomentResult`, which `conditional_moments` returns."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pynpiv import _options
from pynpiv._inference.bands import largest_absolute, quantile
from pynpiv._inference.delta import delta_error, delta_gradient, names_in, numbers
from pynpiv._inference.draws import Draws
from pynpiv._inference.estimate import Estimate, wald
from pynpiv._linalg import read_only
from pynpiv._options import DEFAULT_DRAWS
from pynpiv._results import paragraph
from pynpiv._results.base import Result
from pynpiv._results.curves.fit import Report
from pynpiv._results.evaluator import COLUMNS
from pynpiv._results.facts import sample_facts
from pynpiv._results.tables.coefficients import Coefficients
from pynpiv._results.tables.text import Summary, Table, estimates_table
from pynpiv._results.verdict import Verdict
from pynpiv._storage.records import stored
from pynpiv._typing import Array


@stored("MomentResult")
class MomentResult(Result):
    """The estimated parameters of a conditional moment model. It is immutable and picklable.

    Examples
    --------
    >>> from pynpiv import conditional_moments, simulate
    >>> design = simulate.simple_iv(2000)
    >>> fit = conditional_moments(design.residual, design.start, design.data, design.instruments)
    >>> peak = fit.delta(lambda theta: -theta[1] / (2 * theta[2]))
    >>> abs(peak.estimate - 3) < 3 * peak.se
    True
    """

    _fields = ("_sample", "_coefficients", "_residuals", "_alpha", "_tuning", "_report")
    _coefficients: Coefficients
    _residuals: Array
    _alpha: float
    _tuning: Any
    _report: Report

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        names = list(self._coefficients.names)
        return pd.DataFrame(self._coefficients.covariance, names, names, copy=True)

    @property
    def residuals(self) -> Array:
        """rho at the estimates: shape (n,), or (n, m) for several components."""
        rho = self._residuals
        return read_only(rho[:, 0] if rho.shape[1] == 1 else rho)

    @property
    def tuning(self) -> Any:
        """The method's frozen record of its fit."""
        return self._tuning

    def delta(self, function: Callable[[Array], Any]) -> Any:
        """Estimate a smooth function of the parameters, or several with a uniform band.

        Parameters
        ----------
        function : callable
            Takes the parameters as a 1-D array, as the residual does, and returns numbers.

        Returns
        -------
        Estimate or pandas.DataFrame
            For several numbers, a frame as from `NPIVResult.functional`.
        """
        theta = self._coefficients.values
        covariance = self._coefficients.covariance
        given = function(theta.copy())
        dof = self._coefficients.dof
        if len(estimate := numbers(given)) == 1:
            return wald(estimate[0], delta_error(function, theta, covariance), self._alpha, dof)
        D = delta_gradient(lambda values: numbers(function(values)), theta, covariance)
        se = np.sqrt(np.einsum("ij,ij->i", D @ covariance, D).clip(0))
        draws = Draws.of(covariance, DEFAULT_DRAWS, np.random.default_rng(0), dof).values
        suprema = largest_absolute(D / np.where(se > 0, se, np.inf)[:, None], draws)
        margin = quantile(suprema, 1 - self._alpha) * se
        columns = np.array([estimate, se, estimate - margin, estimate + margin])
        return pd.DataFrame(columns.T, names_in(given), COLUMNS)

    def summary(self, details: bool = False) -> Summary:
        """Report the estimates, as text, LaTeX or HTML. The `details` are the method's settings."""
        count = self._residuals.shape[1]
        facts = [("Instruments", self._sample.formula), ("Components", str(count))]
        label = self._sample.errors.label(self._coefficients.dof)
        tables = [estimates_table("Parameters", self._estimates().items())]
        tables.append(Table([*facts, *sample_facts(self._sample, label)]))
        notes = self._report.notes
        cautions = Verdict("").other_notes(notes)
        found = "The parameters. They hold if the model does, which this fit has not tested."
        if cautions:
            found = "The parameters only once the note above is dealt with."
        if _options.flag("details", details):
            return Summary(
                self._report.method, [*tables, Table(self._report.details)], notes, found
            )
        return Summary(self._report.method, tables, cautions, found)

    def __repr__(self) -> str:
        title = f"<MomentResult: {self._report.method}, n = {self.nobs:,}>"
        return f"{title}\n{self.params.to_string()}"

    def _sentences(self) -> list[str]:
        sample = self._sample
        parameters = paragraph.named(list(self._coefficients.names), "parameters")
        instruments = paragraph.named([item.name for item in sample.instruments], "instruments")
        return [
            paragraph.software(self._report),
            f"We estimate {parameters} from the restriction that the model's residual has mean "
            f"zero given {instruments}.",
            *paragraph.of_the_sample(sample),
            *paragraph.steps_of(self._report),
            *paragraph.of_the_errors(sample),
        ]

    def _estimates(self, alpha: float | None = None) -> dict[str, Estimate]:
        return self._coefficients.by_name(alpha or self._alpha)
