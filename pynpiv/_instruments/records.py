"""What a result keeps of its first stage."""

import math
from dataclasses import field

import numpy as np
import pandas as pd

from pynpiv._bases.curves import Expansion
from pynpiv._inference.estimate import Estimate
from pynpiv._instruments.choice import WEAK_F
from pynpiv._storage.deferred import Deferred
from pynpiv._storage.records import record
from pynpiv._typing import Array

Intervals = list[tuple[float, float]]
#: The most excluded instruments whose coefficients are kept.
MOST_LISTED = 50


@record("FirstStage")
class FirstStage:
    """How strongly the instruments move each endogenous regressor.

    The statistics use the fit's own rows, weights, controls and kind of standard errors. With
    several endogenous regressors they are Sanderson and Windmeijer's conditional ones.

    Attributes
    ----------
    method : {"basis", "index"}
        Whether the fit used the method's own functions of the instruments, or of their index.
    effective_F : float or None
        Montiel Olea and Pflueger's effective F, which judges the bias of 2SLS with errors of any
        kind. With one instrument it equals `F`. It is None with several endogenous regressors.

    Examples
    --------
    >>> from pynpiv import load_engel95, npiv
    >>> first = npiv("food ~ logexp | logwages", load_engel95()).first_stage
    >>> first.method, bool(first.F["logexp"] > 100)
    ('basis', True)
    """

    method: str
    _names: tuple[str, ...]
    _figures: tuple[tuple[float, ...], ...]
    _reason: str
    #: NaN in a fit that was stored without them.
    _shape_F: tuple[float, ...] = (math.nan,) * 3
    effective_F: float | None = None

    @property
    def F(self) -> pd.Series:
        """The linear first stage's Wald statistic, over the number of excluded instruments."""
        return self._table()["F"]

    @property
    def index_F(self) -> pd.Series:
        """The F of the index alone. It sees curvature, and many instruments do not dilute it."""
        return self._table()["index_F"]

    @property
    def partial_r2(self) -> pd.Series:
        """The share that the excluded instruments explain of what the other variables leave."""
        return self._table()["partial_r2"]

    @property
    def shape_F(self) -> pd.Series:
        """The instruments' strength for a line, a bend and a second bend in the regressor.

        That is the one which `deriv_index` names or, if it is exogenous, the first endogenous one.
        A shape whose F is below 10 is hardly seen. It is zero where there are too few values.
        If the instruments are weak, none is above their own F, since what seems to predict a shape
        is then the noise in their index.
        """
        F = np.minimum(self._shape_F, self._best_F if self._best_F < WEAK_F else math.inf)
        return pd.Series(F, ["line", "bend", "second bend"], name="shape_F")

    @property
    def _best_F(self) -> float:
        """The larger of `F` and `index_F`, for the regressor where that is least."""
        return float(np.fmax(*np.array(self._figures).T[:2]).min())

    def __repr__(self) -> str:
        table = self._table().to_string(float_format="{:.4g}".format)
        return f"FirstStage(method={self.method!r})\n{table}"

    def _table(self) -> pd.DataFrame:
        return pd.DataFrame(list(self._figures), list(self._names), ["F", "index_F", "partial_r2"])


@record("Regressions", eq=False)
class Regressions:
    """An endogenous regressor and the outcome, each regressed on the instruments."""

    #: The coefficient of each excluded instrument, by its name.
    first_stage: dict[str, Estimate]
    reduced_form: dict[str, Estimate]


@record("LinearFits", eq=False)
class LinearFits:
    """Straight lines through the fit's own rows, with its weights, controls, effects and errors.

    They are linear in every regressor, with dummies for a category. A line cannot allow for an
    `offset`, so with one its estimates are NaN, and the set and the reduced form are None.

    Attributes
    ----------
    ols, tsls : Estimate
        The coefficient of the regressor that `deriv_index` names, by ordinary and by two-stage
        least squares. If all the regressors are categories, that of the first endogenous dummy.
    anderson_rubin : list of (float, float), or None
        The intervals of slopes that Anderson and Rubin's test does not reject, however weak the
        instruments: one, two rays or the whole line, or none if the instruments disagree. It is
        None unless that regressor is the only endogenous one, or if the instruments are too many.

    Examples
    --------
    >>> from pynpiv import load_engel95, npiv
    >>> linear = npiv("food ~ logexp | logwages", load_engel95()).linear
    >>> ((lower, upper),) = linear.anderson_rubin
    >>> linear.ols.estimate < lower < linear.tsls.estimate < upper
    True
    """

    ols: Estimate
    tsls: Estimate
    anderson_rubin: Intervals | None
    #: By the name of each effect: the estimates of OLS and 2SLS.
    _rows: dict[str, tuple[Estimate, Estimate]] = field(repr=False)
    #: The set of the only endogenous column, whichever is named.
    _set: Intervals | None = field(repr=False)
    _line: Expansion = field(repr=False)
    #: None in a fit that was stored without them.
    _weights: Deferred[Array | None] | None = field(default=None, repr=False)
    _regressions: Deferred[Regressions | None] | None = field(default=None, repr=False)
    #: For each exogenous category, by name: the leading slope of 2SLS in each level, its error,
    #: and the instruments' strength there.
    _by_level: Deferred[dict[str, Array]] | None = field(default=None, repr=False)
    _ignores_an_offset: bool = field(default=False, repr=False)
    #: How many times as wide the interval of 2SLS is as under `small_sample="stata"`.
    _over_stata: float = field(default=1.0, repr=False)

    @property
    def first_stage(self) -> pd.DataFrame | None:
        """Each excluded instrument's `estimate` and `se` in the regression of the regressor.

        That is the regressor which `deriv_index` names or, if it is exogenous, the first endogenous
        one. An instrument that the others determine has NaN. The table is None with more than 50
        excluded instruments, and in a fit that was stored by version 1.2 or earlier.
        """
        return self._frame("first_stage")

    @property
    def reduced_form(self) -> pd.DataFrame | None:
        """The same table for the regression of the outcome."""
        return self._frame("reduced_form")

    @property
    def _slopes_by_level(self) -> dict[str, Array]:
        return self._by_level.get() if self._by_level else {}

    def _coefficients(self, regression: str) -> dict[str, Estimate]:
        if regression == "reduced_form" and self._ignores_an_offset:
            return {}
        both = self._regressions.get() if self._regressions else None
        return {} if both is None else getattr(both, regression)

    def _frame(self, regression: str) -> pd.DataFrame | None:
        estimates = self._coefficients(regression)
        rows = [(item.estimate, item.se) for item in estimates.values()]
        return pd.DataFrame(rows, list(estimates), ["estimate", "se"], float) if rows else None

    @property
    def weights(self) -> pd.DataFrame | None:
        """How much each line weighs the curve's slope at each stretch of the endogenous regressor.

        The columns are `at`, `tsls`, `tsls_se` and `ols`. If the regressor has few values, a row is
        the step up to `at`, and the weights sum to one. Otherwise they are a density on a grid.
        It is None with several endogenous regressors.
        """
        if self._weights is None or (values := self._weights.get()) is None:
            return None
        return pd.DataFrame(values.T, columns=["at", "tsls", "tsls_se", "ols"], copy=True)


@record("Bins", eq=False)
class Bins:
    """Means of an endogenous column in bins of an instrument, net of what is held fixed."""

    regressor: int
    label: str
    instrument: str
    #: The means of the instrument and the column, one bin to a row, and the line through all rows.
    means: Array
    intercept: float
    slope: float
    #: The instrument's position, if each bin is one of its values.
    at_values_of: int | None = None
    #: The same for the outcome, which is the reduced form.
    of_outcome: "Bins | None" = None
