"""Summaries, plots and `compare`, read as a user would read them."""

import re
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest

from pynpiv import NPIVError, average_derivative, compare, npiv, simulate, smoothing_spline_iv

FOOD = "food ~ logexp | logwages"
GRID = {"logexp": np.linspace(4.75, 6.25, 400)}


def cells(html):
    rows = ElementTree.fromstring(html).iter("tr")
    return [["".join(cell.itertext()).strip() for cell in row] for row in rows]


def curves(ax):
    return [line for line in ax.lines if line.get_gid() == "estimate"]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_summary_gives_the_fits_own_numbers(engel):
    fit = npiv(FOOD, engel, controls="nkids")
    rows = {label: rest for label, *rest in cells(fit.summary(details=True).as_html())}
    slope = fit.avg_deriv
    shown = [float(cell) for cell in rows["logexp (plug-in)"][:4]]
    assert shown == pytest.approx([slope.estimate, slope.se, slope.lower, slope.upper], 1e-3)
    assert float(rows["nkids"][0]) == pytest.approx(fit.params["nkids"], 1e-3)
    assert rows["Observations"] == ["1,655"]
    assert rows["Regressor basis"][0].startswith(f"J = {len(fit.beta)} ")
    assert rows["Critical values"] == [f"{fit.cv:.3f} for h, {fit.cv_deriv:.3f} for its derivative"]
    for form in (fit.summary(details=True).as_text(), fit.summary(details=True).as_latex()):
        assert all(cell in form for cell in rows["logexp (plug-in)"][:4])
        assert all(heading in form for heading in ("Average derivative", "Controls"))
    assert rows["Average derivative"][0] == rows["Controls"][0] == "Estimate"


def test_the_text_fits_a_terminal_and_the_latex_is_balanced(engel):
    summary = npiv(FOOD, engel, controls="nkids").summary()
    assert max(map(len, str(summary).splitlines())) <= 80
    latex = summary.as_latex()
    assert latex.count("{") == latex.count("}")
    assert sorted(re.findall(r"\\begin{(\w+)}", latex)) == sorted(
        re.findall(r"\\end{(\w+)}", latex)
    )
    assert not re.search(r"[~|<>\"]|(?<!\\)[%_#$]", latex)


def test_the_average_heads_its_own_summary(engel):
    assert "OP-OSMD" in str(average_derivative(FOOD, engel).summary()).splitlines()[3]


def test_a_band_is_contradicted_more_often_where_it_misses():
    def flagged(curve):
        samples = (simulate.sieve_design(4000, curve, seed=seed).data for seed in range(30))
        fits = (npiv("y ~ x | w", data, {"x": np.linspace(0.05, 0.95, 50)}) for data in samples)
        return sum("contradicts" in fit.summary(details=True).as_text() for fit in fits)

    assert flagged(lambda x: np.sin(4 * x)) > flagged(lambda x: x)


@pytest.mark.parametrize("estimator", [npiv, smoothing_spline_iv])
@pytest.mark.parametrize(("direction", "wrong"), [("increasing", True), ("decreasing", False)])
def test_a_constraint_that_the_data_reject_is_pointed_out(engel, estimator, direction, wrong):
    fit = estimator(FOOD, engel, monotone=direction, subset="nkids == 0")
    assert ("against the constraint" in " ".join(str(fit.summary()).split())) == wrong


@pytest.mark.parametrize(
    ("kind", "members"),
    [("func", "h h_lower h_upper"), ("deriv", "deriv h_lower_deriv h_upper_deriv")],
)
def test_the_plot_draws_the_reported_curve_and_band(families, kind, members, monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("plot() called show()"))
    fit = npiv(FOOD, families, {"logexp": GRID["logexp"][::-1]})
    estimate, lower, upper = (getattr(fit, name)[::-1] for name in members.split())
    ax = fit.plot(kind)
    np.testing.assert_allclose(curves(ax)[0].get_xydata().T, [GRID["logexp"], estimate])
    outline = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(outline), np.unique([lower, upper]))
    assert legend(ax) == ["Estimate", "95% uniform band (CCK)"]


def test_pointwise_intervals_and_the_data_go_on_the_given_axes(families):
    fit, ax = npiv(FOOD, families, GRID), plt.subplots()[1]
    assert fit.plot(showdata=True, pointwise=True, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), fit.h + 1.959964 * fit.asy_se, 1e-6)
    assert len(ax.collections[0].get_offsets()) == families.logexp.between(4.75, 6.25).sum()


def test_other_regressors_are_held_at_typical_values(survey):
    fit = npiv("y ~ x + age | w + age", survey, J_x_segments=1, K_w_segments=2)
    ax = fit.plot(along="age")
    age, drawn = curves(ax)[0].get_xydata().T
    expected = fit.predict({"age": age, "x": np.full_like(age, survey.x.median())})
    np.testing.assert_allclose(drawn, expected)
    assert ax.get_xlabel() == "age"
    assert ax.get_title("right").startswith("At x = ")


def test_compare_tabulates_and_draws_each_fit(engel):
    fits = {
        "Sieve & controls": npiv(FOOD, engel, GRID, controls="nkids"),
        "Spline": smoothing_spline_iv(FOOD, engel[:400], GRID),
    }
    table, (first, second) = compare(fits), fits.values()
    header, slopes, errors, _, _, _, _, control, *_ = cells(table.as_html())
    assert header[1:] == list(fits)
    expected = [first.avg_deriv.estimate, second.avg_deriv.estimate]
    assert [float(cell) for cell in slopes[1:]] == pytest.approx(expected, 1e-3)
    assert float(errors[2].strip("()")) == pytest.approx(second.avg_deriv.se, 1e-3)
    assert (control[0], control[2]) == ("nkids", "")
    assert r"Sieve \& controls" in table.as_latex()
    assert table.to_frame().estimate.tolist() == [expected[0], first.params["nkids"], expected[1]]

    ax = table.plot()
    assert legend(ax) == [*fits, "95% uniform band (CCK)", "95% uniform band (bias-aware)"]
    np.testing.assert_allclose([line.get_ydata() for line in curves(ax)], [first.h, second.h])


def test_compare_numbers_fits_of_one_method(families):
    fits = [npiv(FOOD, families), npiv(FOOD, families, J_x_segments=2)]
    assert compare(fits).to_frame().fit.tolist() == ["(1) Sieve NPIV", "(2) Sieve NPIV"]


def test_what_cannot_be_shown_is_refused(families, survey):
    food, other = npiv(FOOD, families), npiv("y ~ x | w", survey)
    for ask, words in [
        (lambda: compare([]), "takes a list"),
        (lambda: compare(food), "takes a list"),
        (lambda: compare([food, other]).plot(), "no regressor 'logexp'"),
        (lambda: food.plot("slope"), "type must be"),
        (lambda: food.plot(along="logwages"), "not a regressor"),
    ]:
        with pytest.raises(NPIVError, match=words):
            ask()


def test_without_newdata_the_plot_frames_the_bulk_of_the_data(engel):
    fit = npiv(FOOD, engel)
    ax, whole = fit.plot(), fit.plot(trim=0)
    np.testing.assert_allclose(ax.get_xlim(), engel.logexp.quantile([0.025, 0.975]))
    np.testing.assert_allclose(whole.get_xlim(), [engel.logexp.min(), engel.logexp.max()])
    assert np.ptp(curves(ax)[0].get_ydata()) > np.ptp(ax.get_ylim()) / 3
    heights, edges, _ = ax.patches[0].get_data()
    counts = np.histogram(engel.logexp, edges)[0]
    np.testing.assert_allclose(heights / heights.max(), counts / counts.max())
    assert not fit.at(GRID).plot().patches
    with pytest.raises(NPIVError, match="trim"):
        fit.plot(trim=0.5)


@pytest.mark.parametrize("estimator", [npiv, average_derivative, smoothing_spline_iv])
def test_the_summary_leads_with_the_answer_and_fits_one_screen(survey, estimator):
    options = {"controls": "age + kids + C(town)", "weights": "weight", "cluster": "town"}
    fit = estimator("y ~ x | w + z + region", survey, **options)
    text = str(fit.summary(details=True))
    assert len(str(fit.summary()).splitlines()) <= 28
    assert max(map(len, text.splitlines())) <= 80
    order = ["x (", "linear 2SLS", "linear OLS", "First stage", "Exogeneity", "Valid", "Formula"]
    assert sorted(order, key=text.index) == order
    rows = {label: rest for label, *rest in cells(fit.summary(details=True).as_html())}
    assert float(rows["linear 2SLS"][1]) == pytest.approx(fit.linear.tsls.se, 1e-3)
    assert "C(town)" not in text


def test_compare_makes_one_tabular_with_what_referees_ask(survey):
    fit = npiv("y ~ x | w + z", survey, controls="age + C(town)")
    table = compare({"A_1": fit, "B": npiv("y ~ x | x", survey)})
    rows = {label: rest for label, *rest in cells(table.as_html())}
    assert rows["First-stage F"] == [f"{fit.first_stage.F['x']:,.1f}", ""]
    assert rows["Valid instruments, p"][0] == f"{fit.test('valid_instruments').pvalue:.3f}"
    assert float(rows["linear OLS"][0]) == pytest.approx(fit.linear.ols.estimate, 1e-3)
    assert rows["Dummies"] == ["C(town)", ""]
    latex = table.as_latex()
    lines = [line for line in latex.splitlines() if line.endswith("\\\\")]
    assert {line.count("&") for line in lines} == {2}
    assert (latex.count("{tabular}"), latex.count("\\midrule")) == (2, 4)
    assert f"$-${-fit.avg_deriv.estimate:.3f}" in latex
