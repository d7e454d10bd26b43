"""The table of `effects_by`, and what to type if the variable cannot have one."""

from typing import Any

import numpy as np
import pandas as pd

from pynpiv._errors import NPIVError, stored_early
from pynpiv._formula.tokens import split, tokenize
from pynpiv._instruments.interacted import warn_of_weak_levels
from pynpiv._results.curves.fit import Fit
from pynpiv._results.tables.coefficients import term_of
from pynpiv._sample import Sample, Variable, categorical

COLUMNS = ["estimate", "se", "lower", "upper", "difference", "difference_se"]


def effects_by(sample: Sample, fit: Fit, name: Any) -> pd.DataFrame:
    item = _category(sample, name)
    tables = fit.answers.by_level.get()
    if tables is None:
        raise stored_early("effects_by")
    if item.name not in tables:
        raise NPIVError(
            f"The leading effect is that of {item.name!r} itself. Name another categorical "
            "regressor, within whose levels to average it."
        )
    levels = pd.Index(item.levels, name=item.name, tupleize_cols=False)
    table = pd.DataFrame(np.array(tables[item.name]), levels, COLUMNS)
    lines = fit.lines._slopes_by_level if fit.lines else {}
    if item.name in lines:
        table["tsls"], table["tsls_se"] = np.array(lines[item.name]).T[:2]
        warn_of_weak_levels(item, lines[item.name])
    return table


def _category(sample: Sample, name: Any) -> Variable:
    categories = [sample.regressors[j].name for j in categorical(sample.regressors)]
    choices = f"Those of this fit are {categories}." if categories else "This fit has none."
    if not isinstance(name, str):
        raise NPIVError(f"effects_by() takes the name of a categorical regressor. {choices}")
    name = name.strip("`")
    spellings = name, f"C({name})", f"factor({name})"
    quoted = name if name.isidentifier() or name.endswith(")") else f"`{name}`"
    for item in sample.regressors:
        if item.name in spellings and item.is_category:
            return item
        if item.name == name:
            raise NPIVError(
                f"{name!r} is a number in this fit, so it has no levels. To make each of its "
                f"values one, write C({quoted}) in the formula."
            )
    controls = {term_of(column) for column in sample.control_names}
    if controls & set(spellings) or name in sample.effect_names:
        role = "a control" if controls & set(spellings) else "absorbed"
        is_number = name in sample.control_names
        formula = _with_regressor(sample.formula, f"C({quoted})" if is_number else quoted)
        raise NPIVError(
            f"{name!r} is {role}, so it shifts the curve and cannot change an effect. For a curve "
            f'in each of its levels, make it a regressor in place of that: "{formula}".'
        )
    raise NPIVError(f"{name!r} is not a categorical regressor. {choices}")


def _with_regressor(formula: str, term: str) -> str:
    """The formula with one more exogenous regressor."""
    parts = [
        "".join(t.gap + t.text for t in part).strip() for part in split(tokenize(formula), "|")
    ]
    parts[0] += f" + {term}"
    if len(parts) == 2:  # with three parts, the first has the exogenous regressors
        parts[1] += f" + {term}"
    return " | ".join(parts)
