"""From a curve to a paper: families of functionals, policies and tables."""

import pickle
import re

import dask.dataframe as dd
import maketables
import numpy as np
import pandas as pd
import pyfixest
import pytest
from conftest import make_panel, make_survey
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS
from questions import NAMES
from scipy import stats

import pynpiv
from pynpiv import (
    DataError,
    ExtrapolationWarning,
    NPIVError,
    compare,
    conditional_moments,
    control_function,
    npiv,
)

DATA, GRID = make_survey(), np.linspace(1.2, 1.8, 25)
LINE = {"J_x_degree": 1, "J_x_segments": 1, "K_w_degree": 1, "K_w_segments": 1}
CUBIC = {"J_x_segments": 1, "K_w_degree": 3, "K_w_segments": 1}


@pytest.fixture(scope="module", params=NAMES)
def fit(request):
    return getattr(pynpiv, request.param)("y ~ x | w", DATA)


def test_a_family_of_differences_is_the_contrast(fit):
    family = fit.functional(lambda h: h(GRID) - h(1.1))
    assert_close(family, fit.contrast({"x": GRID}, {"x": 1.1}), 1e-6)


def test_each_member_has_its_own_error_and_the_band_is_wider_than_its_interval(fit):
    family = fit.functional(lambda h: pd.Series(GRID * h.deriv(GRID) / (3 + h(GRID)), GRID))
    alone = fit.functional(lambda h: 1.8 * h.deriv(1.8) / (3 + h(1.8)))
    assert_close(family.loc[1.8, ["estimate", "se"]], [alone.estimate, alone.se], 1e-7)
    bonferroni = stats.norm.isf(0.025 / 25) * alone.se
    assert alone.upper < family.upper[1.8] < alone.estimate + bonferroni


def test_lists_and_dicts_serve_too(fit):
    named = fit.functional(lambda h: {"low": h(1.2), "high": h(x=1.8)})
    assert named.index.tolist() == ["low", "high"]
    assert_close(fit.functional(lambda h: [h(1.2), h(1.8)]), named, 1e-12)


def test_the_band_of_independent_parameters_is_sidaks():
    def means(theta, data):
        return data[["age", "z"]].to_numpy() - theta

    model = conditional_moments(means, [0, 0], DATA, "w", kernel="linear")
    table = model.delta(np.exp)
    assert_close(table.se, np.exp(model.params) * model.std_errors, 1e-6)
    limit = stats.norm.isf((1 - 0.95**0.5) / 2)
    assert_close((table.upper - table.estimate) / table.se, [limit] * 2, 0.04)


def test_a_policys_effect_is_the_mean_change_of_the_curve(fit):
    capped = DATA.assign(x=DATA.x.clip(upper=1.6))
    effect = fit.policy_effect(lambda d: d.clip(upper=1.6))
    assert effect.estimate == pytest.approx(np.mean(fit.predict(capped) - fit.predict(DATA)))
    assert effect.lower < np.mean(np.sin(2 * capped.x) - np.sin(2 * DATA.x)) < effect.upper
    stored = pickle.loads(pickle.dumps(fit)).policy_effect(lambda d: d.clip(upper=1.6))
    assert stored.upper == pytest.approx(effect.upper, 1e-12)


@pytest.mark.filterwarnings("ignore::pynpiv.ExtrapolationWarning")
@pytest.mark.parametrize("options", [{}, {"weights": "weight", "cluster": "town"}])
def test_a_small_shift_is_the_average_derivative_error_included(options):
    fit = npiv("y ~ x | w", DATA, small_sample="none", **CUBIC, **options)
    effect, slope = fit.policy_effect(lambda d: d + 1e-6), fit.avg_deriv
    assert_close([1e6 * effect.estimate, 1e6 * effect.se], [slope.estimate, slope.se], 1e-4)


@given(cap=st.floats(1.2, 1.9))
def test_its_error_is_close_to_the_dense_formulas(cap):
    Psi, B, new = np.vander(DATA.x, 4), np.vander(DATA.w, 4), np.vander(DATA.x.clip(upper=cap), 4)
    S = np.linalg.solve(B.T @ Psi, B.T)
    c, D = S @ DATA.y, new - Psi
    influence = (D - D.mean(axis=0)) @ c / 600 + D.mean(axis=0) @ S * (DATA.y - Psi @ c)
    effect = npiv("y ~ x | w", DATA, **CUBIC).policy_effect(lambda d: d.clip(upper=cap))
    assert effect.se == pytest.approx(np.linalg.norm(influence), 0.1)


def test_a_policy_may_change_a_category_under_the_callers_index():
    data = DATA.set_axis(DATA.index[::-1])
    fit = npiv("y ~ x + region | w + region", data, J_x_segments=1)
    moved = fit.policy_effect(lambda d: d.assign(region=d.region.where(data.kids == 0, "north")))
    new = data.assign(region=data.region.where(data.kids == 0, "north"))
    assert moved.estimate == pytest.approx(np.mean(fit.predict(new) - fit.predict(data)))


def test_rows_taken_beyond_the_sample_are_warned_of_with_their_share():
    share = 100 * np.mean(DATA.x + 0.2 > DATA.x.max())
    with pytest.warns(ExtrapolationWarning, match=f"{share:.3g}% of them"):
        npiv("y ~ x | w", DATA).policy_effect(lambda d: d + 0.2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d[d.x < 1.5], "the 600 rows that it is given"),
        (lambda d: d.sort_values("x"), "in their order"),
        (lambda d: d.assign(X=d.x + 1), r"columns \['x'\], but returned \['x', 'X'\]"),
        (lambda d: d.drop(columns="x"), "must return the columns"),
        (lambda d: d.shift(), "'x' missing in 1 of the rows"),
        (lambda d: d.x + 1, "a frame, not Series"),
        (lambda d: d.assign(x=d.age), "only the regressors"),
        (lambda d: d * np.inf, "infinite"),
        (lambda d: d.assign(x="low"), "numeric in the sample"),
    ],
)
def test_a_change_that_returns_the_wrong_thing_is_refused(change, words):
    with pytest.raises(DataError, match=words):
        npiv("y ~ x | w", DATA, **LINE).policy_effect(change)


def test_a_policy_needs_the_rows():
    with pytest.raises(NPIVError, match="Dask"):
        npiv("y ~ x | w", dd.from_pandas(DATA, 2)).policy_effect(lambda d: d)


def test_maketables_puts_a_fit_beside_other_packages():
    panel = make_panel()
    options = {"controls": "age", "absorb": "year", "cluster": "worker", "small_sample": "stata"}
    fits = [
        pyfixest.feols("y ~ age | year | x ~ w", panel, vcov={"CRV1": "worker"}),
        npiv("y ~ x | w", panel, **options, **LINE),
        IV2SLS.from_formula("y ~ 1 + age + [x ~ w]", panel).fit(),
        control_function("y ~ x | w", panel, **options),
    ]
    table = maketables.ETable(fits, model_stats=["N", "se_type", "first_stage_F", "method"]).df
    cells = table.droplevel(0).to_numpy()
    rows = dict(zip(table.index.get_level_values(1), cells.tolist(), strict=True))
    for name in ("x", "age", "year", "Observations", "S.E. type"):
        assert rows[name][0] == rows[name][1], name
    assert f"{fits[3].avg_deriv.estimate:.3f}" in rows["x"][3]
    assert table.to_numpy()[-1, 1::2].tolist() == ["Sieve NPIV", "Control function"]


def test_compare_takes_labels_digits_stars_and_a_row_for_the_controls():
    fits = {
        "A": npiv("y ~ x | w", DATA, controls="age + region"),
        "B": npiv("y ~ x | w", DATA, first_stage="index"),
    }
    labels = {"x": "Price in $ & <b>", "y": r"50% \ share", "region": "Region"}
    table = compare(fits, labels=labels, digits=2, stars=True)
    text, slope = table.as_text(), fits["A"].avg_deriv
    assert re.search(rf"Slope in Price in \$ & <b> +{slope.estimate:.2f}\*\*\* ", text)
    assert f"({slope.se:.2f})" in text
    assert "Region[T.north]" in text
    assert re.search(r"through their index +yes\n", text)
    assert re.search(
        rf"Test of a line, p +<?{max(fits['A'].test('linear').pvalue, 0.001):.3f} ", text
    )
    assert r"Price in \$ \& \textless{}b\textgreater{}" in table.as_latex()
    assert r"50\% \textbackslash{} share" in table.as_latex()
    assert "<b>" not in table.as_html()
    assert table.to_frame().term[0] == "Slope in x"
    brief = compare(fits, controls=False).as_text()
    assert re.search("Controls +yes +no", brief)
    assert "region" not in brief


def test_lines_that_all_fits_share_are_printed_once():
    fits = [getattr(pynpiv, name)("y ~ x | w", DATA) for name in NAMES[:3]]
    other = npiv("y ~ x | w + z", DATA)

    def counts(table):
        rows = (re.search(f"linear {k}.*", table.as_text())[0] for k in ("2SLS", "OLS"))
        return [len(re.findall(r"\d\.\d", row)) for row in rows]

    assert counts(compare(fits)) == [1, 1]
    assert counts(compare([*fits, other])) == [4, 1]


@pytest.mark.parametrize("options", [{"labels": ["a"]}, {"digits": -1}, {"stars": "yes"}])
def test_bad_options_of_compare_are_named(options):
    with pytest.raises(NPIVError, match=next(iter(options))):
        compare([npiv("y ~ x | w", DATA, **LINE)], **options)
