"""Controls, categories, weights, clusters and awkward data in `npiv`."""

import warnings

import numpy as np
import pandas as pd
import pytest
from dense import assert_close, uniform_splines
from linearmodels.iv import IV2SLS

from pynpiv import DataError, FormulaError, IdentificationError, NPIVError, NPIVWarning, npiv
from pynpiv._sample import build_sample


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("cluster", [None, "town"])
def test_given_segments_match_linearmodels(survey, weights, cluster):
    options = {"controls": "age + C(region)", "weights": weights, "cluster": cluster}
    fit = npiv("y ~ x | w", survey, J_x_segments=2, K_w_segments=5, small_sample="none", **options)
    w = survey.weight if weights else pd.Series(1.0, survey.index)
    controls = pd.concat(
        [survey.age, pd.get_dummies(survey.region, drop_first=True, dtype=float)], axis=1
    )
    controls -= np.average(controls, axis=0, weights=w)
    Psi, B = uniform_splines(survey.x, 3, 2), uniform_splines(survey.w, 4, 5)
    errors = (
        {"cov_type": "clustered", "clusters": survey.town} if cluster else {"cov_type": "robust"}
    )
    peer = IV2SLS(survey.y, controls, Psi, B, weights=w).fit(debiased=False, **errors)
    assert list(fit.params.index) == ["age", "C(region)[T.north]", "C(region)[T.south]"]
    assert_close(fit.params, peer.params[:3], 1e-6)
    assert_close(fit.std_errors, peer.std_errors[:3], 1e-6)
    assert_close(fit.conf_int(0.9), peer.conf_int(0.9)[:3], 1e-6)
    assert_close(fit.pvalues, peer.pvalues[:3], 1e-6)
    assert_close(fit.beta, peer.params[3:], 1e-6)
    assert_close(fit.asy_se**2, np.diag(Psi @ peer.cov.to_numpy()[3:, 3:] @ Psi.T), 1e-6)
    assert_close(fit.residuals, peer.resids, 1e-6)


def test_a_line_with_a_boolean_instrument_is_textbook_2sls(survey):
    data = survey.assign(offer=survey.w > 0.5)
    fit = npiv("y ~ x | offer", data, J_x_degree=1, J_x_segments=1)
    peer = IV2SLS.from_formula("y ~ 1 + [x ~ offer]", data.astype({"offer": float})).fit()
    assert fit.avg_deriv.estimate == pytest.approx(peer.params["x"], 1e-9)
    assert fit.avg_deriv.se == pytest.approx(peer.std_errors["x"], 1e-9)


def test_a_binary_treatment_gives_the_wald_estimate(survey):
    data = survey.assign(d=survey.x > 1.5, offer=survey.w > 0.5)
    fit = npiv("y ~ d | offer", data)
    gaps = data.groupby("offer")[["y", "d"]].mean().diff().iloc[1]
    assert fit.functional(lambda h: h(d=True) - h(d=False)).estimate == pytest.approx(
        gaps.y / gaps.d
    )
    assert (fit.deriv, fit.avg_deriv) == (None, None)
    assert "no derivative" in str(fit.summary(details=True))
    assert [label.get_text() for label in fit.plot().get_xticklabels()] == ["0", "1"]


@pytest.mark.parametrize("basis", ["tensor", "glp"])
def test_a_category_gives_each_group_its_own_curve(survey, basis):
    ends = {"X_min": 0.8, "X_max": 2.2, "W_min": 0, "W_max": 1, "J_x_segments": 1, "basis": basis}
    fit = npiv("y ~ region + x | w + region", survey, **ends)
    for name, group in survey.groupby("region"):
        assert_close(fit.h[survey.region == name], npiv("y ~ x | w", group, **ends).h, 1e-7)


def test_engel_curves_by_family_type(engel):
    fit = npiv("food ~ logexp + nkids | logwages + nkids", engel)
    assert fit.tuning.choice.J_x_segments_set == [1, 2]
    labels = [line.get_label() for line in fit.plot().lines]
    assert labels == ["nkids = 0", "nkids = 1"]
    with pytest.raises(NPIVError, match="'nkids', a category"):
        npiv("food ~ logexp + nkids | logwages + nkids", engel, deriv_index=2)


def test_a_combination_of_categories_that_never_occurs(survey):
    data = survey.query("not (region == 'east' and kids == 1)")
    fit = npiv("y ~ x + region + kids | w + region + kids", data, J_x_segments=1, K_w_segments=1)
    assert fit.tuning.J == 4 * 5
    with pytest.raises(DataError, match="region = east and kids = 1"):
        fit.predict({"x": [1.5], "region": ["east"], "kids": [1]})


def test_singleton_clusters_are_no_clusters(survey):
    clustered, plain = npiv("y ~ x | w", survey, cluster=survey.index), npiv("y ~ x | w", survey)
    assert_close(clustered.h_upper, plain.h_upper, 1e-6)


def test_copies_of_a_row_in_its_cluster_add_nothing(survey):
    tripled = npiv(
        "y ~ x | w",
        pd.concat([survey] * 3),
        cluster=np.tile(survey.index, 3),
        J_x_segments=2,
        compat="R",
    )
    single = npiv("y ~ x | w", survey, J_x_segments=2, compat="R")
    assert_close(tripled.h_upper[: len(survey)], single.h_upper, 1e-8)


@pytest.mark.parametrize(
    ("formula", "controls", "error", "words"),
    [
        ("y ~ x + z | w + z", "I(z^2)", DataError, "function of the regressors"),
        ("y ~ x | w", "x", FormulaError, "both a regressor and a control"),
        ("y ~ x | w", "x:age", FormulaError, "must be exogenous"),
        ("y ~ x | w", "w", IdentificationError, "neither regressors nor controls"),
        ("y ~ x | w", "C(z)", DataError, "too many for dummies"),
    ],
)
def test_controls_that_cannot_work(survey, formula, controls, error, words):
    with pytest.raises(error, match=words):
        npiv(formula, survey, controls=controls)


AWKWARD = {
    "heavy ties": lambda d: d.assign(x=d.x.round(1)),
    "a mass at the boundary": lambda d: d.assign(x=d.x.clip(lower=1.4)),
    "a mass in the instrument": lambda d: d.assign(w=d.w.clip(upper=0.6)),
    "an instrument with 30 values": lambda d: d.assign(w=(d.w * 30).astype(int)),
    "60 rows": lambda d: d[:60],
    "an outlier": lambda d: d.assign(x=d.x.where(d.index != 0, 6.0)),
    "an exact fit": lambda d: d,
}


@pytest.mark.parametrize("knots", ["uniform", "quantiles"])
@pytest.mark.parametrize("formula", ["y ~ x | w", "y ~ x | x"])
@pytest.mark.parametrize("band", ["cck", "robust"])
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_give_a_sensible_fit(survey, case, band, formula, knots):
    data = AWKWARD[case](survey)
    noise = 0.0 if case == "an exact fit" else 0.1 * (data.z - 0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NPIVWarning)
        fit = npiv(formula, data.assign(y=2 * data.x + noise), knots=knots, band=band)
    assert np.isfinite(fit.to_frame()).all(axis=None)
    assert np.median(np.abs(fit.h - 2 * data.x)) < 0.03
    assert abs(fit.avg_deriv.estimate - 2) < 3 * fit.avg_deriv.se + 1e-9 < 10
    assert 1.5 < fit.cv < 8
    assert ("is exact" in str(fit.summary())) == (case == "an exact fit")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.assign(x=d.x.where(d.index != 0, 1e6)), "outlier"),
        (lambda d: d.assign(w=d.w.where(d.index != 0, 1e6)), "outlier"),
        (lambda d: d.assign(x=np.digitize(d.x, [1.3, 1.6])), r"only 3 values. Write C\(x\)"),
        (lambda d: d.assign(w=np.digitize(d.w, [0.3, 0.6])), "only 3 values"),
    ],
)
def test_hopeless_data_give_the_cause(survey, change, words):
    with pytest.raises(IdentificationError, match=words):
        npiv("y ~ x | w", change(survey))


@pytest.mark.parametrize(
    ("controls", "same"),
    [
        ("bs(z, knots=0.5)", "bs(z, knots=[0.5])"),
        ("bs(z, knots=c(0.6, 0.3))", "bs(z, knots=[0.3, 0.6])"),
        ("bs(z, df=4, intercept=TRUE)", "bs(z, df=3)"),
        ("region + cr(z, df=4):region", "region * cr(z, df=4)"),
        ("cr(z, df=4):region", "region * cr(z, df=4)"),
        ("cr(z, df=4) + cr(z, df=4):region", "region * cr(z, df=4)"),
        ("age + cr(z, df=3):age", "cr(z, df=3):age"),
        ("cr(z, df=3):cr(age, df=3)", "cr(z, df=3) * cr(age, df=3)"),
    ],
)
def test_splines_among_the_controls_span_what_they_say(survey, controls, same):
    one, other = (
        build_sample("y ~ x | w", survey, controls=c).rows.controls for c in (controls, same)
    )
    assert one.shape == other.shape
    assert_close(one @ (one.T @ other) / len(one), other, 1e-8)
