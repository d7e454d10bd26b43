"""The first stage's figures, against linearmodels and dense formulas."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from cases import CASES, Case
from dense import assert_close
from linearmodels.iv import IV2SLS

from pynpiv import (
    IdentificationError,
    NPIVError,
    WeakInstrumentWarning,
    average_derivative,
    npiv,
    series_iv,
    smoothing_spline_iv,
    tikhonov_iv,
    vmm_iv,
)

ESTIMATORS = [npiv, average_derivative, smoothing_spline_iv, vmm_iv]


def wald(peer, names):
    return peer.params[names] @ np.linalg.solve(peer.cov.loc[names, names], peer.params[names])


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("cluster", [None, "town"])
def test_f_and_the_lines_are_those_of_linearmodels(survey, estimator, weights, cluster):
    options = {"controls": "age", "weights": weights, "cluster": cluster}
    fit = estimator("y ~ x | w + z + region", survey, small_sample="none", **options)
    errors = {"cov_type": "clustered", "clusters": survey.town} if cluster else {}

    def peer(formula):
        data = survey.join(pd.get_dummies(survey.region, dtype=float))
        model = IV2SLS.from_formula(
            formula.replace("region", "north + south"), data, weights=weights and survey.weight
        )
        return model.fit(**errors)

    first, tsls = peer("x ~ 1 + age + w + z + region"), peer("y ~ 1 + age + [x ~ w + z + region]")
    names = ["w", "z", "north", "south"]
    assert fit.first_stage.F["x"] == pytest.approx(wald(first, names) / 4, 1e-8)
    share = 1 - first.resid_ss / peer("x ~ 1 + age").resid_ss
    assert fit.first_stage.partial_r2["x"] == pytest.approx(share, 1e-8)
    for ours, theirs in zip(
        (fit.linear.ols, fit.linear.tsls), (peer("y ~ 1 + age + x"), tsls), strict=True
    ):
        assert_close([ours.estimate, ours.se], [theirs.params["x"], theirs.std_errors["x"]], 1e-8)


def test_several_regressors_get_sanderson_and_windmeijers_f():
    formula, data, _ = CASES["two-endogenous"].draw(0)
    first, names = npiv(formula, data).first_stage, ["w1", "w2", "w3", "w4"]
    assert list(first.F.index) == list(first.index_F.index) == ["x", "x2"]
    for own, other in (("x", "x2"), ("x2", "x")):
        rest = IV2SLS(data[own], np.ones(len(data)), data[other], data[names]).fit().resids
        peer = IV2SLS(rest, data[names].assign(one=1), None, None).fit()
        assert first.F[own] == pytest.approx(wald(peer, names) / 3, 1e-8)


def test_regressors_that_the_instruments_cannot_tell_apart_are_weak():
    _, data, _ = Case(instruments=3).draw(0)
    data["x2"] = data.x + np.random.default_rng(1).normal(size=len(data))
    with pytest.warns(WeakInstrumentWarning):
        assert vmm_iv("y ~ x + x2 | w1 + w2 + w3", data).first_stage.F.max() < 10


def test_the_index_of_one_linear_instrument_is_that_instrument():
    formula, data, _ = Case().draw(0)
    first = npiv(formula, data).first_stage
    assert first.index_F["x"] == pytest.approx(first.F["x"], 1e-6)


def test_the_index_sees_a_first_stage_that_a_line_misses():
    formula, data, _ = CASES["curved-first-stage"].draw(0)
    first = npiv(formula, data).first_stage
    assert first.F["x"] < 5 < 100 < first.index_F["x"]


def test_an_exogenous_regressor_lends_the_index_no_strength():
    w, z, v = np.random.default_rng(0).normal(size=(3, 2000))
    data = {"y": z + v, "x": z + z**2 + v, "w": w, "z": z}
    with pytest.warns(WeakInstrumentWarning):
        assert average_derivative("y ~ x + z | w + z", data).first_stage.index_F["x"] < 10


def test_the_order_of_the_rows_does_not_bring_overfitting_back():
    formula, data, _ = Case(2000, instruments="judges", levels=200, r2=0.0).draw(0)
    with pytest.warns(WeakInstrumentWarning):
        assert npiv(formula, data.sort_values(["judge", "x"])).first_stage.index_F["x"] < 10


def test_judges_may_be_the_clusters():
    formula, data, _ = CASES["judges"].draw(0)
    plain = npiv(formula, data)
    with pytest.warns(WeakInstrumentWarning, match="Cluster instead"):
        clustered = npiv(formula, data, cluster="judge")
    assert clustered.avg_deriv.estimate == pytest.approx(plain.avg_deriv.estimate)
    pd.testing.assert_series_equal(clustered.first_stage.F, plain.first_stage.F)
    assert "ignore the clusters" in " ".join(str(clustered.summary()).split())


@pytest.mark.parametrize("key", ["judges", "slopes-by-group", "two-endogenous", "clusters"])
def test_dask_gives_the_index_of_the_same_rows_in_memory(key, monkeypatch):
    monkeypatch.setattr("pynpiv._sample.partitions.PREVIEW_ROWS", 400)
    formula, data, options = CASES[key].draw(0)
    data["c"] = np.sin(data.index.to_numpy())
    options |= {"controls": "c", "first_stage": "index", "subset": "c < 0.9", "newdata": data[:9]}
    lazy, expected = (npiv(formula, d, **options) for d in (dd.from_pandas(data, 3), data))
    assert_close(lazy.h_upper, expected.h_upper, 1e-6)
    assert_close(lazy.first_stage.index_F, expected.first_stage.index_F, 1e-8)


def test_an_interaction_is_its_columns():
    _, data, _ = CASES["slopes-by-group"].draw(0)
    data["half"] = np.where(data.index % 2, "odd", "even")
    for term in ("w:C(group)", "w + w:group", "group:half:w", "w + group:half"):
        first = npiv(f"y ~ x | {term}", data).first_stage
        columns = formulaic_columns(term, data)
        peer = IV2SLS(data.x, columns.assign(one=1), None, None).fit()
        assert first.F["x"] == pytest.approx(wald(peer, list(columns)) / columns.shape[1], 1e-7)
    with pytest.raises(NPIVError, match=r"w \+ g in place"):
        npiv("y ~ x | w:group", data, first_stage="basis")


def formulaic_columns(term, data):
    from formulaic import model_matrix

    return pd.DataFrame(model_matrix(term, data)).drop(columns="Intercept")


def test_an_instrument_that_moves_the_spread_gets_an_index_of_its_own():
    w1, w2, v, e = np.random.default_rng(0).normal(size=(4, 5000))
    x = 0.7 * w1 + np.exp(0.5 * np.tanh(w2)) * v
    data = {"y": x**2 + 0.5 * v + e, "x": x, "w1": w1, "w2": w2}
    both, one = (
        average_derivative(f"y ~ x | {w}", data, first_stage="index") for w in ("w1 + w2", "w1")
    )
    assert both.tuning.K == one.tuning.K + 1
    assert abs(both.avg_deriv.estimate - 2 * x.mean()) < 3 * both.avg_deriv.se


@pytest.mark.parametrize("estimator", [*ESTIMATORS, tikhonov_iv, series_iv])
def test_the_choice_is_reported_and_the_users_instruments_are_kept(survey, estimator):
    formula, data, _ = CASES["eight-instruments"].draw(0)
    many, one = estimator(formula, data), estimator("y ~ x | w", survey)
    assert (many.first_stage.method, one.first_stage.method) == ("index", "basis")
    assert "cross-fitted index" in str(many.summary(details=True))
    assert many.W.shape == (2000, 8)
    assert repr(pickle.loads(pickle.dumps(many)).first_stage) == repr(many.first_stage)
    assert estimator("y ~ x | x", survey).first_stage is None
    np.testing.assert_array_equal(estimator("y ~ x | w", survey, first_stage="basis").h, one.h)
    assert estimator("y ~ x | w", survey, first_stage="index").first_stage.method == "index"


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        *((estimator, {"first_stage": "basis"}) for estimator in ESTIMATORS),
        (npiv, {"compat": "R"}),
        (npiv, {"J_x_segments": 1, "K_w_segments": 1}),
    ],
)
def test_many_instruments_that_are_kept_warn(estimator, options):
    formula, data, _ = CASES["judges"].draw(0)
    with pytest.warns(WeakInstrumentWarning, match=r'OLS.*first_stage="index"'):
        assert estimator(formula, data, **options).first_stage.method == "basis"


def test_a_single_candidate_is_a_line_in_the_summary(survey):
    with pytest.warns(WeakInstrumentWarning, match="takes only 4 values"):
        fit = npiv("y ~ x | w", survey.assign(x=np.digitize(survey.x, [1.25, 1.5, 1.75])))
    assert fit.tuning.choice.J_x_segments_set == [1]
    assert "nothing was compared" in " ".join(str(fit.summary(details=True)).split())


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_what_cannot_work_is_refused(survey, estimator):
    with pytest.raises(NPIVError, match="first_stage must be"):
        estimator("y ~ x | w", survey, first_stage="lasso")
    with pytest.raises(IdentificationError, match="beyond the exogenous regressors"):
        estimator("y ~ x | w", survey, controls="I(2 * w)")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_summary_explains_a_gap_from_2sls(estimator):
    w, v, e = np.random.default_rng(0).normal(size=(3, 3000))
    x = np.exp(0.6 * w + 0.2 * v)
    data = pd.DataFrame({"y": 3 * np.log(x) + 0.3 * (v + e), "x": x, "w": w, "c": e**2})
    fit = estimator("y ~ x | w", data, controls="c")
    assert "differs from that of 2SLS, and h is not a line" in " ".join(
        str(fit.summary(details=True)).split()
    )
    assert "that of 2SLS" not in " ".join(
        str(estimator("I(x + c) ~ x | w", data).summary(details=True)).split()
    )


def test_r_has_no_index(survey):
    with pytest.raises(NPIVError, match="keeps R's instruments"):
        npiv("y ~ x | w", survey, compat="R", first_stage="index")
