"""Lags, Stata's labels, panel keys in the index, and the habits of other packages."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from conftest import make_panel, make_survey
from dense import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st

from pynpiv import (
    DataError,
    FormulaError,
    MissingDataWarning,
    NPIVError,
    average_derivative,
    conditional_moments,
    control_function,
    npiv,
    smoothing_spline_iv,
    vmm_iv,
)

ESTIMATORS = [npiv, average_derivative, smoothing_spline_iv, vmm_iv, control_function]
LINE = {"J_x_degree": 1, "J_x_segments": 1, "K_w_degree": 1, "K_w_segments": 1}
PANEL = make_panel()
WHOLE = {
    "age.shift(1)": lambda d: d.age.shift(1),
    "age.shift(-2)": lambda d: d.age.shift(-2),
    "age.diff()": lambda d: d.age.diff(),
    "age.cumsum()": lambda d: d.age.cumsum(),
    "I(age.diff() > 0)": lambda d: (d.age.diff() > 0).where(d.age.diff().notna()).astype(float),
    "age.groupby(firm).shift()": lambda d: d.groupby("firm").age.shift(),
    "age.groupby(firm).rolling(2).mean()": lambda d: (d.age + d.groupby("firm").age.shift()) / 2,
}


@pytest.mark.filterwarnings("ignore::pynpiv.MissingDataWarning")
@pytest.mark.parametrize("term", WHOLE)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_a_term_sees_the_column_as_it_is_held(term, seed):
    rng = np.random.default_rng(seed)
    data = PANEL.set_axis(rng.permutation(len(PANEL)))
    data[["y", "age"]] = data[["y", "age"]].mask(rng.random((len(data), 2)) < 0.1)
    fit, expected = (
        npiv("y ~ x | w", data.assign(made=WHOLE[term]), controls=own, subset="year != 2", **LINE)
        for own in (f"I({term})", "made")
    )
    assert fit.to_frame().index.equals(expected.to_frame().index)
    assert_close(fit.params, expected.params, 1e-9)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame])
def test_a_lag_does_not_jump_over_a_gap(estimator, container):
    data = make_survey(300)[["y", "x", "w"]]
    data["z"] = data.w.shift(-1).mask(data.index % 5 == 0)
    with pytest.warns(MissingDataWarning, match=r"61 rows.*z.shift\(1\): 61"):
        fit = estimator("y ~ x | z.shift(1)", container(data.to_dict("list")))
    expected = estimator("y ~ x | w", data[data.z.shift().notna()])
    assert_close(fit.h, expected.h, 1e-9)


def test_a_lag_is_refused_by_name_where_it_cannot_be_had():
    with pytest.raises(FormulaError, match=r"'w.shift\(1\)' needs the whole column"):
        npiv("y ~ x | w.shift(1)", dd.from_pandas(PANEL, 2))
    with pytest.raises(DataError, match="1 row with missing values"):
        npiv("y ~ x | w.shift(1)", PANEL, na_action="raise")


@pytest.fixture(params=["pandas", "pyreadstat", "pyreadstat, as objects"])
def stata(request, tmp_path):
    """What reads a file in which only the top code has a label, with the labels or without."""
    path, labels = tmp_path / "school.dta", {"educ": {18: "18 or more"}}
    data = make_survey()[["y", "x", "w"]].assign(educ=lambda d: (10 * d.x).round().clip(upper=18))
    data = data.astype({"educ": "int8"})
    if request.param == "pandas":
        data.to_stata(path, write_index=False, value_labels=labels)
        return lambda labelled: pd.read_stata(path, convert_categoricals=labelled)
    pyreadstat.write_dta(data, path, variable_value_labels=labels)
    options = {"formats_as_category": request.param == "pyreadstat"}
    return lambda labelled: pyreadstat.read_dta(path, apply_value_formats=labelled, **options)[0]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_number_with_a_labelled_value_is_named_with_a_remedy(stata, estimator):
    labelled = stata(True)
    for formula, controls in (
        ("y ~ educ | w", None),
        ("y ~ log(educ) | w", None),
        ("y ~ x | educ", None),
        ("educ ~ x | w", None),
        ("y ~ x | w", "educ"),
    ):
        with pytest.raises(DataError, match=r"'educ'.*'18 or more'.*convert_categoricals=False"):
            estimator(formula, labelled, controls=controls)


def test_those_remedies_work(stata):
    assert npiv("y ~ educ | w", stata(False)).steps.end.max() == 18
    dummies = npiv("y ~ w | w", stata(True), controls="C(educ)")
    assert_close(dummies.h, npiv("y ~ w | w", stata(False), controls="C(educ)").h, 1e-9)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_keys_in_the_index_work_as_columns(estimator):
    keyed = PANEL.set_index(["worker", "year", "weight", "x"])
    before = keyed.copy()
    options = {"absorb": "worker", "controls": "year", "cluster": "worker", "weights": "weight"}
    fit, expected = (estimator("y ~ x | w", d, d[:5], **options) for d in (keyed, PANEL))
    assert_close(fit.to_frame(), expected.to_frame(), 1e-12)
    assert fit.to_frame().index.equals(keyed.index[:5])
    pd.testing.assert_frame_equal(keyed, before)


def test_they_do_on_dask_in_lags_and_in_moment_models_too():
    expected = npiv("y ~ x | w", PANEL, hac="day", **LINE).avg_deriv.se
    lazy = dd.from_pandas(PANEL.set_index("day"), 2)
    assert npiv("y ~ x | w", lazy, hac="day", **LINE).avg_deriv.se == pytest.approx(expected)
    keyed = PANEL.set_index(["worker", "year"])
    for lag in ("age.groupby(worker).shift()", "age.groupby(level='worker').shift()"):
        with pytest.warns(MissingDataWarning, match="90 rows"):
            assert npiv("y ~ x | w", keyed, controls=lag, **LINE).nobs == len(PANEL) - 90
    one, other = (
        conditional_moments(lambda t, d: d.y - t[0] * d.x, [0], data, "w", cluster="worker")
        for data in (keyed, PANEL)
    )
    assert_close(one.cov, other.cov, 1e-9)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("text", ["{}", "{} + worker"])
def test_clusters_may_be_cells(lazy, text):
    data = PANEL.assign(cell=PANEL.firm * 10 + PANEL.year)
    fit = npiv(
        "y ~ x | w", dd.from_pandas(data, 3) if lazy else data, cluster=text.format("firm:year")
    )
    assert fit.avg_deriv.se == pytest.approx(
        npiv("y ~ x | w", data, cluster=text.format("cell")).avg_deriv.se
    )
    assert "firm:year" in str(fit.summary())


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("absorb", ["state", "year + state:region"])
def test_a_misspelt_label_is_not_dropped_as_a_singleton(lazy, absorb):
    data = PANEL.assign(state="State " + (PANEL.worker // 3).astype(str))
    data.loc[0, "state"] = " state 0"
    with pytest.raises(DataError, match="'state' has both"):
        npiv("y ~ x | w", dd.from_pandas(data, 2) if lazy else data, absorb=absorb)


@pytest.mark.parametrize("estimator", [npiv, smoothing_spline_iv])
@pytest.mark.parametrize(("count", "nrows"), [(2, 60), (5, 300)])
def test_many_exogenous_regressors_are_shown_the_call_with_controls(estimator, count, nrows):
    names = ["log(a)", "`b c`", "d", "e", "f"][:count]
    more = np.random.default_rng(0).random((5, nrows))
    data = make_survey(nrows).assign(**dict(zip(["a", "b c", *"def"], more, strict=True)))
    with pytest.raises(NPIVError, match="controls=") as caught:
        estimator(f"y ~ {' + '.join(names)} | x | w", data)
    formula, controls = re.search('write "(.*)", controls="(.*)"', str(caught.value)).groups()
    assert (formula, controls) == ("y ~ x | w", " + ".join(names))
    assert len(estimator(formula, data, controls=controls).params) == count
