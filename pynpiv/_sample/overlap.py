"""Refuses a control that changes when a regressor does, as its square or a product with it does.

An effect of a regressor holds the controls fixed, so it would leave that part out. Such a control
is found from its term, or from its values if it has been made a column of its own.
"""

from collections.abc import Collection, Iterator

import numpy as np
from scipy.interpolate import BSpline

from pynpiv._errors import DataError
from pynpiv._formula.expression import Expression
from pynpiv._formula.model import Model
from pynpiv._sample.validated import Sample
from pynpiv._sample.variables import Variable
from pynpiv._typing import Array

#: A control is a function of the regressors if a spline or a product leaves this share of what
#: lines leave of it. That allows for a column that was rounded when it was saved.
LEFT = 1e-3
SEGMENTS = 16
#: A share of a control's variance below this is rounding error, even in single precision.
ROUNDING = 1e-11
#: Values are checked on about so many rows. Products are looked for among so many columns.
ROWS, MOST_COLUMNS = 2000, 200


def require_apart(sample: Sample, model: Model, lagged: Collection[Expression]) -> None:
    """`lagged` are the terms in which a row depends on others. Those can be held fixed."""
    if not sample.control_names:
        return
    refusal = next(_by_term(sample, model, lagged), None) or next(_by_values(sample), None)
    if refusal is None:
        return
    control, regressor = refusal
    raise DataError(
        f"The control {control!r} is a function of the regressors, so the effect of {regressor!r} "
        "would leave that part out. Leave the control out, since h can bend. If it is a product "
        'with another variable, list that one on both sides of the "|".' + sample.as_controls
    )


def _by_term(
    sample: Sample, model: Model, lagged: Collection[Expression]
) -> Iterator[tuple[str, str]]:
    for regressor, variable in zip(model.regressors, sample.regressors, strict=True):
        for term in model.controls:
            factors = [factor for factor in term if factor not in lagged]
            shares_a_column = any(regressor.columns[0] in factor.columns for factor in factors)
            is_whole = regressor not in lagged and _is_its_column(regressor, variable)
            if regressor in term or (shares_a_column and is_whole):
                yield ":".join(factor.label for factor in term), variable.name


def _is_its_column(regressor: Expression, variable: Variable) -> bool:
    """Whether a regressor is one column on some scale, and not a coarser version of it.

    Age may well be a control beside the regressor `I(age >= 65)`.
    """
    if len(set(regressor.columns)) > 1:
        return False
    is_marked = regressor.code == "_o0(_c0)" and regressor.objects[0] in ("C", "factor")
    return regressor.is_column or is_marked or variable.distinct is None


def _by_values(sample: Sample) -> Iterator[tuple[str, str]]:
    rows = sample.subsample.thinned(max(len(sample.subsample) // ROWS, 1))
    controls = _standardised(rows.controls @ np.linalg.inv(sample.control_whitener))
    regressor_columns = [
        _columns_of(item, x) for item, x in zip(sample.regressors, rows.X.T, strict=True)
    ]
    for j, item in enumerate(sample.regressors):
        is_found = np.zeros(controls.shape[1], bool)
        if not item.is_category:
            is_found |= _are_functions(controls, rows.X[:, j])
        partners = np.hstack([controls, *regressor_columns[:j], *regressor_columns[j + 1 :]])
        if partners.shape[1] * regressor_columns[j].shape[1] <= MOST_COLUMNS:
            for column in regressor_columns[j].T:
                is_found |= _are_products(controls, column, partners)
        for k in np.flatnonzero(is_found):
            yield sample.control_names[k], item.name


def _are_functions(controls: Array, x: Array) -> Array:
    """Whether each control is a smooth function of x, other than a line."""
    distinct = np.unique(x)
    if len(distinct) < 3:
        return np.zeros(controls.shape[1], bool)
    # Far fewer functions than values, or whatever is constant within a state would be one of x.
    segments = int(np.clip(len(distinct) // 8, 1, SEGMENTS))
    breaks = np.quantile(distinct, np.linspace(0, 1, segments + 1))
    splines = BSpline.design_matrix(x, np.pad(breaks, 3, "edge"), 3).toarray()
    return _are_explained(controls, x[:, None], splines)


def _are_products(controls: Array, x: Array, partners: Array) -> Array:
    """Whether each control is x times one of the partners, up to terms in each alone."""
    is_found = np.zeros(controls.shape[1], bool)
    for partner in partners.T:
        lines = np.column_stack([x, partner])
        is_found |= _are_explained(controls, lines, np.column_stack([lines, x * partner]))
    return is_found


def _are_explained(controls: Array, lines: Array, richer: Array) -> Array:
    """Whether the richer regressors explain nearly all that the lines leave of each control."""
    by_lines = _left(controls, lines)
    return (by_lines > ROUNDING) & (_left(controls, richer) < LEFT * by_lines)


def _columns_of(item: Variable, x: Array) -> Array:
    """A number itself, or an indicator for each of a category's levels."""
    return _standardised(x[:, None] == np.unique(x) if item.is_category else x[:, None])


def _left(controls: Array, regressors: Array) -> Array:
    """The variance that a regression with a constant leaves of each standardised control."""
    axes, sizes, _ = np.linalg.svd(regressors - regressors.mean(axis=0), full_matrices=False)
    explained = axes[:, sizes > 1e-9 * sizes[0]].T @ controls
    return (np.sum(controls**2, axis=0) - np.sum(explained**2, axis=0)) / len(controls)


def _standardised(columns: Array) -> Array:
    """With mean zero and unit variance, or all zero if they are constant in these rows."""
    centred = columns - columns.mean(axis=0)
    scale = centred.std(axis=0)
    return centred / np.where(scale > 1e-9 * np.abs(columns * 1.0).max(axis=0), scale, np.inf)
