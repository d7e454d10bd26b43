"""The manual's examples and the vignettes run, and the vignettes show what they claim."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from pynpiv import (
    BoundsResult,
    ExtrapolationWarning,
    NPIVResult,
    TreatmentResult,
    WeakInstrumentWarning,
    load_engel95,
    npiv,
)
from pynpiv._results.base import Result

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("vignettes/*.md")), *sorted(ROOT.glob("docs/*.md"))]


def code_in(page):
    return "".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


@pytest.mark.parametrize("page", [p for p in PAGES if code_in(p)], ids=lambda page: page.name)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = []
    make = Result._of.__func__
    watched = classmethod(lambda *a: results.append(make(*a)) or results[-1])
    monkeypatch.setattr(Result, "_of", watched)
    exec(compile(code_in(page), page.name, "exec"), {})
    curves = [item.to_frame().estimate for item in results if isinstance(item, TreatmentResult)]
    curves += [item.h for item in results if isinstance(item, NPIVResult)]
    curves += [np.arctan(item.effects.lower) for item in results if isinstance(item, BoundsResult)]
    assert curves
    assert all(np.isfinite(curve).all() for curve in curves)


def test_the_first_fit_prints_what_the_manual_shows():
    summary = npiv("food ~ logexp | logwages", load_engel95()).summary().as_text()
    assert summary in (ROOT / "docs/index.md").read_text(encoding="utf-8")


def test_links_lead_to_files():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text(encoding="utf-8"))
    ]
    assert ROOT / "docs/bands.md" in links
    assert [link for link in links if not link.exists()] == []


@pytest.fixture
def vignette(tmp_path, monkeypatch):
    def run(name):
        monkeypatch.syspath_prepend(ROOT / "vignettes")
        monkeypatch.setattr("sys.argv", [name, str(tmp_path)])
        names = runpy.run_path(str(ROOT / "vignettes" / f"{name}.py"))
        saved = {path.name for path in tmp_path.iterdir()}
        assert set() < saved <= {path.name for path in (ROOT / "vignettes/figures").iterdir()}
        return names

    return run


def assert_quoted(*claims, page="README"):
    text = " ".join((ROOT / f"vignettes/{page}.md").read_text(encoding="utf-8").split())
    missing = [claim for claim in claims if claim not in text]
    assert not missing, "; ".join(missing)


def test_engel(vignette):
    names = vignette("engel")
    food, fuel, falling = names["food"], names["fuel"], names["falling"]
    assert_quoted(
        f"J = {food.tuning.J}, K = {food.tuning.K}", f"{falling.min():.2f} to {falling.max():.2f}"
    )
    assert fuel.h_upper_deriv[:250].max() < 0
    assert np.abs(fuel.deriv[-250:]).max() < np.abs(fuel.deriv[0]) / 10


def test_family_types(vignette):
    gap = vignette("family_types")["gap"]
    assert_quoted(f"add {gap.estimate:.3f} (se {gap.se:.3f})")


def test_average_slopes(vignette):
    names = vignette("average_slopes")
    for fit in (*names["splines"], names["network"]):
        assert fit.avg_deriv.estimate == pytest.approx(-0.075, abs=0.01)
    assert_quoted(f"{1 + names['slope'] / names['share']:.2f} (se {names['se']:.2f})")


def test_smoothing(vignette):
    free, monotone, _ = vignette("smoothing")["fits"].values()
    assert monotone.h[-1] < monotone.h[0]
    assert np.abs(free.h - monotone.h)[50:150].max() < np.ptp(free.h) / 20


def test_quantiles_and_moments(vignette):
    names = vignette("quantiles_and_moments")
    upper, median, lower = names["quartiles"].to_frame().estimate
    assert upper < median < lower
    assert_quoted(f"{names['scale'].estimate:.2f} (se {names['scale'].se:.2f})")


def test_schooling(vignette):
    names = vignette("schooling")
    fit, gain, slopes = names["fit"], names["college"], names["table"].to_frame()
    slopes = slopes.query("term == 'Average step in educ'").estimate
    assert_quoted(
        "by {:.3f} (se {:.3f})".format(*fit.effects.iloc[0]),
        f"of {fit.linear.tsls.estimate:.3f}, and by OLS of {fit.linear.ols.estimate:.3f}",
        f"F is {fit.first_stage.F['educ']:.0f}",
        *(f"p = {fit.test(null).pvalue:.3f}" for null in ("exogenous", "valid_instruments")),
        f'"linear")` gives p = {names["line"].pvalue:.3f}',
        f"{gain.estimate:.2f}, with an interval from {gain.lower:.1f} to {gain.upper:.1f}",
        f"from {slopes.min():.3f} to {slopes.max():.3f}",
        page="schooling",
    )


def test_school_spending(vignette):
    names = vignette("school_spending")
    (across, within), shapes = names["fits"].values(), names["shapes"]
    assert_quoted(
        f"is {across.avg_deriv.estimate:.1f} (se {across.avg_deriv.se:.1f})",
        f"2SLS gives {across.linear.tsls.estimate:.1f}",
        f"rejected (p = {shapes['constant']:.3f})",
        f"(p = {shapes['linear']:.2f})",
        f"from {across.first_stage.F.item():,.0f} to {within.first_stage.F.item():.0f}",
        *(f"{e.estimate:.0f} (se {e.se:.0f})" for e in (within.avg_deriv, within.linear.tsls)),
        "from {:.0f} to {:.0f}".format(*within.linear.anderson_rubin[0]),
        page="school_spending",
    )


def test_published(vignette):
    names = vignette("published")
    quadratic, cubic = names["quadratic"], names["cubic"]
    assert names["default"].test("linear").reject
    assert quadratic.test("linear").reject
    assert (cubic.polynomial.lower * cubic.polynomial.upper < 0).all()
    assert_quoted(
        " ".join(names["table"].as_text().split()),
        quadratic.methods(),
        "{:.5f} (se {:.5f})".format(*quadratic.polynomial.loc[2]),
        f"puts at {cubic.avg_deriv.estimate:.5f}",
        page="published",
    )


def test_diminishing(vignette):
    names = vignette("diminishing")
    free, rising, diminishing = names["free"], names["rising"], names["diminishing"]
    tsls = free.linear.tsls
    between = "{:.1f} to {:.1f}".format
    assert not diminishing.rejected
    assert_quoted(
        f"by {tsls.estimate:.1f} points",
        "by more than {:.0f}, which".format(*free.effects.breakdown),
        f"gap of {free.effects.breakdown['Best line']:.0f}",
        between(*rising.effects.loc["Best line"]),
        between(*diminishing.effects.loc["Average slope"]),
        between(tsls.lower, tsls.upper),
        between(*names["floor"]),
        page="diminishing",
    )


def test_near_college(vignette):
    names = vignette("near_college")
    fit, gap = names["fit"], names["gap"]
    assert not fit.test("linear").reject
    assert abs(gap.estimate) < 0.005
    assert_quoted(
        "by {:.3f} (se {:.3f})".format(*fit.effects.iloc[0]),
        f"{fit.linear.tsls.estimate:.3f} (se {fit.linear.tsls.se:.3f})",
        f"not rejected (p = {fit.test('linear').pvalue:.2f})",
        f"standard error of {gap.se:.2f}",
        f"F of {fit.first_stage.F.item():.1f}",
        f"p = {fit.test('valid_control').pvalue:.2f}",
        page="near_college",
    )


def test_shape_invariance(vignette):
    with pytest.warns(WeakInstrumentWarning, match="barely identify"):
        names = vignette("shape_invariance")
    leisure, food = (names["elasticities"][good].iloc[30] for good in ("leisure", "food"))
    assert food.upper < 1 < leisure.lower
    assert_quoted(
        *(f"{e.estimate:.2f} (se {e.se:.2f})" for e in (names["scale"], names["other"])),
        f"of {leisure.estimate:.1f}, and food a necessity, with {food.estimate:.1f}",
        page="shape_invariance",
    )


def test_cigarettes(vignette):
    with pytest.warns(ExtrapolationWarning, match="1.7% of them"):
        names = vignette("cigarettes")
    slope, effect = names["demand"].avg_deriv, names["effect"]
    own, spline = (table.loc[30] for table in names["losses"].values())
    assert names["elasticities"].upper[names["prices"] >= 110].max() < 0
    assert_quoted(
        f"{slope.estimate:.2f} (se {slope.se:.2f})",
        f"{effect.estimate:.3f} (se {effect.se:.3f})",
        f"wastes ${own.estimate:.2f} a head",
        f"band from {own.lower:.2f} to {own.upper:.2f}",
        f"gives ${spline.estimate:.2f}",
        page="cigarettes",
    )


def test_participation(vignette):
    names = vignette("participation")
    fit, ratio = names["fit"], names["odds_ratio"]
    assert_quoted(
        f"{fit.avg_deriv.estimate:.4f} (se {fit.avg_deriv.se:.4f})",
        f"gives {fit.linear.tsls.estimate:.4f}, and OLS only {fit.linear.ols.estimate:.4f}",
        f"F is only {fit.first_stage.F.item():.0f}",
        f"by {ratio.estimate:.2f}, with an interval from {ratio.lower:.2f} to {ratio.upper:.2f}",
        page="participation",
    )


def test_mendelian(vignette):
    names = vignette("mendelian")
    risk, placebo = names["risk"], names["placebo"]
    thin, heavy, _ = names["odds_ratios"].itertuples()
    assert risk.test("linear").reject
    assert_quoted(
        *(f"{f.avg_deriv.estimate:.4f} (se {f.avg_deriv.se:.4f})" for f in (risk, placebo)),
        *(f"{f.linear.ols.estimate:.4f}" for f in (risk, placebo)),
        f"is {heavy.estimate:.2f}, with a band from {heavy.lower:.2f} to {heavy.upper:.2f}",
        f"is {thin.estimate:.2f}, but its band reaches down to {thin.lower:.2f}",
        f"gives {placebo.test('constant').pvalue:.2f}",
        page="mendelian",
    )


def test_family_size(vignette):
    names = vignette("family_size")
    fit, plans = names["fit"], names["plans"]
    estimates = fit.linear.tsls, fit.effects.loc["ATU"], fit.effects.loc["ATT"], names["fewer"]
    estimates += plans.effects.loc["ATT"], plans.linear.tsls
    assert_quoted(
        *(f"{item.estimate:.1f} (se {item.se:.1f})" for item in estimates),
        f"(p = {fit.test('constant').pvalue:.2f})",
        f"that error to {names['line'].effects.se['ATT']:.1f}",
        "ATE of {:.0f} (se {:.0f})".format(*plans.effects.loc["ATE"]),
        page="family_size",
    )
