"""What a result keeps of its first stage."""

from typing import NamedTuple

import pandas as pd

from pynpiv._inference.estimate import Estimate
from pynpiv._storage.records import record, stored


@record("FirstStage")
class FirstStage:
    """How strongly the instruments move each endogenous regressor.

    The statistics use the fit's own rows, weights, controls and kind of standard errors. With
    several endogenous regressors they are Sanderson and Windmeijer's conditional ones.

    Attributes
    ----------
    method : {"basis", "index"}
        Whether the fit used the method's own functions of the instruments, or of their index.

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

    @property
    def F(self) -> pd.Series:
        """The linear first stage's Wald statistic, over the number of excluded instruments."""
        return self._table()["F"]

    @property
    def index_F(self) -> pd.Series:
        """The same for the index alone. It sees curvature, and is not diluted by their number."""
        return self._table()["index_F"]

    @property
    def partial_r2(self) -> pd.Series:
        """The share that the excluded instruments explain of what the other variables leave."""
        return self._table()["partial_r2"]

    def __repr__(self) -> str:
        table = self._table().to_string(float_format="{:.4g}".format)
        return f"FirstStage(method={self.method!r})\n{table}"

    def _table(self) -> pd.DataFrame:
        return pd.DataFrame(list(self._figures), list(self._names), ["F", "index_F", "partial_r2"])


@stored("LinearFits")
class LinearFits(NamedTuple):
    ols: Estimate
    tsls: Estimate
