"""A refusal quotes the value that is wrong, and its advice works when it is followed."""

import io

import numpy as np
import pandas as pd
import pytest

from pynpiv import DataError, FormulaError, IdentificationError, control_function, npiv


def test_the_advice_for_a_binary_regressor_leads_to_2sls(survey):
    data = survey.assign(x=1.0 * (survey.x > 1.5))
    with pytest.raises(IdentificationError, match=r"Use npiv\(\), whose summary and linear\.tsls"):
        control_function("y ~ x | w", data)
    tsls = np.cov(data.y, data.w)[0, 1] / np.cov(data.x, data.w)[0, 1]
    assert npiv("y ~ x | w", data).linear.tsls.estimate == pytest.approx(tsls)


@pytest.mark.filterwarnings("ignore::pynpiv.MissingDataWarning")
def test_a_curve_in_a_difference_is_evaluated_at_bare_numbers(survey):
    fit = npiv("y ~ x.diff() | w.diff()", survey)
    with pytest.raises(FormulaError, match="own values as bare numbers"):
        fit.predict({"x": [0.1]})
    expected = npiv("y ~ dx | dw", survey.assign(dx=survey.x.diff(), dw=survey.w.diff()))
    assert fit.functional(lambda h: h(0.1)).estimate == pytest.approx(expected.predict([0.1])[0])


def test_the_advice_to_name_columns_names_them_all(survey):
    fit = npiv("y ~ log(x) + z | w + z", survey)
    with pytest.raises(DataError, match=r"\{'x': values, 'z': values\}"):
        fit.predict([[0.3, 0.5]])


@pytest.mark.parametrize(
    ("kind", "given", "words"),
    [(int, "1", r"value '1', .*: 0, 1, 2\. One is text"), (str, 1, r"value 1, .*: '0', '1', '2'")],
)
def test_a_code_of_the_wrong_type_is_shown_as_such(survey, kind, given, words):
    fit = npiv("y ~ x + C(k) | w + C(k)", survey.assign(k=(survey.town % 3).astype(kind)))
    with pytest.raises(DataError, match=words):
        fit.predict({"x": [1.5], "k": [given]})


@pytest.mark.parametrize("formula", ["y ~ x | w", "log(z) ~ x | w"])
@pytest.mark.parametrize("options", [{"cluster": "town"}, {"subset": "town >= 0"}])
def test_a_row_of_units_is_quoted_even_if_it_is_dropped(survey, formula, options):
    header, *rows = survey[["y", "x", "w", "z", "town"]].to_csv(index=False).splitlines()
    data = pd.read_csv(io.StringIO("\n".join([header, "EUR,EUR,EUR,EUR,", *rows])))
    with pytest.raises(DataError, match="numbers as text, such as 'EUR'"):
        npiv(formula, data, **options)
