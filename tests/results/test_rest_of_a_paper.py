"""The first stage's coefficients, the reduced form, the figure of the test, and 2SLS by group."""

import pickle

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from dense import assert_close
from linearmodels import IV2SLS
from maketables import ETable
from matplotlib.colors import to_rgb

import pynpiv
from pynpiv import NPIVError, NPIVWarning, compare, control_function, npiv
from pynpiv._sample import partitions


def draw(n=1500, bend=0.0, seed=0):
    rng = np.random.default_rng(seed)
    w, z, c, v, e = rng.standard_normal((5, n))
    group = rng.integers(3, size=n)
    near = 1 * (c + rng.standard_normal(n) > 0)
    x = 0.8 * w + 0.3 * z + 0.6 * near + 0.4 * c + 0.6 * v
    y = x * (1 + 0.3 * group * (bend == 0)) + bend * x**2 + c + 0.5 * v + e
    data = pd.DataFrame({"y": y, "x": x, "w": w, "z": z, "c": c, "near": near})
    data = data.assign(group=np.array(list("abc"))[group], town=rng.integers(40, size=n))
    return data.assign(price=np.exp(x / 3), weight=rng.uniform(1, 3, n))


DATA = draw()


@pytest.mark.parametrize("lazy", [False, True])
def test_the_first_stage_and_the_reduced_form_are_those_of_statsmodels(lazy, monkeypatch):
    monkeypatch.setattr(partitions, "PREVIEW_ROWS", 500)
    options = {"controls": "c", "weights": "weight", "cluster": "town", "small_sample": "none"}
    data = dd.from_pandas(DATA, 3) if lazy else DATA
    fit = pickle.loads(pickle.dumps(npiv("y ~ x | w + near + group", data, **options)))
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.town, "use_correction": False}}
    for name, table in (("x", fit.linear.first_stage), ("y", fit.linear.reduced_form)):
        peer = smf.wls(f"{name} ~ w + near + group + c", DATA, weights=DATA.weight).fit(**errors)
        assert list(table.index) == ["w", "near", "group[T.b]", "group[T.c]"]
        assert_close(table.estimate, peer.params[table.index], 1e-9)
        assert_close(table.se, peer.bse[table.index], 1e-9)
    text = str(compare([fit], digits=4))
    for number in (fit.linear.reduced_form.se["near"], np.average(DATA.y, weights=DATA.weight)):
        assert f"{number:.4f}" in text
    assert "clustered" in text


def test_a_redundant_instrument_has_no_coefficient_and_many_have_no_table():
    data = DATA.assign(sum=DATA.w + DATA.z, judge=DATA.x.rank().astype(int) % 2 * 30 + DATA.town)
    table = npiv("y ~ x | w + z + sum", data).linear.first_stage
    assert_close(table[:2], npiv("y ~ x | w + z", data).linear.first_stage, 1e-9)
    assert table.loc["sum"].isna().all()
    assert npiv("y ~ x | w + C(judge)", data).linear.reduced_form is None


def test_the_effective_F_is_montiel_olea_and_pfluegers():
    data = DATA.assign(x=DATA.x + DATA.z * np.random.default_rng(1).standard_normal(len(DATA)))
    fit = npiv("y ~ x | w + z", data, controls="c", small_sample="none")
    peer = smf.ols("x ~ w + z + c", data).fit(cov_type="HC0")
    Z = np.column_stack([smf.ols(f"{name} ~ c", data).fit().resid for name in "wz"])
    pi = peer.params[["w", "z"]].to_numpy()
    V = peer.cov_params().loc[["w", "z"], ["w", "z"]].to_numpy()
    expected = pi @ Z.T @ Z @ pi / np.trace(V @ Z.T @ Z)
    assert fit.first_stage.effective_F == pytest.approx(expected, rel=1e-9)
    assert abs(expected / fit.first_stage.F["x"] - 1) > 0.05
    assert npiv("y ~ x + c | w + z + near", data).first_stage.effective_F is None


@pytest.mark.parametrize("kind", ["first_stage", "reduced_form"])
def test_a_binary_instrument_is_drawn_as_two_groups(kind):
    fit = control_function("y ~ x | near", DATA, controls="c")
    (dots,) = fit.plot(type=kind).lines
    assert dots.get_xdata().tolist() == [0, 1]
    assert np.diff(dots.get_ydata()).item() == pytest.approx(
        getattr(fit.linear, kind).estimate.item()
    )


def test_the_reduced_forms_bins_follow_its_line():
    fit = npiv("y ~ x | w", DATA, controls="c")
    dots, line = fit.plot(type="reduced_form").lines
    slope = fit.linear.reduced_form.estimate["w"]
    assert np.polyfit(*line.get_data(), 1)[0] == pytest.approx(slope)
    assert np.polyfit(*dots.get_data(), 1)[0] == pytest.approx(slope, rel=0.03)


def band_leaves_zero(ax):
    edges = [path.vertices for item in ax.collections for path in item.get_paths()]
    by_x = pd.DataFrame(np.vstack(edges), columns=["x", "y"]).groupby("x").y
    return bool(((by_x.min() > 0) | (by_x.max() < 0)).any())


@pytest.mark.parametrize(
    ("estimator", "formula"),
    [(npiv, "y ~ x | w"), (control_function, "y ~ x | w"), (npiv, "y ~ x + z | w + z")],
)
def test_the_departures_band_leaves_zero_just_where_a_line_is_rejected(estimator, formula):
    verdicts = []
    for bend in (1e-9, 0.04, 0.08, 0.12, 0.16, 0.6):
        fit = estimator(formula, draw(bend=bend), controls="c")
        verdicts.append(fit.test("linear").reject)
        assert band_leaves_zero(fit.plot(type="departure")) == verdicts[-1]
        plt.close("all")
    assert set(verdicts) == {False, True}


@pytest.mark.parametrize("term", ["log(price)", "sqrt(price)", "I(1 / price)", "scale(price)"])
def test_a_transformed_regressor_is_drawn_in_its_columns_units(term):
    fit = npiv(f"y ~ {term} | w", DATA)
    for ax in (fit.plot(along="price", linear=True), compare([fit]).plot(along="price")):
        x, y = ax.lines[0].get_data()
        assert ax.get_xlabel() == "price"
        assert_close(np.sort(x[[0, -1]]), DATA.price.quantile([0.025, 0.975]), 1e-4)
        assert_close(y, fit.predict({"price": x}), 1e-9)


@pytest.mark.parametrize("term", ["I(price^2)", "round(4 * price)"])
def test_a_transform_without_an_inverse_is_not_drawn_in_its_columns_units(term):
    with pytest.raises(NPIVError, match="does not tell the value of 'price'"):
        npiv(f"y ~ {term} | w", DATA).plot(along="price")


def test_2sls_beside_the_groups_effects_is_interacted():
    options = {"controls": "c", "small_sample": "none"}
    table = npiv("y ~ x + group | w + group", DATA, **options).effects_by("group")
    dummies = pd.get_dummies(DATA.group, dtype=float)
    x, w = (dummies.mul(DATA[name], axis=0).add_prefix(name) for name in "xw")
    peer = IV2SLS(DATA.y, dummies.assign(control=DATA.c), x, w).fit()
    assert_close(table.tsls, peer.params[x.columns], 1e-9)
    assert_close(table.tsls_se, peer.std_errors[x.columns], 1e-9)


def test_a_treatment_times_a_group_is_told_how_to_ask():
    data = DATA.assign(d=1 * (DATA.x > 0), offer=1 * (DATA.w > 0))
    data = data.assign(both=data.d * data.near, offered=data.offer * data.near)
    with pytest.warns(NPIVWarning, match="'both' is 1 only where 'd' is.*effects_by"):
        typed = npiv("y ~ d + both | offer + offered", data, controls="near")
    assert "nan" not in typed.summary().as_text()
    table = npiv("y ~ d + near | offer + near", data).effects_by("near")
    assert table.estimate.iloc[0] == pytest.approx(typed.linear.tsls.estimate)
    assert_close(table.estimate, table.tsls, 1e-8)


def test_a_notebook_shows_the_summary():
    fit = npiv("y ~ x | w", DATA)
    assert fit._repr_html_() == fit.summary().as_html()


@pytest.mark.parametrize(
    "name", ["npiv", "control_function", "smoothing_spline_iv", "vmm_iv", "average_derivative"]
)
def test_the_bias_aware_band_has_one_name(name):
    estimator = getattr(pynpiv, name)
    fit = estimator("y ~ x | w", DATA[:400], band="bias-aware")
    shown = fit.summary(details=True).as_text() + str(list(fit.plot().get_legend().get_texts()))
    assert shown.count("bias-aware") == 2
    assert "robust" not in shown
    if name != "npiv":
        np.testing.assert_array_equal(fit.h_upper, estimator("y ~ x | w", DATA[:400]).h_upper)


def test_a_band_too_wide_to_use_is_called_so():
    faint = DATA.assign(w=DATA.w + 5 * DATA.z.to_numpy()[::-1])
    for rows, is_wide in ((DATA, False), (faint, True)):
        fit = npiv("y ~ x | w", rows, {"x": np.linspace(-2, 2, 21)}, band="bias-aware")
        text = " ".join(fit.summary(details=True).as_text().split())
        width = np.median(fit.h_upper - fit.h) / DATA.y.std(ddof=0)
        assert f"half-width {width:.2f} standard deviations" in text
        assert ("says little about the" in text) == is_wide


def test_names_in_a_table_are_only_names():
    data = DATA.rename(columns={"y": "inf"})
    fits = {k: npiv("inf ~ x + z | w + z", data, controls=k) for k in ("c * town", "town * c")}
    table = compare(fits, labels={"x": "Price", "z": "Price"})
    assert "infty" not in table.as_latex()
    labels = [line.split("  ")[0] for line in table.as_text().splitlines()]
    assert labels.count("Slope in Price") == 2
    assert (labels.count("c:town"), labels.count("town:c")) == (1, 0)


def test_maketables_gets_95_percent_intervals_the_f_and_a_weighted_average():
    usual, other = (npiv("y ~ x | w", DATA, cluster="town", alpha=a) for a in (0.05, 0.1))
    assert_close(other.__maketables_coef_table__, usual.__maketables_coef_table__, 1e-12)
    assert list(ETable([usual]).df.droplevel(0).index) == ["x", "Observations", "First-stage F"]
    weighted = pynpiv.average_derivative("y ~ x | w", DATA, weight_function=lambda X: X.x < 0)
    assert weighted.__maketables_coef_table__.b["x (weighted)"] == weighted.avg_deriv.estimate


def test_the_weight_of_a_two_valued_regressor_is_at_its_value():
    fit = npiv("y ~ x | w", DATA.assign(x=np.where(DATA.x > 0, 7.0, 2.0)))
    assert fit.linear.weights["at"].tolist() == [7.0]
    assert fit.plot(type="weights").lines[0].get_xdata().tolist() == [1.0]


def test_plots_suit_the_users_axes_and_style():
    fit = npiv("y ~ x | w", DATA.assign(x=DATA.x.round().clip(-2, 2) + 3))
    _, (fixed, logarithmic) = plt.subplots(2)
    fixed.set_xticks([1, 3, 5])
    logarithmic.set_xscale("log")
    assert fit.plot(ax=fixed).get_xticks().tolist() == [1, 3, 5]
    assert fit.plot(ax=logarithmic).get_xscale() == "log"
    with plt.style.context("dark_background"):
        (line,) = (item for item in fit.plot(linear=True).lines if "2SLS" in item.get_label())
    assert to_rgb(line.get_color()) == (1, 1, 1)
    with plt.rc_context({"text.usetex": True}):
        ax = npiv("my_y ~ x | w", DATA.assign(my_y=DATA.y)).plot(type="deriv")
    assert ax.get_ylabel() == r"$\partial$ my\_y / $\partial$ x"
    assert ax.get_legend().get_texts()[1].get_text().startswith(r"95\% ")
