"""The linear fits and the tests of the specification, against linearmodels and known truths."""

import math
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyfixest
import pytest
from cases import CASES, Case
from conftest import make_panel
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS
from scipy.stats import chi2

from pynpiv import NPIVError, average_derivative, npiv, smoothing_spline_iv, vmm_iv

ESTIMATORS = [npiv, average_derivative, smoothing_spline_iv, vmm_iv]

pytestmark = pytest.mark.filterwarnings(
    "ignore::pynpiv.WeakInstrumentWarning", "ignore::DeprecationWarning"
)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_with_absorbed_effects_the_lines_are_pyfixests(estimator):
    data = make_panel().assign(w2=lambda d: d.w**2)
    options = {"absorb": "worker + year", "cluster": "firm", "weights": "weight"}
    fit = estimator("y ~ x | w + w2", data, controls="age", small_sample="stata", **options)
    formulas = "y ~ x + age | worker + year", "y ~ age | worker + year | x ~ w + w2"
    for ours, formula in zip((fit.linear.ols, fit.linear.tsls), formulas, strict=True):
        peer = pyfixest.feols(formula, data, {"CRV1": "firm"}, weights="weight", fixef_tol=1e-12)
        expected = [peer.coef()["x"], peer.se()["x"], *peer.confint().loc["x"]]
        assert_close([ours.estimate, ours.se, ours.lower, ours.upper], expected, 1e-6)


def test_the_lines_follow_deriv_index_and_draw_through_the_data(survey):
    fit = npiv("y ~ x + age + kids | w + age + kids", survey, deriv_index="age")
    peer = IV2SLS.from_formula("y ~ 1 + age + kids + [x ~ w]", survey).fit()
    assert fit.linear.tsls.estimate == pytest.approx(peer.params["age"], 1e-8)
    assert fit.linear.anderson_rubin is None
    line = next(item for item in fit.plot(linear=True).lines if "2SLS" in item.get_label())
    age, drawn = line.get_xydata().T
    b = peer.params
    assert_close(drawn, b["Intercept"] + b["age"] * age + b["x"] * survey.x.median(), 1e-8)
    assert npiv("y ~ x | x", survey).linear is None


def statistic(data, names, slope, cluster):
    errors = {"cov_type": "clustered", "clusters": data[cluster]} if cluster else {}
    peer = IV2SLS(data.y - slope * data.x, data[[*names, "c1"]].assign(one=1), None, None)
    peer = peer.fit(**errors)
    return peer.params[names] @ np.linalg.solve(peer.cov.loc[names, names], peer.params[names])


@given(st.integers(0, 999), st.sampled_from([1, 3]), st.sampled_from([0, 0.01, 0.3]), st.booleans())
def test_the_anderson_rubin_set_inverts_the_reduced_form(seed, count, r2, clustered):
    case = Case(n=400, instruments=count, r2=r2, controls=1, clusters=40 * clustered, curve="line")
    formula, data, options = case.draw(seed)
    found = npiv(formula, data, small_sample="none", boot_num=2, **options).linear.anderson_rubin
    names, limit = [f"w{j + 1}" for j in range(count)], chi2.isf(0.05, count)
    for end in filter(math.isfinite, np.ravel(found)):
        assert statistic(data, names, end, options.get("cluster")) == pytest.approx(limit, 1e-5)
    for slope in (-1e6, -3, 0, 1, 1.5, 4):
        inside = any(low <= slope <= high for low, high in found)
        assert inside == (statistic(data, names, slope, options.get("cluster")) <= limit)


def test_the_summary_shows_the_set_only_for_a_modest_first_stage():
    for name, shown in (("plain", False), ("modest-F", True), ("irrelevant", True)):
        formula, data, options = CASES[name].draw(0)
        assert (
            "Anderson-Rubin" in str(npiv(formula, data, **options).summary(details=True))
        ) == shown


def rate(null, case, count=40, direct=0.0):
    rejected = 0
    for seed in range(count):
        formula, data, options = case.draw(seed)
        data["y"] += direct * data.w2
        rejected += npiv(formula, data, boot_num=2, **options).test(null).reject
    return rejected


def test_a_curve_is_taken_for_neither_endogeneity_nor_bad_instruments():
    curved = {"instruments": 3, "marginal": "skewed", "curve": "wave", "r2": 0.5}
    assert rate("exogenous", Case(endogeneity=0, **curved)) <= 5
    assert rate("valid_instruments", Case(**curved)) <= 5
    assert rate("exogenous", Case(**curved), 10) == 10
    assert rate("valid_instruments", Case(**curved), 10, direct=0.3) == 10


def test_with_a_switch_exogeneity_is_the_control_function_test(survey):
    data = survey.assign(d=survey.x > 1.5, offer=survey.w > 0.5).astype(
        {"d": float, "offer": float}
    )
    test = npiv("y ~ d | offer", data, controls="age").test("exogenous")
    peer = IV2SLS.from_formula("y ~ 1 + d + age + offer", data).fit(debiased=True)
    assert (test.df, test.null) == (1, "exogenous")
    assert test.statistic == pytest.approx(peer.tstats["offer"] ** 2, 1e-6)


def test_with_a_switch_the_instruments_are_tested_as_by_sargan():
    formula, data, _ = Case(n=20_000, instruments=4, curve="line").draw(0)
    data = data.assign(x=(data.x > 0) * 1.0, y=data.y - data.x + 0.03 * data.w3)
    test = npiv(formula, data).test("valid_instruments")
    peer = IV2SLS.from_formula("y ~ 1 + [x ~ w1 + w2 + w3 + w4]", data).fit().sargan
    assert test.df == peer.df == 3
    assert test.statistic == pytest.approx(peer.stat, 0.1)


def test_what_cannot_be_tested_says_why(survey):
    with pytest.raises(NPIVError, match="nothing to test: it takes more instruments"):
        npiv("y ~ x | w", survey).test("valid_instruments")
    with pytest.raises(NPIVError, match=r"regression.*nothing to test"):
        npiv("y ~ x | x", survey).test("exogenous")
    formula, data, _ = CASES["judges"].draw(0)
    fit = npiv(formula, data, cluster="judge")
    assert fit.linear.anderson_rubin is None
    with pytest.raises(NPIVError, match="50 clusters are too few"):
        fit.test("valid_instruments")


def test_the_first_stage_plot_is_of_residuals(survey):
    fit = npiv("y ~ x | w", survey, controls="age", weights="weight")
    ax, weights = fit.plot("first_stage"), survey.weight
    peer = IV2SLS.from_formula("x ~ 1 + age + w", survey, weights=weights).fit()
    dots, line = (item.get_xydata() for item in ax.lines)
    assert (len(dots), ax.get_xlabel(), ax.get_ylabel()) == (20, "w", "x")
    slope, intercept = np.polyfit(*line.T, 1)
    assert slope == pytest.approx(peer.params["w"], 1e-8)
    means = [np.average(survey[name], weights=weights) for name in "wx"]
    assert intercept + slope * means[0] == pytest.approx(means[1], 1e-8)

    data = survey.assign(d=survey.x > 1.5, offer=survey.w > 0.5)
    dots = npiv("y ~ d | offer", data).plot("first_stage").lines[0].get_xydata()
    assert_close(dots.T, [[0, 1], data.groupby("offer").d.mean()], 1e-10)
    assert "Index" in npiv("y ~ x | w + z", survey).plot("first_stage").get_xlabel()
    with pytest.raises(NPIVError, match="no first stage"):
        npiv("y ~ x + kids | w + kids", survey).plot("first_stage", along="kids")


def everything(fit):
    grid = pd.DataFrame({"x": [-1.0, 0.0, 1.0], "region": "b"})
    tests = [fit.test(null).statistic for null in ("exogenous", "valid_instruments")]
    parts = [fit.effects, fit.contrast(grid, grid.assign(region="a")), fit.cov, fit.basis(grid)]
    parts += [fit.linear.anderson_rubin, fit.linear.tsls.se, tests]
    return [np.ravel(part) for part in (*parts, fit.plot("first_stage").lines[0].get_xydata())]


def test_dask_and_a_pickle_give_the_same_answers(monkeypatch):
    monkeypatch.setattr("pynpiv._sample.partitions.PREVIEW_ROWS", 150)
    data, formula = make_panel(200), "y ~ x + region | w + I(w^2) + weight + region"
    options = {"absorb": "firm", "cluster": "firm", "weights": "weight", "controls": "age"}
    fit, lazy = (npiv(formula, d, **options) for d in (data, dd.from_pandas(data, 3)))
    stored = pickle.loads(pickle.dumps(npiv(formula, data, **options)))
    for other in (pickle.loads(pickle.dumps(lazy)), stored):
        for found, expected in zip(everything(other), everything(fit), strict=True):
            assert_close(found, expected, 1e-6)
