"""Average effects, contrasts, and the pieces for a user's own."""

import numpy as np
import pandas as pd
import pytest
from conftest import make_survey
from dense import assert_close
from linearmodels.iv import IV2SLS

from pynpiv import (
    DataError,
    NPIVError,
    average_derivative,
    compare,
    npiv,
    simulate,
    smoothing_spline_iv,
    vmm_iv,
)

FORMULA = "y ~ x + age + kids | w + age + kids"
GRID = pd.DataFrame({"x": np.linspace(1.1, 1.9, 9), "age": 0.5, "kids": 1}, index=list("abcdefghi"))


@pytest.mark.parametrize("estimator", [npiv, vmm_iv])
@pytest.mark.parametrize("options", [{}, {"weights": "weight", "cluster": "town"}])
def test_a_switch_has_the_wald_estimate(survey, estimator, options):
    data = survey.assign(d=(survey.x > 1.5) * 1, offer=(survey.w > 0.5) * 1)
    fit = estimator("y ~ d | offer", data, small_sample="none", **options)
    weights = data.weight if options else None
    errors = {"cov_type": "clustered", "clusters": data.town} if options else {}
    peer = IV2SLS.from_formula("y ~ 1 + [d ~ offer]", data, weights=weights).fit(**errors)
    expected = [peer.params["d"], peer.std_errors["d"], *peer.conf_int().loc["d"]]
    assert_close(fit.effects.loc["d"][:4], expected, 1e-6)
    assert fit.linear.tsls.estimate == pytest.approx(peer.params["d"], 1e-8)
    assert f"{peer.params['d']:.3f}" in str(fit.summary()).splitlines()[3]


def test_effects_are_the_means_of_the_curves_own_differences(survey):
    formula = "y ~ x + age + region | w + age + region"
    fit = npiv(formula, survey, weights="weight", basis="additive", deriv_index="age")
    assert list(fit.effects.index) == ["x", "age", "region[T.north]", "region[T.south]"]
    assert list(fit.effects.columns) == ["estimate", "se", "lower", "upper", "pvalue"]
    other = npiv(formula, survey, weights="weight", basis="additive")
    pd.testing.assert_frame_equal(fit.effects, other.effects, rtol=1e-9)
    assert fit.effects.se["age"] == fit.avg_deriv.se
    gaps = fit.predict(survey.assign(region="north")) - fit.predict(survey.assign(region="east"))
    assert fit.effects.estimate.iloc[2] == pytest.approx(np.average(gaps, weights=survey.weight))


@pytest.mark.parametrize("estimator", [npiv, average_derivative, vmm_iv])
def test_an_effects_error_is_its_spread_over_samples(estimator):
    def one(seed):
        data = make_survey(400, seed)
        data["y"] += 2 * data.kids * (data.age - 0.5)  # so the sample's make-up matters too
        return estimator(FORMULA, data, band="cck" if estimator is npiv else "plain").effects.loc[
            "kids"
        ]

    rows = pd.DataFrame([one(seed) for seed in range(40)])
    assert rows.estimate.mean() == pytest.approx(0.2, abs=0.025)
    assert rows.se.median() == pytest.approx(rows.estimate.std(), 0.3)


def test_a_weighted_or_higher_derivative_is_no_effect(survey):
    plain = npiv("y ~ x | w", survey)
    pd.testing.assert_frame_equal(npiv("y ~ x | w", survey, deriv_order=2).effects, plain.effects)
    fit = average_derivative("y ~ x | w", survey, weight_function=lambda X: 5.0)
    assert fit.effects.estimate["x"] == pytest.approx(fit.avg_deriv.estimate / 5, 0.02)
    assert "x (weighted)" in str(fit.summary())
    assert compare([fit]).to_frame().term.tolist() == ["Slope in x, weighted", "Slope in x"]


def test_a_level_without_a_counterpart_has_no_average(survey):
    data = survey.query("region != 'south' or kids == 0")
    fit = npiv("y ~ region + kids | region + kids", data)
    assert fit.effects.estimate.isna().tolist() == [False, True, True]
    assert "never occurs" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    ("estimator", "band"),
    [(npiv, "cck"), (npiv, "robust"), (average_derivative, "plain"), (vmm_iv, "plain")],
)
def test_basis_and_cov_give_the_curve_its_errors_and_a_contrast(survey, estimator, band):
    fit, base = estimator(FORMULA, survey, GRID, band=band), GRID.assign(kids=0)
    B = fit.basis(GRID)
    assert_close(B @ fit.beta, fit.h, 1e-10)
    assert_close(np.sqrt(np.diag(B @ fit.cov @ B.T)), fit.asy_se, 1e-7)
    gap, D = fit.contrast(GRID, base), B - fit.basis(base)
    assert_close(gap.estimate, fit.predict(GRID) - fit.predict(base), 1e-10)
    if band != "cck":  # whose contrasts are the bias-aware band's
        assert_close(gap.se, np.sqrt(np.diag(D @ fit.cov @ D.T)), 1e-7)
    assert gap.index.equals(GRID.index)
    assert (gap.upper - gap.estimate > 1.96 * gap.se).all()


@pytest.mark.parametrize("estimator", [npiv, average_derivative, smoothing_spline_iv, vmm_iv])
def test_one_base_row_serves_all_and_missing_rows_stay_missing(survey, estimator):
    fit, new = estimator("y ~ x | w", survey), {"x": [1.2, np.nan, 1.5, 1.8]}
    gap = fit.contrast(new, {"x": [1.5]})
    pd.testing.assert_frame_equal(gap, fit.contrast(new, {"x": [1.5] * 4}))
    assert gap.iloc[1].isna().all()
    assert np.isnan(fit.basis(new)[1]).all()
    assert_close(gap.iloc[2], np.zeros(4), 1e-12)
    assert gap.se[0] == pytest.approx(fit.functional(lambda h: h(1.2) - h(1.5)).se, 1e-5)
    truth = np.sin(2 * np.array([1.2, 1.8])) - np.sin(3)
    assert ((gap.lower[[0, 3]] < truth) & (truth < gap.upper[[0, 3]])).all()
    with pytest.raises(DataError, match="Give base one row"):
        fit.contrast(new, {"x": [1.5, 1.6]})


def test_one_contrast_of_a_given_sieve_has_the_normal_interval(survey):
    fit = npiv("y ~ x | w", survey, J_x_segments=1, boot_num=40_000)
    gap = fit.contrast({"x": [1.8]}, {"x": [1.2]}).iloc[0]
    assert (gap.upper - gap.estimate) / gap.se == pytest.approx(1.96, abs=0.03)


def test_a_contrast_is_drawn_as_it_is_tabulated(survey):
    fit, new, base = npiv(FORMULA, survey), GRID[::-1], GRID[::-1].assign(kids=0)
    ax = fit.plot("contrast", new=new, base=base)
    assert_close(
        ax.lines[0].get_xydata().T, [GRID.x, fit.contrast(new, base).estimate[::-1]], 1e-12
    )
    assert ax.get_legend().get_texts()[0].get_text() == "kids = 1 less kids = 0"
    with pytest.raises(NPIVError, match="give all of"):
        fit.plot(new=new, base=base)


@pytest.mark.parametrize("estimator", [npiv, average_derivative, smoothing_spline_iv, vmm_iv])
def test_bends_are_told_apart(estimator):
    def rejected(curve):
        data = simulate.sieve_design(8000, curve, strength=0.9).data
        fit = estimator("y ~ x | w", data)
        return [null for null in ("quadratic", "concave", "convex") if fit.test(null).reject]

    assert rejected(lambda x: 3 * x**2) == ["concave"]
    assert rejected(lambda x: -2 * x**4) == ["quadratic", "convex"]
    assert rejected(lambda x: np.sin(7 * x)) == ["quadratic", "concave", "convex"]


def test_a_plain_band_does_not_bias_the_test_of_a_bend():
    data = simulate.sieve_design(4000, lambda x: 8 * x**2).data
    fit, plain = (smoothing_spline_iv("y ~ x | w", data, band=b) for b in ("robust", "plain"))
    assert fit.test("quadratic").statistic == pytest.approx(plain.test("quadratic").statistic)


@pytest.mark.parametrize("null", ["constant", "linear", "quadratic", "increasing", "concave"])
def test_every_estimator_tests_the_same_reference(survey, null):
    fits = [npiv("y ~ x | w", survey, band=band) for band in ("cck", "robust", "bias-aware")]
    fits += [
        f("y ~ x | w", survey, band="plain")
        for f in (average_derivative, smoothing_spline_iv, vmm_iv)
    ]
    statistics = [fit.test(null).statistic for fit in fits]
    assert_close(statistics, [statistics[0]] * 6, 1e-9)


def test_npivs_contrasts_and_functionals_allow_for_bias(survey):
    default, aware = (npiv("y ~ x | w", survey, band=band) for band in ("cck", "bias-aware"))
    pd.testing.assert_frame_equal(*(fit.contrast(GRID, {"x": [1.5]}) for fit in (default, aware)))
    assert default.functional(lambda h: h.deriv(1.2)) == aware.functional(lambda h: h.deriv(1.2))
