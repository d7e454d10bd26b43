"""What all kinds of result share: immutability, storage, named coefficients and tables."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from typing_extensions import Self

from pynpiv import _options
from pynpiv._inference.estimate import COLUMNS, Estimate
from pynpiv._references import cited_in
from pynpiv._results.tables.text import Summary
from pynpiv._sample import Sample
from pynpiv._storage.records import MIGRATIONS


class Result:
    """An estimator's result, which is stored as its `_fields`, without its caches."""

    _fields: ClassVar[tuple[str, ...]]
    _sample: Sample

    def __init__(self) -> None:
        raise TypeError(f"A {type(self).__name__} comes from an estimator, and only from there.")

    @classmethod
    def _of(cls, *values: Any) -> Self:
        result = cls.__new__(cls)
        vars(result).update(zip(cls._fields, values, strict=True))
        return result

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._sample.nobs

    @property
    def params(self) -> pd.Series:
        """The parameters of a moment model, or the coefficients of a curve's controls."""
        return self._column("estimate", "parameter")

    @property
    def std_errors(self) -> pd.Series | None:
        """The standard errors of `params`."""
        return self._column("se", "stderr")

    @property
    def pvalues(self) -> pd.Series | None:
        """Two-sided p-values for `params` being zero."""
        return self._column("pvalue", "pvalue")

    def conf_int(self, level: float | None = None) -> pd.DataFrame | None:
        """Confidence intervals for `params`, at a level such as 0.9; by default `1 - alpha`."""
        alpha = None if level is None else 1 - _options.probability("level", level)
        ends = [self._column(end, end, alpha) for end in ("lower", "upper")]
        return None if ends[0] is None else pd.concat(ends, axis=1)

    def summary(self, details: bool = False) -> Summary:
        raise NotImplementedError

    def methods(self) -> str:
        """Write a paragraph for a paper, which says what ran and whose each step is.

        It is built from what the fit recorded. One that an earlier release stored says what it can.

        Examples
        --------
        >>> from pynpiv import load_engel95, npiv
        >>> fit = npiv("food ~ logexp | logwages", load_engel95())
        >>> "Chen, Christensen and Kankanala (2024)" in fit.methods()
        True
        """
        return " ".join(self._sentences())

    def cite(self) -> str:
        """Give the BibTeX entries of the works that `methods()` cites."""
        return "\n".join(item.bibtex for item in cited_in(self.methods()))

    def _sentences(self) -> list[str]:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        """A notebook shows the summary."""
        return self.summary().as_html()

    # The plug-in protocol of maketables, which needs no import.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        rows = {
            name: [getattr(item, column) for column in COLUMNS]
            for name, item in self._tabulated(0.05).items()
        }
        columns = ["b", "se", "ci95l", "ci95u", "p"]
        table = pd.DataFrame(list(rows.values()), list(rows), columns, float)
        at_90 = self._tabulated(0.1).values()
        table["ci90l"] = np.array([item.lower for item in at_90], float)
        table["ci90u"] = np.array([item.upper for item in at_90], float)
        return table.assign(t=table.b / table.se)

    def __maketables_stat__(self, key: str) -> Any:
        if key in (counts := {"N": self.nobs, "n_clusters": self._sample.errors.nclusters}):
            return counts[key]
        key = "first_stage_F" if key == "fstat_1st" else key  # maketables' own name for it
        value = self._statistics().get(key) if key in self.__maketables_stat_labels__ else None
        return "inf" if value == np.inf else value  # maketables rounds any number

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "fstat_1st"] if self._sample.endogenous else ["N"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {
            "method": "Method",
            "effect": "Effect of the curve",
            "first_stage_F": "First-stage F",
            "linear_p": "Test of a line, p",
        }

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return dict(self._sample.labels)

    @property
    def __maketables_depvar__(self) -> str:
        return self._sample.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(name.replace(":", "^") for name in self._sample.effect_names) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return self._sample.errors.for_maketables

    def _tabulated(self, alpha: float) -> dict[str, Estimate]:
        """The rows of a table of coefficients, with intervals at this level."""
        return self._estimates(alpha)

    def _statistics(self) -> dict[str, Any]:
        return {}

    def _estimates(self, alpha: float | None = None) -> dict[str, Estimate]:
        raise NotImplementedError

    def _column(self, member: str, name: str, alpha: float | None = None) -> Any:
        values = {key: getattr(item, member) for key, item in self._estimates(alpha).items()}
        return None if None in values.values() else pd.Series(values, name=name, dtype=float)

    def __setattr__(self, name: str, value: Any = None) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed, so {name} cannot either.")

    __delattr__ = __setattr__

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for migrate in MIGRATIONS:
            state = migrate(state)
        vars(self).update({name: state[name] for name in self._fields})
