"""2SLS with a slope for each level of a category, to stand beside the curves' own averages."""

from functools import partial

import numpy as np

from pynpiv._call import warn
from pynpiv._errors import WeakInstrumentWarning
from pynpiv._inference.covariance import variances_of
from pynpiv._instruments.choice import WEAK_F
from pynpiv._instruments.linear import LinearModel
from pynpiv._instruments.plain import Plain
from pynpiv._sample import Rows, Sample, Variable, categorical
from pynpiv._typing import Array

#: There is no such fit if the instruments times the levels are more.
MOST_PRODUCTS = 1000


def slopes_by_level(sample: Sample, regressor: int) -> dict[str, Array]:
    """For each exogenous category, by name, a row for each level.

    It has the regressor's slope there, its error, and the instruments' strength there.
    """
    groups = [
        j
        for j in categorical(sample.regressors)
        if j != regressor
        and j in dict(sample.exogenous)
        and sample.instrument_columns * sample.regressors[j].ncolumns <= MOST_PRODUCTS
    ]
    tables = sample.together(*(partial(_slopes, sample, regressor, j) for j in groups))
    return {sample.regressors[j].name: table for j, table in zip(groups, tables, strict=True)}


def _slopes(sample: Sample, regressor: int, group: int) -> Array:
    """The regressor and the instruments are multiplied by the dummies. The controls are not."""
    plain = Plain.of(sample)
    y, constant, X, W = plain.positions
    count = sample.regressors[group].ncolumns + 1
    is_slope = plain.on_X.column == regressor
    factors = np.append(X[is_slope], W)
    width = plain.size + len(factors) * count
    model = LinearModel.of(sample, partial(_columns, plain, factors, group, count), width)
    products = np.arange(plain.size, width)
    of_regressor, of_instruments = np.split(products, [is_slope.sum() * count])
    regressors = model.pick(of_regressor, constant, X[~is_slope])
    instruments = model.pick(constant, of_instruments)
    coefficients, _, scores = model.fit(model.pick(y)[:, 0], regressors, instruments)
    in_units = np.eye(count) * sample.y_scale / plain.on_X.scale[is_slope][0]
    errors = np.sqrt(variances_of(sample, scores.along(in_units)))
    table = np.column_stack([in_units @ coefficients[:count], errors])
    # Where the instruments do not move the regressor, the fit does not follow the true slope.
    response = scores.S[:count, :width] @ model.gram @ regressors[:, :count] * sample.nobs
    table[np.abs(np.diag(response) - 1) > 1e-6] = np.nan
    by_level = of_instruments.reshape(len(W), count).T
    is_excluded = ~np.isin(plain.on_W.column, [j for _, j in sample.exogenous])
    given = np.append(constant, by_level[:, ~is_excluded])
    codes = sample.subsample.X[:, group].astype(np.intp)
    sizes = np.bincount(codes, minlength=count) * sample.nobs / len(codes)
    strengths = [
        _concentration(model, of_regressor[[k]], by_level[k, is_excluded], given, sizes[k])
        for k in range(count)
    ]
    return np.column_stack([table, strengths])


def _concentration(model: LinearModel, x: Array, Z: Array, given: Array, nrows: float) -> float:
    """The first stage's classical Wald statistic, less what further instruments add by chance."""
    instruments = model.beyond(Z, given)
    r2 = np.sum((instruments.T @ model.gram @ model.beyond(x, given)) ** 2)
    return float(nrows * r2 / max(1 - r2, 1e-12) - max(instruments.shape[1] - 1, 0))


def warn_of_weak_levels(item: Variable, table: Array) -> None:
    """`table` is the category's from `slopes_by_level`. Earlier releases stored no strength."""
    is_weak = np.isnan(table[:, 0]) | (table[:, 2:] < WEAK_F).any(axis=1)
    if levels := [item.spelled(code) for code in np.flatnonzero(is_weak).tolist()]:
        where = ", or where ".join(levels[:5]) + ", or in further levels" * (len(levels) > 5)
        warn(
            f"The instruments hardly move the regressor where {where}: their F there is below "
            f"{WEAK_F:g}. Each level has its own curve, so such a level's effect leans toward OLS, "
            "and its interval can be too narrow. For one curve that all levels share, make "
            f"{item.name!r} a control.",
            WeakInstrumentWarning,
        )


def _columns(plain: Plain, factors: Array, group: int, count: int, rows: Rows) -> Array:
    values = plain(rows)
    dummies = rows.X[:, [group]] == np.arange(count)
    return np.hstack([values, *(values[:, [k]] * dummies for k in factors)])
