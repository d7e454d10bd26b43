"""Input that is easy to misread gives R's value, or an error that names the cause."""

import pickle

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from awkward import DATA, POINTS, WAYS, fitter, g, i, k, lazy, t, w, x, z
from dense import assert_close

from pynpiv import MissingDataWarning, NPIVError, average_derivative, npiv

FORMULA = "y ~ x | w"


@pytest.fixture(params=WAYS)
def fit(request):
    return fitter(request.param)


def value(term, **options):
    return npiv(f"{term} ~ x | w", DATA, J_x_segments=1, boot_num=2, **options).Y


def assert_same(first, second):
    assert first.nobs == second.nobs
    assert_close(first.h, second.h, 1e-6)
    assert_close(first.asy_se, second.asy_se, 1e-5)


ROW_BY_ROW = {
    "pmax(k, 0, z)": np.max([k, 0 * k, z], axis=0),
    "pmin(z, 0.5, w)": np.minimum(np.minimum(z, 0.5), w),
    "log(z, base = 2)": np.log2(z),
    "round(10 * z, digits = 1)": np.round(10 * z, 1),
    "I(2 * k %% 3)": 2 * (k % 3),
    "I(7 * k %/% 2)": 7 * (k // 2),
    "I(-z^2)": -(z**2),
    "I(2^-z^2)": 2 ** -(z**2),
    "I(2 * k %in% c(1, 2))": 2 * np.isin(k, [1, 2]),
    "I(k %in% 1:3)": k >= 1,
    "I(k %in% -1:2)": (k >= -1) & (k <= 2),
    "I(!k > 0 & t)": (k <= 0) & t,
    "I(t + t + (k > 0))": 2 * t + (k > 0),
    "I(z - floor(TRUE) + np.isclose(k, 1) + np.isclose(k, 1))": z - 1 + 2 * (k == 1),
    "ifelse(k > 0, log(k), 0)": np.log(np.maximum(k, 1)),
    "I(k > 0 & log(k) > 0)": k > 1,
    "as.numeric(as.character(factor(k)))": k,
}
OF_THE_COLUMN = {
    "I(z - min(z, 0))": z,
    "I(z - min(z, 3))": z - z.min(),
    "I(z / sum(z, w))": z / (z.sum() + w.sum()),
    "I(z - mean(z, na.rm=TRUE))": z - z.mean(),
    "I(z - mean(z, trim = 0.25))": z - np.sort(z)[100:300].mean(),
    "I(z / sd(z))": z / z.std(ddof=1),
}


@pytest.mark.parametrize(("term", "expected"), (ROW_BY_ROW | OF_THE_COLUMN).items())
def test_a_term_has_the_value_that_r_gives_it(term, expected):
    np.testing.assert_allclose(value(term), expected, 1e-12, 1e-14)


def test_terms_have_the_same_value_everywhere(fit):
    assert_same(
        fit(formula=f"I(y + {' + '.join(ROW_BY_ROW)}) ~ x | w"),
        fit(DATA.assign(y=DATA.y + sum(ROW_BY_ROW.values()))),
    )


def test_an_aggregate_is_taken_before_the_subset():
    assert_close(value("I(z - mean(z))", subset="z > 0.5"), (z - z.mean())[z > 0.5], 1e-12)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("sqrt(z, w)", "too many arguments"),
        ("np.sqrt(z, w)", "too many arguments"),
        ("I(z, w)", "too many arguments"),
        ("I(z - median(z, w))", "too many arguments"),
        ("log(z, digits = 2)", "digits"),
        ("as.numeric(factor(k))", "codes"),
        ("ifelse(log(k) > 0, 1, 0)", "undefined"),
        ("I(log(k) > 0)", "undefined"),
        ("I(!(sqrt(k) > 1))", "undefined"),
        ("np.where(sqrt(k) > 1, 1, 0)", "undefined"),
        ("pmax(sqrt(k), z)", "undefined"),
        ("I(g == 1)", "text with a number"),
        ("I(y" + " + z" * 2000 + ")", "too long"),
    ],
    ids=lambda item: item[:30],
)
def test_a_term_without_a_value_is_refused(fit, term, words):
    with pytest.raises(NPIVError, match=words):
        fit(formula=f"{term} ~ x | w")


@pytest.mark.parametrize(
    ("controls", "columns"),
    [
        ("t:z", [t * z, ~t * z]),
        ("t:I(k > 0)", [t & (k > 0), t & (k <= 0), ~t & (k > 0)]),
        ("z %in% g", [z * (g == level) for level in "abc"]),
        ("g/z", [g == "b", g == "c", *(z * (g == level) for level in "abc")]),
        ("(z + k + t)^2 - z:k", [z, k, t, z * t, k * t]),
    ],
)
def test_controls_expand_as_in_r(fit, controls, columns):
    by_hand = {f"c{j}": column * 1.0 for j, column in enumerate(columns)}
    found, expected = fit(controls=controls), fit(DATA.assign(**by_hand), controls=list(by_hand))
    assert len(found.params) == len(columns)
    assert_close(found.h, expected.h, 1e-3)  # a critic's penalty is not free of their rotation


@pytest.mark.parametrize(
    ("columns", "subset", "count"),
    [
        ({"k": DATA.k.mask(i < 40)}, "k != 1", 309),
        ({"k": DATA.k.mask(i < 40)}, "not k == 1", 309),
        ({"k": DATA.k.mask(i < 40)}, "k != 1 | id >= 0", 400),
        ({"k": DATA.k.mask(i < 40)}, "is.na(k) | k != 1", 349),
        ({"g": DATA.g.mask(i < 40)}, "g != 'a'", 240),
        ({"id": DATA.id.astype("int8")}, "id * 10 > 100", 290),
        ({"id": DATA.id.astype("uint8")}, "id - 20 < 0", 200),
        ({}, "k^2 > 4", int((k**2 > 4).sum())),
        ({}, "g %in% c('a', 'b') & !t", int(((g != "c") & ~t).sum())),
    ],
)
def test_a_subset_keeps_the_rows_where_it_is_known_to_hold(fit, columns, subset, count):
    assert fit(DATA.assign(**columns), subset=subset).nobs == count


@pytest.mark.parametrize("option", ["controls", "cluster", "absorb"])
def test_a_blank_level_is_missing(fit, option):
    data = DATA.assign(s=pd.Categorical(DATA.id.astype(str).radd("s").mask(i < 40, "")))
    with pytest.warns(MissingDataWarning):
        assert fit(data, **{option: "s"}).nobs == 360


@pytest.mark.parametrize("store", [pd.DataFrame, lazy])
def test_a_blank_level_leaves_the_base_alone(store):
    data = DATA.assign(s=pd.Categorical(DATA.g.mask(i < 40, ""), ["c", "", "a", "b"]))
    with pytest.warns(MissingDataWarning):
        assert list(npiv(FORMULA, store(data), controls="s").params.index) == ["s[T.a]", "s[T.b]"]


def test_a_masked_value_is_missing():
    h = npiv(DATA.y, x, w, X_eval=np.ma.masked_equal([0.5, -999], -999)).h
    assert h[0] == pytest.approx(2.02, abs=0.01)
    assert np.isnan(h[1])
    with pytest.warns(MissingDataWarning):
        assert npiv(FORMULA, DATA, weights=np.ma.masked_array(z, i < 40)).nobs == 360


@pytest.mark.parametrize(
    "options",
    [
        {"controls": "s"},
        {"cluster": "s"},
        {"cluster": ["k", "s"]},
        {"absorb": "s"},
        {"absorb": "s:t"},
    ],
)
def test_labels_that_differ_in_case_are_refused(fit, options):
    with pytest.raises(NPIVError, match="differ only in spaces, case"):
        fit(DATA.assign(s=[f"{'sS'[j // 200]}{j % 40}" for j in i]), **options)


def test_so_they_are_in_a_list():
    with pytest.raises(NPIVError, match="differ only in spaces, case"):
        npiv(FORMULA, DATA, cluster=[f"{'sS'[j // 200]}{j % 40}" for j in i])


@pytest.mark.parametrize("option", ["cluster", "absorb", "hac"])
@pytest.mark.parametrize(
    "labels", [2**53 + DATA.id, DATA.id.astype("float16")], ids=["big", "half"]
)
def test_how_labels_are_stored_makes_no_difference(fit, option, labels):
    assert_same(fit(DATA.assign(s=labels), **{option: "s"}), fit(**{option: "id"}))


def test_large_integers_stay_apart_as_levels(fit):
    assert len(fit(DATA.assign(s=2**53 + DATA.id), controls="C(s)").params) == 39


def test_large_integers_stay_apart_beside_a_null():
    data = pl.from_pandas(DATA).with_columns(
        s=pl.when(pl.col("z") > 0.1).then(pl.col("id") + 2**53)
    )
    with pytest.warns(MissingDataWarning):
        found = npiv(FORMULA, data, POINTS, cluster="s")
    assert_same(found, npiv(FORMULA, DATA[z > 0.1], POINTS, cluster="id"))


def test_the_base_is_the_one_asked_for(fit):
    def levels(*arguments, controls):
        return [name.rpartition("[")[2] for name in fit(*arguments, controls=controls).params.index]

    assert levels(controls="C(k, contr.treatment(np.int64(2)))") == [
        f"T.{level}]" for level in (-3, -2, -1, 0, 1, 3)
    ]
    ordered = DATA.sort_values("g", ignore_index=True)
    assert levels(ordered, controls="C(g, contr.treatment('b'))") == ["T.a]", "T.c]"]
    assert levels(ordered, controls="relevel(g, ref = 'c')") == ["T.a]", "T.b]"]
    with pytest.raises(NPIVError, match="no such level"):
        fit(controls="C(g, contr.treatment('B'))")


@pytest.mark.parametrize("option", ["weights", "cluster", "hac", "subset"])
def test_a_series_is_not_matched_to_data_without_an_index(option):
    ordered = DATA.sort_values("x")
    given = ordered.t if option == "subset" else ordered.id + 1
    with pytest.raises(NPIVError, match="have none to match it by"):
        npiv(FORMULA, pl.from_pandas(ordered), **{option: given})


def test_an_unused_column_is_never_read():
    data = pl.from_pandas(DATA).with_columns(s=pl.struct("k", "id"), v=pl.concat_list("k", "id"))
    assert_same(npiv(FORMULA, data, POINTS), npiv(FORMULA, DATA, POINTS))


@pytest.mark.parametrize("option", ["cluster", "absorb", "hac", "controls"])
def test_a_list_is_no_label(option):
    with pytest.raises(NPIVError, match=r"a list is neither a number nor a label|have an order"):
        npiv(FORMULA, DATA.assign(s=[[j] for j in DATA.id]), **{option: "s"})


def test_a_function_of_the_whole_column_is_not_applied_to_other_rows():
    def cap(v):
        return v.clip(upper=3 * v.median())

    with pytest.raises(NPIVError, match="whole column"):
        npiv("y ~ cap(x) | w", DATA).predict({"x": [0.1, 0.1, 1.1]})
    with pytest.raises(NPIVError, match="whole column"):
        npiv("y ~ cap(x) | w", lazy(DATA))


def test_data_that_change_between_passes_are_refused():
    rng = np.random.default_rng(0)
    noisy = lazy(DATA).map_partitions(lambda p: p.assign(y=p.y + rng.standard_normal(len(p))))
    with pytest.raises(NPIVError, match=r"changed between.*persist"):
        npiv(FORMULA, noisy)
    assert npiv(FORMULA, noisy.persist()).nobs == 400
    shuffled = lazy(DATA).map_partitions(lambda p: p.iloc[rng.permutation(len(p))])
    assert_same(npiv(FORMULA, shuffled, POINTS), npiv(FORMULA, DATA, POINTS))


def test_predict_maps_over_partitions():
    data = DATA.assign(x=x + 2)
    fit = npiv("y ~ log(x - 1) | w", lazy(data))
    assert_close(lazy(data).map_partitions(fit.predict).compute(), fit.predict(data), 1e-12)


def test_arrays_go_by_name():
    assert_same(npiv(Y=DATA.y, X=x, W=w), npiv(DATA.y, x, w))


def test_a_unique_start_selects_a_choice(fit):
    assert_same(fit(small_sample="jack"), fit(small_sample="jackknife"))
    assert fit(first_stage="ind").first_stage.method == "index"


def test_quantile_knots():
    assert_same(npiv(FORMULA, DATA, knots="quantile"), npiv(FORMULA, DATA, knots="quantiles"))
    with pytest.raises(NPIVError, match='knots="uniform"'):
        npiv(FORMULA, DATA.assign(w=np.where(w > 0.9, w, 0)), knots="quantiles", J_x_segments=2)


def test_an_instrument_may_have_a_slope_for_each_level(fit):
    assert fit(formula="y ~ x | w:C(g)").first_stage.method == "index"


def test_a_partly_labelled_column():
    data = DATA.assign(s=pd.Categorical([j % 4 or "none" for j in range(400)]))
    assert [len(npiv(FORMULA, data, controls=c).params) for c in ("C(s)", "s")] == [3, 3]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"row {j}" for j in i], name="who"),
        pd.date_range("2020-01-01", periods=400, tz="Europe/Paris"),
        pd.MultiIndex.from_arrays([DATA.id, pd.Categorical(g)]),
    ],
    ids=["text", "dates", "two"],
)
def test_a_pickle_holds_nothing_of_pandas_and_keeps_the_index(index):
    stored = pickle.dumps(npiv(FORMULA, DATA.set_axis(index), controls="g", cluster="id"))
    assert [word in stored for word in (b"numpy", b"pandas", b"pyarrow")] == [True, False, False]
    assert pickle.loads(stored).to_frame().index.equals(index)


def test_the_bootstrap_runs_under_any_backend():
    options = {"inference": "bootstrap", "boot_num": 20}
    with joblib.parallel_config(backend="multiprocessing"):
        found = average_derivative(FORMULA, DATA, **options).avg_deriv
    assert found == average_derivative(FORMULA, DATA, **options).avg_deriv


def test_a_name_with_a_line_break_takes_one_line(fit):
    text = str(fit(DATA.assign(**{"a\nb": z}), controls=["a\nb"]).summary())
    assert len(text.splitlines()) == len(str(fit(controls="z").summary()).splitlines())


def test_no_regressor_is_lost_to_a_columns_name():
    table = npiv("y ~ h + h_ | w + h_", DATA.assign(h=x, h_=z)).to_frame()
    assert table.columns.is_unique
    assert_close(table.iloc[:, :2].to_numpy(), np.column_stack([x, z]), 1e-15)
