"""Formulas mean what they mean in R's ivreg."""

import io
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from dense import assert_close

from pynpiv import DataError, FormulaError, MissingDataWarning, NPIVWarning, npiv

FIXED = {"J_x_segments": 1, "K_w_segments": 1}


def regressor(term, data):
    return npiv(f"y ~ {term} | {term}", data, J_x_segments=1, J_x_degree=1).X[:, 0]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2)", lambda d: d.x**2),
        ("I(town^2)", lambda d: d.town**2),
        ("I(-x^2 + 2 * w^2^0.5)", lambda d: -(d.x**2) + 2 * d.w ** (2**0.5)),
        ("I(town^13)", lambda d: d.town.astype(float) ** 13),
        ("I(x^-1)", lambda d: 1 / d.x),
        ("sqrt(abs(w - 0.5))", lambda d: np.sqrt(np.abs(d.w - 0.5))),
        ("log(x, 2)", lambda d: np.log2(d.x)),
        ("np.log1p(x)", lambda d: np.log1p(d.x)),
        ("{x / w}", lambda d: d.x / d.w),
        ("x:w", lambda d: d.x * d.w),
        ("I(town %% 7 + town %/% 7)", lambda d: d.town % 7 + d.town // 7),
        ("I(x > 1.5 & w < 0.8 | !kids)", lambda d: (d.x > 1.5) & (d.w < 0.8) | (d.kids == 0)),
        ("I((x > 1.5) + (w > 0.5))", lambda d: 1 * (d.x > 1.5) + (d.w > 0.5)),
        ("ifelse(region %in% c('east', 'south'), x, 0)", lambda d: d.x * (d.region != "north")),
        ("scale(x)", lambda d: (d.x - d.x.mean()) / d.x.std()),
        ("factor(weight)", lambda d: d.weight),
    ],
)
def test_terms_evaluate_as_in_r(survey, term, expected):
    assert_close(regressor(term, survey), expected(survey), 1e-12)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ z | x | w",
        "y ~ x + z | . - x + w",
        "y ~ . - w | . - x + w",
        "y ~ x + z + x | w + z + 1",
        "y ~ (x + z + w) - w | w + z",
        "y ~\n  x + z |\n  w + z",
    ],
)
def test_equivalent_formulas(survey, formula):
    data = survey[["y", "x", "w", "z", "weight"]]
    expected = npiv("y ~ x + z | w + z", data, weights="weight", **FIXED)
    fit = npiv(formula, data, weights="weight", **FIXED)
    assert_close(fit.deriv, expected.deriv, 1e-8)


def test_the_same_variables_in_any_order_are_a_regression(survey):
    assert npiv("y ~ x + z | z + x", survey, **FIXED).tuning.K == 16


def test_dotted_names_need_no_backticks(survey):
    data = survey.rename(columns={"x": "log.exp", "w": "exp"})
    fit = npiv("y ~ log(log.exp) | exp(exp)", data, **FIXED)
    assert_close(fit.X[:, 0], np.log(survey.x), 1e-14)
    assert_close(fit.W[:, 0], np.exp(survey.w), 1e-14)


def test_a_duplicated_index_and_scale_with_a_missing_value(survey):
    data = survey.assign(x=survey.x.where(survey.index != 3)).set_axis(survey.index // 2)
    with pytest.warns(MissingDataWarning):
        fit = npiv("y ~ scale(x) | w", data)
    assert fit.nobs == len(survey) - 1
    assert fit.X.std(ddof=1) == pytest.approx(1)
    assert fit.to_frame().index.equals(data.dropna().index)


def test_unused_levels_vanish_and_unseen_ones_are_refused(survey):
    data = survey.assign(region=pd.Categorical(survey.region, ["west", "south", "north", "east"]))
    assert list(npiv("y ~ x | w", data, controls="region").params.index) == [
        "region[T.north]",
        "region[T.east]",
    ]
    fit = npiv("y ~ x + region | w + region", data, **FIXED)
    assert fit.tuning.J == 12
    with pytest.raises(DataError, match="west, which is not among its categories"):
        fit.predict({"x": [1.5], "region": ["west"]})


def test_controls_take_bases_interactions_and_a_base_level(survey):
    controls = "poly(age, 2) + C(region, contr.treatment('north')) * kids + bs(z, df=4)"
    names = list(npiv("y ~ x | w", survey, controls=controls).params.index)
    assert len(names) == 2 + 2 + 1 + 2 + 4
    assert "poly(age, 2)[2]" in names
    assert "C(region, contr.treatment('north'))[T.east]:kids" in names


def test_the_callers_names_are_found_and_kept(survey):
    def fit_in_a_function():
        shift, log = 2.0, math.log  # noqa: F841
        instrument = survey.w.to_numpy()  # noqa: F841

        def bend(x):
            return x**1.5

        return npiv("y ~ bend(log(x + shift)) | instrument", survey)

    fit = pickle.loads(pickle.dumps(fit_in_a_function()))
    assert_close(fit.X[:, 0], np.log(survey.x + 2) ** 1.5, 1e-14)
    assert_close(fit.predict(survey[:5]), fit.h[:5], 1e-12)


@pytest.mark.parametrize("term", ["log(x)", "scale(x)", "I(x - mean(x))", "I(x / x.std())"])
def test_new_rows_get_the_samples_transform(survey, term):
    fit = npiv(f"y ~ {term} | w", survey)
    assert_close(fit.predict(survey[:3]), fit.h[:3], 1e-12)


def test_a_transform_of_the_whole_column_is_not_applied_to_new_rows(survey):
    fit = npiv("y ~ I(x.rank()) | w", survey)
    with pytest.raises(FormulaError, match="depends on the whole column"):
        fit.predict(survey[:3])


def test_bare_numbers_are_ambiguous_after_a_transform(survey):
    with pytest.raises(DataError, match="Name the column"):
        npiv("y ~ log(x) | w", survey).predict([1.5])


def test_a_product_of_numbers_is_one_instrument_however_they_are_stored(survey):
    fit = npiv("y ~ x | w + w:z", survey.astype({"z": object}))
    assert_close(fit.W[:, 1], survey.w * survey.z, 1e-14)
    assert_close(fit.h, npiv("y ~ x | w + I(w * z)", survey).h, 1e-10)


def test_a_power_outside_i_warns(survey):
    with pytest.warns(NPIVWarning, match=r"Write I\(age\^2\)"):
        assert len(npiv("y ~ x | w", survey, controls="age + age^2").params) == 1


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y = x | w", "has the form"),
        ("y ~ x | ", "no part empty"),
        ("y ~ z | x | w | age", "no part empty"),
        ("y + z ~ x | w", "several outcomes"),
        ("y ~ log(x | w", r"closing \) is missing"),
        ("y ~ `x | w", "never closed"),
        ("y ~ x w | w", "Cannot read"),
        ("y ~ x + | w", "Cannot read"),
        ("y ~ x - 1 | w", "always includes a constant"),
        ("y ~ 1 | w", "no regressor"),
        ("y ~ x | y", "is the outcome"),
        ("y ~ x + I(x^2) | w + z", "function of the other regressors"),
        ("y ~ x * z | w * z", "function of the other regressors"),
        ("y ~ poly(x, 2) | w", "several columns"),
        ("y ~ logg(x) | w", r"logg\(\), which is not defined"),
        ("y ~ x + z | . - xx + w", "Did you mean 'x'"),
        ("y ~ mean(x) | w", "one value for each row"),
    ],
)
def test_unreadable_formulas(survey, formula, words):
    with pytest.raises(FormulaError, match=words):
        npiv(formula, survey)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("region ~ x | w", "must be numeric"),
        ("y ~ log(region) | w", "arithmetic on 'region'"),
        ("y ~ log(x - 1.5) | w", "undefined in"),
    ],
)
def test_terms_that_do_not_suit_their_columns(survey, formula, words):
    with pytest.raises(DataError, match=words):
        npiv(formula, survey)


@pytest.mark.parametrize(
    "twin", ["Café", "café.", "cafe\u0301", "\uff43afé", "café\u200b", " café"]
)
def test_labels_that_differ_only_in_typing_are_not_two_categories(survey, twin):
    data = survey.assign(shop=["café", twin, "bar"] * 200)
    with pytest.raises(DataError, match=r"differ only in.*C\(shop\)"):
        npiv("y ~ x | w", data, controls="shop")
    assert len(npiv("y ~ x | w", data, controls="C(shop)").params) == 2


def test_grades_are_distinct_labels(survey):
    data = survey.assign(grade=["A+", "A", "A-"] * 200)
    assert len(npiv("y ~ x | w", data, controls="grade").params) == 2


def test_a_file_read_with_the_wrong_separator(survey):
    data = pd.read_csv(io.StringIO(survey.to_csv(sep=";", index=False)))
    with pytest.raises(FormulaError, match="sep=';'"):
        npiv("y ~ x | w", data)
