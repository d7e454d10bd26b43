"""The short summary, and what its last entry says to report."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pynpiv
from pynpiv import bounds, control_function, marginal_treatment_effect, npiv
from pynpiv._results.verdict import Warned, flaw_of_a_figure

pytestmark = pytest.mark.filterwarnings("ignore::pynpiv.NPIVWarning")
FORMULA = "y ~ x | w"


def sample(h=lambda x: x, strength=0.8, n=3000, seed=0):
    w, z, c, v, e = np.random.default_rng(seed).standard_normal((5, n))
    x = strength * w + 0.6 * v
    return pd.DataFrame({"y": h(x) + 0.5 * (v + e), "x": x, "w": w, "z": z, "c": c, "v": v})


def parabola(x):
    return x + 0.4 * x**2


def said(fit, **options):
    return " ".join(fit.summary(**options).as_text().split())


def verdict(fit):
    text = fit.summary().as_text()
    assert text.endswith("=" * 78)
    found = " ".join(text.rpartition("\nReport ")[2].split()[:-1])
    assert found in said(fit, details=True)
    return found


@pytest.mark.parametrize(
    "estimator",
    [npiv, control_function, pynpiv.average_derivative, pynpiv.vmm_iv, pynpiv.series_iv, bounds],
    ids=lambda estimator: estimator.__name__,
)
def test_the_summary_is_short_has_one_f_and_ends_in_a_verdict(estimator):
    fit = estimator(FORMULA, sample(n=800), controls="c")
    summary = fit.summary()
    assert len(summary.as_text().splitlines()) <= 25
    assert summary.as_text().split().count("F") == 1
    assert verdict(fit)[:20] in summary.as_html()
    assert "Report" in summary.as_latex()
    assert "index F" in said(fit, details=True)


@pytest.mark.parametrize("estimator", [npiv, control_function])
def test_a_line_gets_2sls_and_a_clear_bend_gets_the_curve(estimator):
    of_a_line = verdict(estimator(FORMULA, sample()))
    assert of_a_line.startswith("2SLS. A line is not rejected.")
    assert "agrees with 2SLS. Run bounds()" in of_a_line
    # In one sample of twenty, the test of a true assumption rejects and withholds the curve.
    verdicts = [verdict(estimator(FORMULA, sample(parabola, seed=seed))) for seed in range(6)]
    assert sum(text.startswith("The curve, since") for text in verdicts) >= 4


@pytest.mark.parametrize("estimator", [npiv, control_function, bounds])
def test_weak_instruments_get_the_anderson_rubin_set_and_no_second_f(estimator):
    fit = estimator(FORMULA, sample(strength=0.02))
    assert verdict(fit).startswith("The Anderson-Rubin set.")
    assert "for x, if h is linear" in said(fit)
    assert "F of their index" not in said(fit)
    assert "F of their index" in said(fit, details=True)


def test_no_shape_is_called_strong_if_the_instruments_are_weak():
    rng = np.random.default_rng(0)
    fits = (
        npiv("y ~ x | C(g)", sample(n=1000).assign(g=rng.integers(9, size=1000))) for _ in "abc"
    )
    assert max(fit.first_stage.shape_F.max() for fit in fits) < 10


def test_many_judges_do_not_get_2sls():
    data = sample().assign(judge=np.arange(3000) % 100)
    data = data.assign(x=data.judge / 60 + data.v, y=data.judge / 60 + 2 * data.v + data.c)
    assert 'first_stage="index", since 2SLS leans' in verdict(npiv("y ~ x | C(judge)", data))
    line = npiv("y ~ x | C(judge)", data, J_x_degree=1, J_x_segments=1, first_stage="index")
    assert verdict(line).startswith("The first row")
    assert line.avg_deriv.lower < 1 < line.avg_deriv.upper < line.linear.tsls.upper


def test_instruments_that_disagree_are_named_in_the_verdict_and_beside_the_set():
    data = sample().assign(x=lambda d: d.x + 0.5 * d.z)
    fit = npiv("y ~ x | w + z", data)
    assert verdict(fit).startswith("That the instruments disagree")
    assert "empty: the instruments agree on no straight line" in said(fit)


def test_a_rejected_control_function_does_not_get_its_curve():
    data = sample(n=6000).assign(y=lambda d: d.x + np.where(d.w > 0.3, 0.9, -0.2) * d.v + d.c / 2)
    assert "reject the control function's assumption" in verdict(control_function(FORMULA, data))


def test_a_bend_that_a_curved_control_may_cause_does_not_get_the_curve():
    data = sample().assign(c=lambda d: d.c + d.w, y=lambda d: d.y + 0.3 * d.c**2)
    fit = npiv(FORMULA, data, controls="c")
    assert "the fault in the note can cause that" in verdict(fit)
    assert "not linear in the control 'c'" in said(fit)


def test_a_band_that_is_narrow_at_the_median_but_explodes_is_not_worth_a_figure():
    margins = np.r_[np.full(90, 0.1), np.geomspace(0.1, 1e15, 10)]
    rising = np.linspace(0, 3, 100)
    assert "wider than" in flaw_of_a_figure([(rising - margins, rising + margins)], 1.0)
    assert "flat line" in flaw_of_a_figure([(rising / 100 - 0.1, rising / 100 + 0.1)], 1.0)
    assert flaw_of_a_figure([(rising - 0.1, rising + 0.1)], 1.0) is None
    fit = npiv(FORMULA, sample(parabola), {"x": np.linspace(-2, 9, 50)})
    assert fit.test("linear").reject
    assert "not worth a figure" in verdict(fit)


def test_a_bend_in_another_regressor_does_not_make_a_flat_curve_worth_a_figure():
    fit = npiv("y ~ x + c | w + c", sample().assign(y=lambda d: d.c**2 + 0.3 * (d.v + d.z)))
    assert fit.test("linear").reject
    assert "a flat line fits inside its band" in verdict(fit)


def test_an_undetermined_average_is_not_said_to_agree_with_2sls():
    fit = pynpiv.vmm_iv(FORMULA, sample().assign(w=lambda d: np.digitize(d.w, [-0.5, 0.5])))
    assert "The data do not determine the average derivative" in said(fit, details=True)
    assert "do not determine an average that allows for bends. Run bounds()" in verdict(fit)


def test_a_discontinuity_gets_2sls_and_no_pointer_to_marginal_effects():
    data = sample().assign(d=lambda d: 2 * (d.c > 0) + d.v > 1)
    fit = npiv("y ~ d | I(c > 0)", data, controls="c")
    assert verdict(fit).startswith("2SLS, as the effect at the threshold.")
    assert "marginal_treatment_effect" not in said(fit, details=True)
    assert "marginal_treatment_effect" in verdict(npiv("y ~ d | I(c > 0)", data))


def test_a_gap_from_2sls_is_not_put_down_to_bends_if_the_curve_is_straight():
    data = sample(n=6000).assign(x=lambda d: 0.15 * d.w + 0.5 * d.w**2 + d.v)
    data["y"] = data.x + data.c + data.v + 0.12 * data.w  # only the instrument's line is invalid
    fit = control_function(FORMULA, data)
    assert "bends do not explain their gap" in said(fit, details=True)


def test_a_fit_with_its_own_estimand_reports_that():
    assert "first row" in verdict(pynpiv.average_derivative(FORMULA, sample(n=500)))
    assert "quantile curve" in verdict(pynpiv.vmm_iv(FORMULA, sample(n=500), quantile=0.5))
    assert "association" in verdict(npiv("y ~ c | c", sample(n=500)))


@pytest.mark.parametrize(("fall", "start"), [(0, "2SLS, as the effect"), (4, "The curve and")])
def test_a_treatment_gets_its_curve_only_if_the_effect_varies(fall, start):
    rng = np.random.default_rng(0)
    u, cost = rng.random((2, 10_000))
    treated = u < 0.95 - 0.9 * cost
    data = {"y": treated * (2 - fall * u) + rng.normal(size=10_000), "d": treated, "cost": cost}
    assert verdict(marginal_treatment_effect("y ~ d | cost", data)).startswith(start)


def test_a_far_wider_interval_than_statas_says_how_to_get_that():
    data = sample().assign(g=np.arange(3000) % 40, w=lambda d: 1.0 * (d.g < 3))
    data["x"] += 3 * data.w
    default, stata = (
        control_function(FORMULA, data, cluster="g", small_sample=kind)
        for kind in ("auto", "stata")
    )
    ratio = np.divide(*(fit.linear.tsls.upper - fit.linear.tsls.lower for fit in (default, stata)))
    assert f'{ratio:.1f} times as wide as Stata\'s. small_sample="stata"' in said(default)
    assert "as wide as Stata's" not in said(stata) + said(npiv(FORMULA, sample()))


def judges(data):
    judge = np.arange(len(data)) % 100
    return data.assign(x=judge / 60 + data.v, y=judge / 60 + 2 * data.v, w=pd.Categorical(judge))


def hump(data):
    u = (data.v.rank() / len(data)).to_numpy()
    treated = u < (data.w.rank() / len(data)).to_numpy()
    return data.assign(x=treated, y=treated * 30 * u * (1 - u) + data.c)


@pytest.mark.parametrize(
    ("warning", "estimator", "change", "options"),
    [
        (Warned.WEAK_FOR_AN_OUTLIER, bounds, lambda d: d.assign(x=d.x.mask(d.index == 0, 1e9)), {}),
        (Warned.TOO_MANY, npiv, judges, {"first_stage": "basis"}),
        (
            Warned.RUNNING_VARIABLE,
            npiv,
            lambda d: d.assign(w=d.c.clip(0), x=d.c.clip(0) + d.v),
            {"controls": "c"},
        ),
        (Warned.BOUNDED_OUTCOME, control_function, lambda d: d.assign(y=d.y > 0), {}),
        (Warned.INVALID_SELECTION, marginal_treatment_effect, hump, {"shape": "linear"}),
        (Warned.REJECTED_SHAPE, bounds, lambda d: d, {"monotone": "decreasing"}),
    ],
    ids=lambda item: getattr(item, "name", ""),
)
def test_a_warning_keeps_the_words_that_verdicts_know_it_by(warning, estimator, change, options):
    """The other tests here provoke the rest."""
    fit = estimator(FORMULA, change(sample()), **options)
    assert warning.among([said(fit, details=True)])


def test_dropped_rows_are_counted_once():
    text = said(npiv(FORMULA, sample().assign(y=lambda d: d.y.where(d.index > 4))))
    assert "(5 dropped for missing values)" in text
    assert "Dropped" not in text


def test_a_binary_outcome_with_absorbed_effects_keeps_the_linear_model():
    data = sample().assign(y=lambda d: d.y > 0, g=np.arange(3000) % 300)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        control_function(FORMULA, data, absorb="g")
    assert not any("family" in str(item.message) for item in caught)
    assert "family=" not in said(npiv(FORMULA, data, absorb="g"), details=True)


@pytest.mark.parametrize("ratio", [False, True])
def test_a_band_that_explodes_leaves_the_axis_readable(ratio):
    points = {"x": np.r_[np.linspace(-2, 2, 70), np.linspace(2.5, 7, 10)]}
    data = sample(n=600).assign(y=lambda d: np.random.default_rng(0).poisson(np.exp(-d.x / 3)))
    fit = control_function(FORMULA, data, points, family="poisson")
    assert fit.h_upper.max() > 20 * np.ptp(fit.h)
    ax = Figure().subplots()
    if ratio:
        fit.link.plot("contrast", ax=ax, new=points, base={"x": [0]}, ratio=True)
    else:
        fit.plot(ax=ax)
    ax.figure.draw_without_rendering()
    heights = (ax.transData - ax.transAxes).transform(ax.lines[0].get_xydata())[:, 1]
    assert 0 < heights.min() < heights.max() - 0.1 < 0.9
    assert "The band goes beyond the axis" in ax.get_legend_handles_labels()[1]


def test_the_control_functions_band_for_the_derivative_has_no_ripple():
    """With a ripple at each knot its width had twelve peaks."""
    grid = {"logexp": np.linspace(4.6, 6.35, 400)}
    se = control_function("food ~ logexp | logwages", pynpiv.load_engel95(), grid).deriv_asy_se
    assert np.count_nonzero((se[1:-1] > se[:-2]) & (se[1:-1] > se[2:])) <= 3
