"""The steps of a discrete regressor, and the weights with which the lines average them."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from conftest import make_panel, make_survey
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS
from questions import DISCRETE, NAMES, discrete
from scipy.integrate import trapezoid

import pynpiv
from pynpiv import NPIVError, compare, npiv
from pynpiv._sample import partitions

pytestmark = pytest.mark.filterwarnings("ignore:The data do not determine the average derivative")
DATA = discrete(np.random.default_rng(0), "counts").assign(x=lambda d: d.x.clip(upper=6) ** 1.2)
PANEL = make_panel().assign(x=lambda d: d.x.round().clip(-2, 3))
LINE = {"J_x_degree": 1, "J_x_segments": 1, "K_w_degree": 1, "K_w_segments": 1}


@pytest.mark.parametrize("name", [*NAMES, "tikhonov_iv", "series_iv"])
def test_steps_are_contrasts_and_their_mean_leads(name):
    fit, values = getattr(pynpiv, name)("y ~ x | w", DATA), np.unique(DATA.x)
    steps, gaps = fit.steps, np.diff(values)
    assert steps.columns.tolist() == ["start", "end", "share", "estimate", "se", "lower", "upper"]
    assert_close(steps[["start", "end"]], np.column_stack([values[:-1], values[1:]]), 1e-15)
    assert_close(steps.share, DATA.x.value_counts(normalize=True).sort_index().iloc[:-1], 1e-12)
    rises = fit.contrast({"x": values[1:]}, {"x": values[:-1]}).div(gaps, axis=0)
    pd.testing.assert_frame_equal(steps[rises.columns], rises)
    assert fit.effects.index.tolist() == ["x (average step)", "x"]
    assert fit.effects.estimate["x"] == fit.avg_deriv.estimate
    assert fit._fit.answers.step.average.of_curve == pytest.approx(
        np.average(steps.estimate, weights=steps.share)
    )
    assert str(fit.summary(details=True)).splitlines()[3].startswith("x (average step)")
    assert compare([fit]).to_frame().term[0] == "Average step in x"
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).steps, steps)


def test_the_average_steps_error_is_the_dense_formulas():
    fit = npiv("y ~ x | w", DATA, J_x_degree=2, J_x_segments=1, K_w_degree=2, K_w_segments=1)
    values, below = np.unique(DATA.x), (DATA.x < DATA.x.max()).to_numpy()
    x, up = DATA.x.to_numpy(), values[np.searchsorted(values, DATA.x).clip(max=5) + 1]
    Psi, B = np.vander(x, 3), np.vander(DATA.w, 3)
    S = np.linalg.solve(B.T @ Psi, B.T)
    D = np.column_stack([up + x, np.ones(2000), np.zeros(2000)]) * below[:, None]
    c, F = S @ DATA.y, D.sum(axis=0) / below.sum()
    influence = (D @ c - below * (F @ c)) / below.sum() + F @ S * (DATA.y - Psi @ c)
    assert_close(fit.effects.iloc[0, :2], [F @ c, np.linalg.norm(influence)], 1e-8)


def test_beside_other_regressors_a_step_is_averaged_over_the_rows_that_start_it():
    data = DATA.assign(z=DATA.index % 2, y=DATA.y + DATA.x * (DATA.index % 2))
    fit = npiv("y ~ x + z | w + z", data, J_x_segments=1)
    own, end = data[data.x == 1], fit.steps.end[1]
    rise = (fit.predict(own.assign(x=end)) - fit.predict(own)).mean() / (end - 1)
    assert fit.steps.estimate[1] == pytest.approx(rise)
    mean = np.average(fit.steps.estimate, weights=fit.steps.share)
    assert fit.effects.estimate.iloc[0] == pytest.approx(mean)
    assert sum(line.get_gid() == "estimate" for line in fit.plot("deriv").lines) == 2


def test_a_continuous_or_thinly_held_regressor_has_no_steps(survey):
    assert npiv("y ~ x | w", survey).steps is None
    assert npiv("y ~ x | x", DATA[:60], J_x_segments=1).steps is None


@pytest.mark.parametrize("key", DISCRETE)
def test_the_band_covers_known_steps(key):
    steps, h = npiv("y ~ x | w", discrete(np.random.default_rng(0), key)).steps, DISCRETE[key][1]
    assert (
        ((h(steps.end) - h(steps.start)) / (steps.end - steps.start))
        .between(steps.lower, steps.upper)
        .all()
    )


def test_tests_of_shape_look_only_at_the_values():
    """A polynomial through a jump dips between the values, but rises from each to the next."""
    x = np.tile(np.arange(6.0), 100)
    noise = 0.001 * np.random.default_rng(0).standard_normal(600)
    data = {"x": x, "y": 0.01 * x + (x > 2) + noise, "z": -0.01 * x * x + np.minimum(x, 2) + noise}
    options = {"newdata": {"x": np.linspace(0, 5, 90)}, "J_x_degree": 5, "J_x_segments": 1}
    jump, kink = npiv("y ~ x | x", data, **options), npiv("z ~ x | x", data, **options)
    assert (jump.h_upper_deriv < 0).any()
    nulls = "increasing", "decreasing", "concave", "convex", "linear"
    assert [null for null in nulls if not jump.test(null).reject] == ["increasing"]
    assert [null for null in nulls if not kink.test(null).reject] == ["concave"]


def test_plots_have_points_at_the_values_and_a_histogram_without_gaps():
    data = discrete(np.random.default_rng(0), "heaped")
    fit = npiv("y ~ x | w", data)
    ax = fit.plot(trim=0)
    assert ax.lines[0].get_linestyle() == "None"
    assert_close(ax.lines[0].get_xdata(), np.arange(8, 19), 1e-15)
    bars = np.array(ax.collections[0].get_segments())[:, :, 1]
    assert_close(bars, fit.to_frame().groupby("x")[["h_lower", "h_upper"]].first(), 1e-9)
    heights = ax.patches[0].get_data().values[:11]
    assert_close(heights / heights.sum(), data.x.value_counts(normalize=True).sort_index(), 1e-9)
    ax = fit.plot("deriv", trim=0)
    assert_close(
        ax.lines[0].get_xydata(),
        np.column_stack([fit.steps.start + 0.5, fit.steps.estimate]),
        1e-12,
    )
    assert_close(
        np.array(ax.collections[0].get_segments())[:, :, 1], fit.steps[["lower", "upper"]], 1e-12
    )


def test_the_histogram_of_many_integers_has_no_false_gaps(survey):
    data = survey.assign(age=20 + survey.index % 40)
    heights = npiv("y ~ age | age", data).plot(trim=0).patches[0].get_data().values
    assert np.ptp(heights[:20]) == 0


def test_the_note_on_trimming_keeps_clear_of_titles(survey):
    ax = npiv("y ~ x | w", survey).plot()
    ax.figure.canvas.draw()
    (note,) = ax.texts
    assert (note.get_text(), ax.get_title("right")) == ("Central 95% of the data", "")
    assert (
        0
        <= note.get_window_extent().y0
        < note.get_window_extent().y1
        < ax.xaxis.label.get_window_extent().y0
    )


@pytest.mark.parametrize("errors", [{}, {"cluster": "firm"}, {"cluster": ["firm", "worker"]}])
def test_the_weights_are_linearmodels_2sls_on_each_indicator(errors):
    options = {"controls": "age", "absorb": "year", "weights": "weight", "small_sample": "none"}
    table = npiv("y ~ x | w + I(w^2)", PANEL, **options, **errors, **LINE).linear.weights
    kind = {"cov_type": "clustered", "clusters": PANEL[errors["cluster"]]} if errors else {}
    assert table["at"].tolist() == [-1, 0, 1, 2, 3]
    for row in table.itertuples():
        data = PANEL.assign(up=1.0 * (PANEL.x >= row.at), w2=PANEL.w**2)
        tsls, ols = (
            IV2SLS.from_formula(f"up ~ 1 + age + C(year) + {x}", data, weights=data.weight).fit(
                **kind
            )
            for x in ("[x ~ w + w2]", "x")
        )
        assert_close(row[2:], [tsls.params["x"], tsls.std_errors["x"], ols.params["x"]], 1e-8)


@pytest.mark.parametrize("small_sample", ["auto", "stata", "jackknife"])
@pytest.mark.parametrize(
    "errors", [{"cluster": "firm"}, {"hac": "day", "hac_lags": 2}, {"subset": "worker < 30"}]
)
def test_their_errors_have_the_fits_own_correction(small_sample, errors):
    options = {"controls": "age", "absorb": "year", "small_sample": small_sample} | errors | LINE
    row = npiv("y ~ x | w", PANEL, **options).linear.weights.iloc[2]
    own = npiv("I(x >= 1) ~ x | w", PANEL, **options).linear.tsls
    assert_close([row.tsls, row.tsls_se], [own.estimate, own.se], 1e-7)


@given(seed=st.integers(0, 1000), is_binary=st.booleans())
def test_2sls_is_the_weighted_sum_of_the_true_steps(seed, is_binary):
    values, h = np.unique(DATA.x), np.random.default_rng(seed).normal(size=7)
    data = DATA.assign(y=h[np.searchsorted(values, DATA.x)], w=DATA.w > 0 if is_binary else DATA.w)
    linear, steps = npiv("y ~ x | w", data, **LINE).linear, np.diff(h) / np.diff(values)
    assert_close(linear.weights[["tsls", "ols"]].sum(), [1, 1], 1e-9)
    assert_close(
        steps @ linear.weights[["tsls", "ols"]], [linear.tsls.estimate, linear.ols.estimate], 1e-8
    )


def test_for_a_continuous_regressor_they_are_a_density(survey):
    linear = npiv("I(x^3) ~ x | w", survey).linear
    at, w = linear.weights["at"], linear.weights.tsls
    assert (at.min(), at.max()) == pytest.approx((survey.x.min(), survey.x.max()))
    assert trapezoid(w, at) == pytest.approx(1, 0.005)
    assert trapezoid(3 * at**2 * w, at) == pytest.approx(linear.tsls.estimate, 0.005)


def test_they_need_one_endogenous_regressor():
    data = make_survey().assign(x2=lambda d: d.z + d.age, big=lambda d: d.x > 1.5)
    assert_close(npiv("y ~ big | w", data).linear.weights[["tsls", "ols"]], [[1, 1]], 1e-9)
    fit = npiv("y ~ x + x2 | w + z", data, **LINE)
    assert fit.linear.weights is None
    with pytest.raises(NPIVError, match="one endogenous"):
        fit.plot("weights")


@pytest.mark.parametrize("name", ["npiv", "control_function"])
def test_dask_and_a_pickle_give_the_same_steps_and_weights(monkeypatch, name):
    monkeypatch.setattr(partitions, "PREVIEW_ROWS", 200)
    options = {"controls": "age", "absorb": "year", "weights": "weight", "cluster": "worker"}
    fit, expected = (
        getattr(pynpiv, name)("y ~ x | w", data, **options)
        for data in (dd.from_pandas(PANEL, 2), PANEL)
    )
    fit = pickle.loads(pickle.dumps(fit))
    for read in (lambda f: f.steps, lambda f: f.effects, lambda f: f.linear.weights):
        assert_close(read(fit), read(expected), 1e-6)
    assert_close(fit.plot("weights").lines[0].get_ydata(), expected.linear.weights.tsls, 1e-8)
