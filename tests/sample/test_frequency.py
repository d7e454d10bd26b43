"""A table of counts gives the fit of the rows that it stands for."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from dense import assert_close
from scipy.special import expit

import pynpiv
from pynpiv import DataError, MissingDataWarning, compare, control_function, npiv

FORMULA = "y ~ x | z"
rng = np.random.default_rng(0)
z, v, e, c = rng.standard_normal((4, 300))
CELLS = pd.DataFrame({"y": z + 2 * v + e + c, "x": z + v, "z": z, "c": c, "d": z + v > 0})
CELLS = CELLS.assign(count=rng.integers(4, size=300), town=rng.integers(120, size=300))
CELLS["weight"] = rng.uniform(0.5, 2, 300)
ROWS = CELLS.loc[CELLS.index.repeat(CELLS["count"])]


@pytest.mark.filterwarnings("ignore::pynpiv.NPIVWarning")
@pytest.mark.parametrize(
    "name",
    [
        *("npiv", "control_function", "average_derivative", "smoothing_spline_iv", "vmm_iv"),
        *("marginal_treatment_effect", "tikhonov_iv", "series_iv"),
    ],
)
def test_every_estimator_fits_the_repeated_rows(name):
    formula = "y ~ d | z" if name == "marginal_treatment_effect" else FORMULA
    estimator = getattr(pynpiv, name)
    fit = estimator(formula, CELLS, frequency="count", controls="scale(c)")
    expected = estimator(formula, ROWS, controls="scale(c)")
    assert fit.nobs == CELLS["count"].sum()
    pd.testing.assert_frame_equal(fit.effects, expected.effects)
    pd.testing.assert_frame_equal(fit.to_frame(), expected.to_frame())


def test_a_moment_model_fits_the_repeated_rows():
    def residual(theta, data):
        return data.y - theta[0] - theta[1] * data.x

    fit = pynpiv.conditional_moments(residual, [0, 0], CELLS, ["z"], frequency="count")
    assert_close(
        fit.std_errors, pynpiv.conditional_moments(residual, [0, 0], ROWS, "z").std_errors, 1e-8
    )


def test_a_regression_has_the_errors_of_statsmodels_on_the_rows():
    fit = npiv("y ~ x | z", CELLS, frequency="count", small_sample="none")
    peer = sm.OLS(ROWS.y, sm.add_constant(ROWS.x)).fit(cov_type="HC0")
    assert_close([fit.linear.ols.estimate, fit.linear.ols.se], [peer.params.x, peer.bse.x], 1e-8)


def test_arguments_with_a_value_for_each_row_are_repeated_too():
    def fit_of(data, **options):
        outside = data.c.to_numpy()  # noqa: F841
        arrays = {"weights": data.weight, "cluster": data.town.to_numpy(), "subset": data.z > -2}
        return npiv(FORMULA, data, controls="outside", **arrays, **options).effects

    assert_close(fit_of(CELLS, frequency=CELLS["count"].tolist()), fit_of(ROWS), 1e-8)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.from_pandas, lambda d: dd.from_pandas(d, 3)])
def test_a_level_with_one_row_of_several_people_is_no_singleton(frame):
    fit = npiv(FORMULA, frame(CELLS), frequency="count", absorb="town")
    expected = npiv(FORMULA, ROWS, absorb="town")
    assert fit.nobs == expected.nobs
    assert_close(fit.effects, expected.effects, 1e-6)


def test_the_summary_and_tables_name_it_after_storing():
    fit = pickle.loads(pickle.dumps(npiv(FORMULA, CELLS, frequency="count")))
    for table in (fit.summary(), compare([fit])):
        assert "Frequency count" in " ".join(str(table).split())


def test_a_share_stands_for_successes_and_failures():
    rng = np.random.default_rng(0)
    z = rng.integers(3, size=20_000)
    v = rng.standard_normal(20_000)
    x = np.round(2 + 0.8 * z + v).clip(0, 6)
    rows = pd.DataFrame({"y": rng.random(20_000) < expit(0.3 * x + 0.4 * v - 1), "x": x, "z": z})
    cells = rows.groupby(["z", "x"]).y.agg(y="mean", trials="size").reset_index()
    fit = control_function(FORMULA, cells, family="binomial", frequency="trials")
    assert_close(fit.effects, control_function(FORMULA, rows, family="binomial").effects, 1e-6)
    with pytest.raises(DataError, match=r"no whole number of successes\. Compute the share"):
        control_function(FORMULA, cells.round(2), family="binomial", frequency="trials")
    with pytest.raises(DataError, match="takes none above 1"):
        control_function("trials ~ x | z", cells, family="binomial", frequency="trials")


def test_a_missing_frequency_drops_its_row():
    data = CELLS.assign(count=CELLS["count"].where(CELLS.index > 1))
    with pytest.warns(MissingDataWarning, match=r"2 rows with missing values \(count: 2\)"):
        assert npiv(FORMULA, data, frequency="count").nobs == data["count"].sum()


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (1.5, "must be a whole number"),
        (-1, "must be a whole number"),
        (np.inf, "must be a whole number"),
        (10**9, "the limit is 20,000,000"),
        (0, "too few rows"),
        ("two", "must be numeric"),
    ],
)
def test_a_frequency_that_is_no_count_is_refused(value, message):
    with pytest.raises(DataError, match=message):
        npiv(FORMULA, CELLS.assign(count=value), frequency="count")
