"""The functions that every formula can call, with R's arguments and R's values."""

import inspect
from collections.abc import Callable, Sequence
from functools import reduce, wraps
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import TreatmentContrasts

from pynpiv._errors import FormulaError
from pynpiv._formula import operators
from pynpiv._options import MAX_DEGREE

#: The name of a category's list of levels, if the first of them was asked for as the base.
BASED = "based"
MAX_DF = 2000


def with_base(values: Any, contrasts: Any = None, levels: Sequence[Any] | None = None) -> Any:
    """Mark values as categories. Treatment contrasts may name the base level."""
    categories = pd.Categorical(values)
    order = list(categories.categories)
    name = categories.categories.name
    if levels is not None:
        levels = list(np.asarray(levels, dtype=object))
        used = categories.remove_unused_categories().categories
        if unlisted := [level for level in used if level not in levels]:
            raise FormulaError(f"levels= leaves out {unlisted[0]!r}, which is in the data.")
        order = levels
        name = None
    if contrasts is not None and contrasts is not TreatmentContrasts:
        if not isinstance(contrasts, TreatmentContrasts):
            raise FormulaError("Categories take only contr.treatment(base) as their contrasts.")
        if contrasts.base is not TreatmentContrasts().base:
            base = next((level for level in order if level == contrasts.base), contrasts.base)
            order = [base, *(level for level in order if level is not base)]
            name = BASED
    named = pd.Index(order, name=name, tupleize_cols=False)
    is_ordered = categories.ordered or levels is not None
    return categories.set_categories(order, ordered=is_ordered).rename_categories(named)


def factor(x: Any, levels: Any = None, contrasts: Any = None) -> Any:
    if isinstance(levels, TreatmentContrasts):
        levels, contrasts = None, levels
    return with_base(x, contrasts, levels)


def relevel(x: Any, ref: Any) -> Any:
    if not isinstance(ref, str):
        raise TypeError("in R a number as ref is a position. Write C(x, contr.treatment(value))")
    return with_base(x, TreatmentContrasts(ref))


def _numeric(x: Any) -> Any:
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise FormulaError(
            "In R, as.numeric() of a factor gives its codes and not its values. For the values, "
            "write as.numeric(as.character(x)). For the codes, make them a column."
        )
    return pd.to_numeric(x) * 1.0


def _spelled(value: Any) -> str:
    return format(value, ".15g") if isinstance(value, float) else str(value)


def _log(x: Any, base: float | None = None) -> Any:
    x = operators.number(x)
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _of_numbers(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: function(operators.number(x))


def _joined(*values: Any) -> Any:
    parts = [np.ravel(np.asarray(value, dtype=object)) for value in values]
    return np.asarray(pd.Series(np.concatenate(parts or [np.empty(0)])).infer_objects())


def _numbers(values: Sequence[Any], na_rm: bool) -> Any:
    """NumPy's, since pandas would pass over what is undefined."""
    numbers = np.concatenate([np.ravel(np.asarray(operators.number(v), float)) for v in values])
    return numbers[~np.isnan(numbers)] if na_rm else numbers


def _of_all(function: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda x, *others, na_rm=False: function(_numbers((x, *others), na_rm))


def _of_one(function: Callable[[Any], Any]) -> Callable[..., Any]:
    def summary(x: Any, na_rm: bool = False) -> Any:
        if np.ndim(na_rm) or na_rm not in (0, 1):
            raise TypeError("too many arguments. To pool several, join them with c()")
        numbers = _numbers([x], na_rm)
        least = 1 if function in (np.mean, np.median) else 2
        return function(numbers) if len(numbers) >= least else np.float64("nan")

    return summary


def _mean(x: Any, trim: float = 0, na_rm: bool = False) -> Any:
    if np.ndim(trim) or not 0 <= trim < 0.5:
        raise TypeError("its second argument is trim, below 0.5. To pool several, use c()")
    numbers = _numbers([x], na_rm)
    if (cut := int(len(numbers) * trim)) and not np.isnan(numbers).any():
        numbers = np.sort(numbers)[cut:-cut]
    return _of_one(np.mean)(numbers)


def _parallel(keeping: np.ufunc, skipping: np.ufunc) -> Callable[..., Any]:
    return lambda x, *others, na_rm=False: reduce(skipping if na_rm else keeping, others, x)


def _stateful(name: str) -> Callable[..., Any]:
    """formulaic's transform, which learns from the rows where its argument is defined."""
    transform = TRANSFORMS[name]

    @wraps(transform)
    def guarded(x: Any, *args: Any, _state: dict[str, Any], **kwargs: Any) -> Any:
        if name == "bs" and "intercept" in kwargs:  # R's name for it
            kwargs["include_intercept"] = kwargs.pop("intercept")
        given = inspect.signature(transform).bind(x, *args, **kwargs).arguments
        x = given.pop(next(iter(given)))
        for option, limit in (("df", MAX_DF), ("degree", MAX_DEGREE)):
            if (value := given.get(option)) is not None:
                if not 0 <= value <= limit or value % 1:
                    raise FormulaError(f"The {option} of {name}() is a whole number up to {limit}.")
                given[option] = int(value)
        if given.get("knots") is not None:
            given["knots"] = np.sort(np.ravel(given["knots"])).tolist()
            if len(given["knots"]) > MAX_DF:
                raise FormulaError(f"{name}() takes at most {MAX_DF} knots.")
        known = np.isfinite(np.asarray(x, dtype=float))
        if known.ndim > 1 or known.all():
            return transform(x, **given, _state=_state)
        if not known.any():
            return x
        inner = as_matrix(transform(np.asarray(x)[known], **given, _state=_state))
        values = np.full((len(known), *inner.shape[1:]), np.nan)
        values[known] = inner
        return values

    return guarded


def as_matrix(value: Any) -> Any:
    """What one of formulaic's transforms gave, without its wrapping."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return np.column_stack([part for key, part in value.items() if key != "__kind__"])
    return value


_UNARY = (
    *("abs", "cos", "cosh", "exp", "expm1", "floor", "log10", "log1p", "log2", "sign", "sin"),
    *("sinh", "sqrt", "tan", "tanh"),
)
_RENAMED = {"asinh": np.arcsinh, "atan": np.arctan, "ceiling": np.ceil}

FUNCTIONS: dict[str, Any] = {
    **{name: _stateful(name) for name in ("bs", "cc", "center", "cr", "poly", "scale")},
    **{name: _of_numbers(getattr(np, name)) for name in _UNARY},
    **{name: _of_numbers(function) for name, function in _RENAMED.items()},
    **{name: _of_all(getattr(np, name)) for name in ("max", "min", "sum")},
    "C": with_base,
    "I": lambda x: x,
    "Treatment": TRANSFORMS["Treatment"],
    "as.character": lambda x: pd.Series(x).map(_spelled, na_action="ignore").astype(object),
    "as.factor": lambda x: factor(x),
    "as.numeric": _numeric,
    "c": _joined,
    "contr": TRANSFORMS["contr"],
    "factor": factor,
    "ifelse": operators.choice,
    "is.na": lambda x: pd.isna(x),
    "log": _log,
    "mean": _mean,
    "median": _of_one(np.median),
    "np": np,
    "pi": np.pi,
    "pmax": _parallel(np.maximum, np.fmax),
    "pmin": _parallel(np.minimum, np.fmin),
    "relevel": relevel,
    "round": lambda x, digits=0: np.round(x, round(digits)),
    "sd": _of_one(lambda x: np.std(x, ddof=1)),
    "var": _of_one(lambda x: np.var(x, ddof=1)),
}
#: What some names meant in version 1.0. A fit stored then reads new rows as it read its sample.
FIRST_RELEASE: dict[str, Any] = {
    **{name: getattr(np, name) for name in (*_UNARY, "max", "min", "sum", "round")},
    **_RENAMED,
    "as.factor": with_base,
    "as.numeric": lambda x: pd.to_numeric(x) * 1.0,
    "factor": with_base,
    "pmax": np.maximum,
    "pmin": np.minimum,
}
#: NumPy's logic takes NaN for true, so these stand in for it.
ELEMENTWISE: dict[Any, Any] = {
    np.where: operators.choice,
    np.select: operators.first_choice,
    np.logical_and: operators.both,
    np.logical_or: operators.either,
    np.logical_not: operators.negation,
}
