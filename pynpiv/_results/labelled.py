"""Coefficients with names, as both kinds of result report them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pynpiv._inference.estimate import Estimate, wald
from pynpiv._results.fit import Controls
from pynpiv._sample import Sample
from pynpiv._storage.records import record
from pynpiv._typing import Array


@record("Coefficients")
@dataclass(frozen=True, eq=False)
class Coefficients:
    names: tuple[str, ...]
    values: Array
    covariance: Array
    #: Where intervals are centred, if not on the values.
    centre: Array | None = None

    @classmethod
    def of_controls(cls, sample: Sample, controls: Controls) -> "Coefficients":
        """The controls' coefficients, back in the user's units."""
        T = sample.control_whitener
        covariance = T @ controls.covariance @ T.T
        centre = None if controls.free is None else T @ controls.free
        return cls(sample.control_names, T @ controls.coefficients, covariance, centre)

    def estimates(self, alpha: float) -> list[Estimate]:
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0.0))
        centres = self.values if self.centre is None else self.centre
        rows = zip(self.values, errors, centres, strict=True)
        return [wald(value, se, alpha, centre) for value, se, centre in rows]

    def by_name(self, alpha: float) -> dict[str, Estimate]:
        return dict(zip(self.names, self.estimates(alpha), strict=True))

    def series(self, values: object, name: str) -> pd.Series:
        return pd.Series(values, index=list(self.names), name=name, dtype=float, copy=True)

    def params(self) -> pd.Series:
        return self.series(self.values, "parameter")

    def std_errors(self) -> pd.Series:
        return self.series([item.se for item in self.estimates(0.05)], "stderr")

    def pvalues(self) -> pd.Series:
        return self.series([item.pvalue for item in self.estimates(0.05)], "pvalue")

    def conf_int(self, alpha: float) -> pd.DataFrame:
        rows = [(item.lower, item.upper) for item in self.estimates(alpha)]
        return pd.DataFrame(rows, index=list(self.names), columns=["lower", "upper"], dtype=float)
