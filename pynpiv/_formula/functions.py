"""The functions that every formula can call: R's common ones and formulaic's transforms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pynpiv._errors import FormulaError


def factor(values: Any, contrasts: Any = None, levels: Sequence[Any] | None = None) -> Any:
    """Mark values as categories. Treatment contrasts may name the base level."""
    categories = pd.Categorical(values).remove_unused_categories()
    order = list(categories.categories)
    if levels is not None:
        if unlisted := [level for level in order if level not in levels]:
            raise FormulaError(f"levels= leaves out {unlisted[0]!r}, which is in the data.")
        order = list(levels)
    if contrasts is not None:
        if type(contrasts).__name__ != "TreatmentContrasts":
            raise FormulaError("Categories take only contr.treatment(base) as their contrasts.")
        if isinstance(contrasts.base, str | int | float):
            order = [contrasts.base, *(level for level in order if level != contrasts.base)]
    return categories.set_categories(order)


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


_FROM_FORMULAIC = ("bs", "cc", "center", "contr", "cr", "poly", "scale", "Treatment")
_FROM_NUMPY = (
    *("abs", "cos", "exp", "expm1", "floor", "log10", "log1p", "log2", "max", "mean"),
    *("median", "min", "round", "sign", "sin", "sqrt", "sum", "tan", "tanh"),
)

FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in _FROM_FORMULAIC},
    **{name: getattr(np, name) for name in _FROM_NUMPY},
    "C": factor,
    "I": lambda x: x,
    "as.factor": factor,
    "as.numeric": lambda x: pd.to_numeric(x) * 1.0,
    "asinh": np.arcsinh,
    "c": lambda *values: list(values),
    "ceiling": np.ceil,
    "factor": factor,
    "ifelse": np.where,
    "log": _log,
    "np": np,
    "pi": np.pi,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "sd": lambda x: np.std(x, ddof=1),
}
