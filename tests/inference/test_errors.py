"""Two-way clusters, HAC and the small-sample corrections, against peers and against refits."""

import re

import numpy as np
import pandas as pd
import pytest
from cases import Case, Design
from conftest import make_panel, make_survey
from dense import assert_close, tsls, uniform_splines
from linearmodels.iv import IV2SLS
from linearmodels.panel import PooledOLS
from scipy import stats
from scipy.linalg import fractional_matrix_power

from pynpiv import (
    DataError,
    FormulaError,
    NPIVError,
    NPIVWarning,
    average_derivative,
    conditional_moments,
    npiv,
    smoothing_spline_iv,
    vmm_iv,
)

ESTIMATORS = [npiv, average_derivative, smoothing_spline_iv, vmm_iv]
LINE = {"J_x_degree": 1, "J_x_segments": 1, "K_w_degree": 1, "K_w_segments": 1}
PANEL = make_panel()
CORRECTIONS = ["none", "auto", "stata", "jackknife"]


def line(theta, data):
    return data.y - theta[0] - theta[1] * data.x


def moments(data, **options):
    return conditional_moments(line, [0, 0], data, "w", kernel="linear", **options)


@pytest.mark.parametrize("lags", [0, 7])
@pytest.mark.parametrize("dated", [False, True])
def test_hac_is_newey_and_wests(survey, lags, dated):
    times = pd.date_range("2000", periods=600) if dated else np.arange(600) / 4
    data = survey.assign(t=times, y=survey.y + survey.z.rolling(9, 1).mean())
    errors = {"cov_type": "kernel", "kernel": "bartlett", "bandwidth": lags}
    peer = IV2SLS.from_formula("y ~ 1 + [x ~ w]", data).fit(**errors)
    first = IV2SLS.from_formula("x ~ 1 + w", data).fit(**errors)
    shuffled, options = data.sample(frac=1, random_state=0), {"hac": "t", "hac_lags": lags}
    fit = npiv("y ~ x | w", shuffled, **options, **LINE)
    assert fit.avg_deriv.se == pytest.approx(peer.std_errors["x"], 1e-9)
    assert fit.first_stage.F["x"] == pytest.approx(first.tstats["w"] ** 2, 1e-9)
    assert_close(moments(shuffled, **options).cov, peer.cov, 1e-6)


@pytest.mark.parametrize("persistence", [0.0, 0.9])
def test_the_default_lag_follows_the_persistence_with_critical_values_to_match(persistence):
    formula, data, options = Design(4000, "line", layout="series", size=persistence).draw(0)
    fit, plain = (npiv(formula, data, small_sample=k, **options, **LINE) for k in ("auto", "none"))
    lags = int(re.search(r"(\d+) lags", str(fit.summary()))[1])
    # For an autoregression, twice the mean lag of the autocorrelations is 2 r / (1 - r^2).
    best = np.sqrt(4000 * 2 * persistence / (1 - persistence**2))
    assert best / 2 < lags < (2 * best or 4000 / 100)
    given = npiv(formula, data, hac_lags=lags, **options, **LINE).avg_deriv
    assert plain.avg_deriv == given
    slope, blocks = fit.avg_deriv, 4000 / (lags + 1)
    assert slope.se == pytest.approx(given.se * blocks / (blocks - 1))
    assert slope.upper - slope.estimate == pytest.approx(stats.t.ppf(0.975, blocks) * slope.se)
    assert moments(data, **options).std_errors.iloc[1] == pytest.approx(slope.se, 0.05)


def test_series_that_wander_are_warned_of():
    formula, data, options = Design(200, "line", r2=0.9, layout="series", size=0.999).draw(0)
    with pytest.warns(NPIVWarning, match="200 periods count as about"):
        npiv(formula, data, **options, **LINE)


def test_hac_in_a_panel_is_driscoll_and_kraays():
    data = PANEL.assign(unit=PANEL.groupby("day").cumcount()).set_index(["unit", "day"])
    peer = PooledOLS.from_formula("y ~ 1 + x", data).fit(
        cov_type="kernel", bandwidth=3, debiased=False
    )
    fit = npiv("y ~ x | x", PANEL, hac="day", hac_lags=3, small_sample="none", **LINE)
    assert fit.avg_deriv.se == pytest.approx(peer.std_errors["x"], 1e-9)


@pytest.mark.parametrize("ways", [["worker", "firm"], ["day", "worker"]])
def test_two_ways_are_those_of_linearmodels(ways):
    errors = {"cov_type": "clustered", "clusters": PANEL[ways]}
    peer = IV2SLS.from_formula("y ~ 1 + [x ~ w]", PANEL, weights=PANEL.weight).fit(**errors)
    options = {"cluster": ways, "weights": "weight", "small_sample": "none"}
    fit = npiv("y ~ x | w", PANEL, **options, **LINE)
    assert fit.avg_deriv.se == pytest.approx(peer.std_errors["x"], 1e-9)
    assert fit.deriv_asy_se[0] == pytest.approx(peer.std_errors["x"], 1e-9)
    assert_close(moments(PANEL, **options).cov, peer.cov, 1e-6)


@pytest.mark.parametrize("cluster", [None, "town"])
def test_the_jackknife_is_refitting_without_each_unit(cluster):
    data = make_survey(150)
    unit, root = data.town if cluster else data.index, np.sqrt(data[["weight"]].to_numpy())
    age = data[["age"]].to_numpy() - np.average(data.age, weights=data.weight)
    Psi, B = (root * np.hstack([uniform_splines(data[k], 2, 2), age]) for k in "xw")
    y = root[:, 0] * data.y.to_numpy()
    refits = [tsls(y[unit != g], Psi[unit != g], B[unit != g])[0] for g in np.unique(unit)]
    steps = np.array(refits) - tsls(y, Psi, B)[0]
    V, sizes = steps.T @ steps, {"J_x_degree": 2, "J_x_segments": 2, "K_w_degree": 2}
    options = {"controls": "age", "weights": "weight", "cluster": cluster, "K_w_segments": 2}
    fit = npiv("y ~ x | w", data, small_sample="jackknife", **options, **sizes)
    psi = uniform_splines(data.x, 2, 2)
    assert_close(fit.asy_se**2, np.diag(psi @ V[:4, :4] @ psi.T), 1e-8)
    margin = stats.t.ppf(0.975, len(refits) - 1) * np.sqrt(V[4, 4])
    assert fit.conf_int().upper["age"] - fit.params["age"] == pytest.approx(margin, 1e-8)


@pytest.mark.parametrize("cluster", [None, "town"])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_default_is_cr2_with_the_hat_matrix_of_the_second_stage(cluster, is_weighted):
    data = make_survey(150).assign(
        weight=lambda d: d.weight**is_weighted * (1 + d.town % 5) ** (3 * is_weighted)
    )
    unit, root = data.town if cluster else data.index, np.sqrt(data[["weight"]].to_numpy())
    age = data[["age"]].to_numpy() - np.average(data.age, weights=data.weight)
    Psi = root * np.hstack([uniform_splines(data.x, 2, 2), age])
    B, y = root * np.hstack([uniform_splines(data.w, 2, 4), age]), root[:, 0] * data.y.to_numpy()
    F = B @ np.linalg.lstsq(B, Psi, rcond=None)[0]
    S = np.linalg.pinv(F)
    u, H, V = y - Psi @ S @ y, F @ S, 0
    for own in (np.flatnonzero(unit == g) for g in np.unique(unit)):
        rest = np.eye(len(own)) - H[np.ix_(own, own)]
        score = S[:, own] @ fractional_matrix_power(rest, -0.5).real @ u[own]
        V = V + np.outer(score, score)
    sizes = {"J_x_degree": 2, "J_x_segments": 2, "K_w_degree": 2, "K_w_segments": 4}
    fit = npiv("y ~ x | w", data, controls="age", weights="weight", cluster=cluster, **sizes)
    assert_close(fit.cov, V[:4, :4], 1e-8)
    assert fit.std_errors["age"] ** 2 == pytest.approx(V[4, 4], 1e-8)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("cluster", [None, "pair"])
def test_very_unequal_weights_make_a_large_sample_small(survey, estimator, cluster):
    data = survey.assign(pair=survey.index // 2, people=np.exp(8 * survey.z))
    totals = data.groupby(cluster or data.index).people.sum()
    effective = totals.sum() ** 2 / (totals**2).sum()
    fit, plain = (
        estimator("y ~ x | w", data, weights="people", cluster=cluster, small_sample=kind).avg_deriv
        for kind in ("auto", "none")
    )
    assert fit.upper - fit.estimate > stats.t.ppf(0.975, effective) * fit.se
    assert fit.se > plain.se


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_no_correction_changes_the_first_stage_or_the_estimate(estimator):
    for seed in range(3):
        formula, data, _ = Case(n=150, instruments=2, r2=0.6).draw(seed)
        plain, *others = (estimator(formula, data, small_sample=kind) for kind in CORRECTIONS)
        for fit in others:
            np.testing.assert_array_equal(fit.h, plain.h)
            assert fit.avg_deriv.estimate == plain.avg_deriv.estimate


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("one", "other"),
    [
        (["worker", "firm"], ["firm", "worker"]),
        ("team", ["worker", "team"]),
        ("team", "team + copy"),
    ],
)
def test_the_order_of_clusters_is_irrelevant_and_nested_ones_are_the_coarser(estimator, one, other):
    data = PANEL.assign(team=PANEL.worker // 3, copy=PANEL.worker // 3)
    a, b = (estimator("y ~ x | w + age", data, cluster=ways) for ways in (one, other))
    assert a.avg_deriv == b.avg_deriv
    assert a.linear.tsls == b.linear.tsls
    assert a.first_stage == b.first_stage


@pytest.mark.parametrize("absorb", ["worker", "worker + year"])
def test_the_jackknife_with_absorbed_effects_is_refitting_too(absorb):
    def fit(data, **options):
        return npiv("y ~ x | w", data, absorb=absorb, boot_num=2, **options, **LINE).avg_deriv

    data = PANEL.query("worker < 32")
    whole = fit(data, cluster="worker", small_sample="jackknife")
    refits = np.array(
        [fit(data[data.worker != g], small_sample="none").estimate for g in range(32)]
    )
    assert whole.se == pytest.approx(np.linalg.norm(refits - whole.estimate), 1e-7)


@pytest.mark.parametrize("cluster", [None, "town"])
def test_the_jackknife_of_a_model_with_two_components(cluster):
    def both(theta, data):
        return np.column_stack([line(theta, data), data.age - theta[2] - theta[3] * data.x])

    def fit(data, **options):
        return conditional_moments(both, np.zeros(4), data, "w", kernel="linear", **options)

    data = make_survey(70)
    unit = data.town if cluster else data.index
    whole = fit(data, cluster=cluster and unit, small_sample="jackknife")
    refits = [fit(data[unit != g], small_sample="none").params for g in np.unique(unit)]
    assert_close(whole.std_errors, np.linalg.norm(refits - whole.params.to_numpy(), axis=0), 1e-5)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_correction_widens_everything_and_moves_no_curve(survey, estimator):
    options = {"controls": "age", "cluster": "town"}
    plain, stata, fit = (
        estimator("y ~ x | w", survey, small_sample=kind, **options)
        for kind in ("none", "stata", "auto")
    )
    for wider in (stata, fit):
        np.testing.assert_array_equal(wider.h, plain.h)
        assert wider.avg_deriv.se > plain.avg_deriv.se
        assert np.median(wider.asy_se / plain.asy_se) > 1
        assert wider.cv > plain.cv
        assert wider.first_stage.F["x"] < plain.first_stage.F["x"]
    for item in (stata.avg_deriv, stata.functional(lambda h: h(1.5) - 0.5)):
        assert item.upper - item.estimate == pytest.approx(stats.t.ppf(0.975, 39) * item.se)
        assert item.pvalue == pytest.approx(2 * stats.t.sf(abs(item.estimate) / item.se, 39))
    for item in (fit.avg_deriv, fit.functional(lambda h: h(1.5) - 0.5)):
        critical = (item.upper - item.estimate) / item.se
        assert stats.t.ppf(0.975, 39) < critical < stats.t.ppf(0.975, 15)
    assert "CR2, with t(" in str(fit.summary())


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_many_independent_rows_get_no_correction(survey, estimator):
    fit, plain = (estimator("y ~ x | w", survey, small_sample=kind) for kind in ("auto", "none"))
    assert fit.avg_deriv == plain.avg_deriv
    np.testing.assert_array_equal(fit.h_upper, plain.h_upper)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_special_cases_of_hac_and_two_ways_are_one_way(estimator):
    data = PANEL.assign(row=PANEL.index)
    one, *others = (
        estimator("y ~ x | w", data, small_sample="none", **options)
        for options in ({"cluster": "day"}, {"hac": "day", "hac_lags": 0}, {"cluster": "day + row"})
    )
    for fit in others:
        assert fit.avg_deriv.se == pytest.approx(one.avg_deriv.se, 1e-8)
        assert_close(fit.asy_se, one.asy_se, 1e-6)


def test_effects_that_no_cluster_contains_cost_their_degrees_of_freedom():
    fit, plain = (
        npiv("y ~ x | w", PANEL, absorb="worker", small_sample=kind) for kind in ("auto", "none")
    )
    assert_close(fit.asy_se, plain.asy_se * np.sqrt(fit.nobs / (fit.nobs - 89)), 1e-9)


@pytest.mark.parametrize("estimator", [*ESTIMATORS, lambda _, data, **o: moments(data, **o)])
@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"hac": "region"}, DataError, "times that have an order"),
        ({"hac": "day", "cluster": "firm"}, NPIVError, "not both"),
        ({"hac": "dya"}, FormulaError, "Did you mean 'day'"),
        ({"hac_lags": 2}, NPIVError, "needs hac"),
        ({"hac": "day", "hac_lags": 60}, DataError, "less than the 60 periods"),
        ({"hac": "day", "hac_lags": -1}, NPIVError, "hac_lags must be"),
        ({"cluster": ["worker", "firm", "day"]}, NPIVError, "one or two columns"),
        ({"cluster": ["worker", "frim"]}, FormulaError, "Did you mean 'firm'"),
        ({"small_sample": "HC3"}, NPIVError, "small_sample must be"),
    ],
)
def test_bad_options_name_their_cause(estimator, options, error, words):
    with pytest.raises(error, match=words):
        estimator("y ~ x | w", PANEL, **options)


@pytest.mark.parametrize("errors", [{"hac": "day"}, {"cluster": ["worker", "firm"]}])
def test_draws_by_unit_need_independent_units(errors):
    with pytest.raises(NPIVError, match="hac, spatial and two-way"):
        npiv("y ~ x | w", PANEL, compat="R", **errors)
    with pytest.raises(NPIVError, match="hac, spatial and two-way"):
        average_derivative("y ~ x | w", PANEL, inference="bootstrap", **errors)
