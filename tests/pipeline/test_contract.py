"""Every estimator of a curve takes the same input and returns the same result."""

import inspect
import pickle
import warnings
from decimal import Decimal
from functools import cache, partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import make_survey
from dense import assert_close

import pynpiv
from pynpiv import (
    DataError,
    Estimate,
    ExtrapolationWarning,
    FormulaError,
    IdentificationError,
    MissingDataWarning,
    NPIVError,
    NPIVResult,
    NPIVWarning,
    WeakInstrumentWarning,
)

ESTIMATORS = {
    "npiv": pynpiv.npiv,
    "robust": partial(pynpiv.npiv, band="robust"),
    "bias-aware": partial(pynpiv.npiv, band="bias-aware"),
    "average": pynpiv.average_derivative,
    "average-ann": partial(pynpiv.average_derivative, sieve="ann"),
    "smoothing": pynpiv.smoothing_spline_iv,
    "vmm": pynpiv.vmm_iv,
    "vmm-quantile": partial(pynpiv.vmm_iv, quantile=0.4),
    "vmm-neural": partial(pynpiv.vmm_iv, critic="neural"),
    "control": pynpiv.control_function,
    "tikhonov": pynpiv.tikhonov_iv,
    "series": pynpiv.series_iv,
}
#: These have no standard errors, and so none of the options that go with them.
COMPARATORS = ("tikhonov", "series")
NEURAL = ("average-ann", "vmm-neural")
FORMULA = "y ~ x | w"
# Rounded to a power of two, so that every storage type below holds the values exactly.
DATA = make_survey(300).apply(lambda c: (c * 2**12).round() / 2**12 if c.dtype == float else c)
POINTS = pd.DataFrame({"x": [1.2, 1.5, 1.8]}, index=list("abc"))


@pytest.fixture(params=ESTIMATORS)
def name(request, monkeypatch):
    if request.param == "vmm-neural":
        # The contract is about what goes in and comes out; test_vmm_iv.py trains in earnest.
        monkeypatch.setattr(pytest.importorskip("pynpiv._gmm.torch_game"), "ROUND", 1)
    return request.param


@pytest.fixture
def estimator(name):
    return prepared(name)


def offered(name, **options):
    parameters = inspect.signature(ESTIMATORS[name]).parameters
    return {key: value for key, value in options.items() if key in parameters}


def prepared(name):
    return partial(ESTIMATORS[name], **offered(name, boot_num=99, progress=False))


@cache
def baseline(name):
    return prepared(name)(FORMULA, DATA)


def assert_same(fit, expected, tolerance=1e-10):
    assert_close(fit.h, expected.h, tolerance)
    if expected.avg_deriv.se is None:
        assert fit.avg_deriv.se is None
        return
    assert fit.avg_deriv.se == pytest.approx(expected.avg_deriv.se, max(tolerance, 1e-9))


NUMBERS = DATA[["y", "x", "w"]]
CONTAINERS = {
    "text index": NUMBERS.set_axis([f"id{k % 7}" for k in range(300)]),
    "multi-index": NUMBERS.set_index([DATA.region, DATA.town]),
    "nullable": NUMBERS.astype("Float64"),
    "arrow": NUMBERS.astype("float64[pyarrow]"),
    "float32": NUMBERS.astype("float32"),
    "decimals": NUMBERS.apply(lambda column: column.map(Decimal)),
    "polars": pl.DataFrame({key: column.to_numpy() for key, column in NUMBERS.items()}),
    "dict": {key: column.to_numpy() for key, column in NUMBERS.items()},
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_any_container_gives_the_same_fit(name, estimator, container):
    assert_same(estimator(FORMULA, CONTAINERS[container]), baseline(name))


@pytest.mark.parametrize("container", CONTAINERS)
def test_any_container_gives_the_same_steps_weights_and_policy(container):
    def answers(data):
        fit = pynpiv.control_function("y ~ round(4 * x) | w", data, boot_num=99)
        policy = fit.policy_effect(lambda d: d.clip(upper=6))
        return fit.steps, fit.linear.weights, [policy.estimate, policy.se]

    for own, expected in zip(answers(CONTAINERS[container]), answers(DATA), strict=True):
        assert_close(own, expected, 1e-9)


def test_integer_and_boolean_columns_are_their_floats(estimator):
    data = DATA.assign(w=(DATA.w * 100).astype("int8"), kids=DATA.kids.astype("boolean"))
    floats = data.astype({"w": float, "kids": float})
    assert_same(
        estimator(FORMULA, data, controls="kids"), estimator(FORMULA, floats, controls="kids")
    )


def test_odd_names_work_and_stay_plain_text(name, estimator):
    names = {"y": "dépense_$1 $2", "x": "<b>log.exp", "w": "wage & 100%"}
    fit = estimator("`{y}` ~ `{x}` | `{w}`".format(**names), DATA.rename(columns=names))
    assert_same(fit, baseline(name))
    summary = fit.summary()
    assert r"dépense\_\$1 \$2" in summary.as_latex()
    assert r"wage \& 100\%" in summary.as_latex()
    assert "&lt;b&gt;log.exp" in summary.as_html()
    assert "<b>" not in summary.as_html()
    ax = fit.plot()
    ax.figure.canvas.draw()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("<b>log.exp", r"dépense_\$1 \$2")


def test_missing_values_are_dropped_once_and_jointly(estimator):
    data = DATA.astype({"weight": float, "town": float})
    for row, column in enumerate(["y", "x", "w", "age", "region", "weight", "town", "z"]):
        data.loc[row, column] = None
    options = {"controls": "age + region", "weights": "weight", "cluster": "town"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = estimator(FORMULA, data, **options)
    (warning,) = [item for item in caught if item.category is MissingDataWarning]
    assert warning.filename == __file__
    assert "7 dropped for missing values" in str(fit.summary())
    assert_same(fit, estimator(FORMULA, data[7:], **options))
    with pytest.raises(DataError, match="7 rows with missing values"):
        estimator(FORMULA, data, na_action="raise", **options)


def test_missing_values_in_newdata_stay_in_place(name, estimator):
    fit = estimator(FORMULA, DATA, {"x": [1.2, None, 1.8]})
    assert fit.to_frame().isna().all(axis=1).tolist() == [False, True, False]
    assert_close(fit.h[[0, 2]], baseline(name).predict({"x": [1.2, 1.8]}), 1e-10)


def text(pattern):
    return DATA.assign(x=[pattern.format(k) for k in range(300)])


BAD_INPUT = {
    "infinite": (
        "y ~ x | log(town)",
        DATA,
        {},
        DataError,
        r"'log\(town\)' is infinite in \d+ rows",
    ),
    "decimal comma": (
        FORMULA,
        text("1,{}"),
        {},
        DataError,
        "'x' holds numbers as text.*'1,0'.*decimal=",
    ),
    "percent": (FORMULA, text("{}%"), {}, DataError, "numbers as text.*'0%'"),
    "dot": (FORMULA, DATA.assign(x=[".", *map(str, DATA.x[1:])]), {}, DataError, r"such as '\.'"),
    "text control": (
        FORMULA,
        DATA.astype({"town": str}),
        {"controls": "town"},
        DataError,
        r"C\(town\)",
    ),
    "identifier": (FORMULA, text("id{}"), {}, DataError, "300 different strings"),
    "dates": (FORMULA, DATA.assign(x=pd.date_range("2020", periods=300)), {}, DataError, "dates"),
    "dates as text": (FORMULA, text("2020-01-{}"), {}, DataError, "dates"),
    "stray spaces": (
        FORMULA,
        DATA.assign(g=["a", "a ", "b"] * 100),
        {"controls": "g"},
        DataError,
        "spaces",
    ),
    "misspelt": ("y ~ x | weihgt", DATA, {}, FormulaError, "Did you mean 'weight'"),
    "misspelt weights": (
        FORMULA,
        DATA,
        {"weights": "wieght"},
        FormulaError,
        "Did you mean 'weight'",
    ),
    "twice named": (
        FORMULA,
        DATA.rename(columns={"z": "x"}),
        {},
        DataError,
        "2 columns are called 'x'",
    ),
    "constant": (FORMULA, DATA.assign(w=1), {}, DataError, "'w' is constant"),
    "constant outcome": (FORMULA, DATA.assign(y=1), {}, DataError, "'y' is constant"),
    "few rows": (FORMULA, DATA[:4], {}, DataError, "too few rows"),
    "empty subset": (FORMULA, DATA, {"subset": "x > 9"}, DataError, "0 after subset"),
    "positions as subset": (FORMULA, DATA, {"subset": np.arange(300)}, DataError, "True or False"),
    "negative weights": (FORMULA, DATA, {"weights": DATA.w - 0.5}, DataError, "negative"),
    "short weights": (FORMULA, DATA, {"weights": [1, 2]}, DataError, "each of the 300 rows"),
    "one cluster": (FORMULA, DATA, {"cluster": np.ones(300)}, DataError, "one cluster"),
    "no bar": ("y ~ x", DATA, {}, FormulaError, "only the regression"),
    "few instruments": ("y ~ x + z | w", DATA, {}, IdentificationError, "at most 1 endogenous"),
    "binary instrument": ("y ~ x | I(w > 0.5)", DATA, {}, IdentificationError, "straight line"),
    "not a frame": (FORMULA, "data.csv", {}, DataError, "must be a pandas"),
    "newdata": (FORMULA, DATA, {"newdata": {"w": [1]}}, FormulaError, "no column 'x'"),
    "alpha": (FORMULA, DATA, {"alpha": 5}, NPIVError, "alpha must be a number"),
    "seed": (FORMULA, DATA, {"seed": None}, NPIVError, "seed must be"),
    "boot_num": (FORMULA, DATA, {"boot_num": 0}, NPIVError, "boot_num must be"),
    "progress": (FORMULA, DATA, {"progress": "yes"}, NPIVError, "progress must be"),
    "na_action": (FORMULA, DATA, {"na_action": "omit"}, NPIVError, "na_action must be"),
    "deriv_index": (FORMULA, DATA, {"deriv_index": 0}, NPIVError, "deriv_index must be"),
    "deriv_name": (FORMULA, DATA, {"deriv_index": "w"}, NPIVError, "not a regressor"),
}


@pytest.mark.parametrize("case", BAD_INPUT)
def test_bad_input_names_its_cause(name, estimator, case):
    formula, data, options, error, words = BAD_INPUT[case]
    if (name, case) == ("control", "binary instrument"):
        assert estimator(formula, data).test("constant").reject
        return
    if name in COMPARATORS and not offered(name, **options) and options:
        error, words = TypeError, "unexpected keyword"
    with pytest.raises(error, match=words):
        estimator(formula, data, **options)


def test_points_beyond_the_sample_warn(name, estimator):
    with pytest.warns(ExtrapolationWarning, match="1 of the points"):
        assert np.isfinite(baseline(name).predict({"x": [1.5, 2.5]})).all()


def test_weak_instruments_and_few_clusters_warn(estimator):
    with pytest.warns(NPIVWarning) as caught:
        fit = estimator("y ~ x | z", DATA, cluster=DATA.town % 10)
    assert any(item.category is WeakInstrumentWarning for item in caught)
    assert "only 10 clusters" in str(fit.summary())


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_any_units_give_the_same_curve(name, estimator, scale, shift):
    data = DATA.assign(
        **{column: DATA[column] * scale + shift for column in ("y", "x", "w", "age")}
    )
    expected, fit = (estimator(FORMULA, d, controls="age") for d in (DATA, data))
    tolerance = 1e-2 if name in NEURAL else 1e-5  # training amplifies rounding
    assert_close((fit.h - shift) / scale, expected.h, tolerance)
    assert_close(fit.deriv, expected.deriv, 5 * tolerance)
    assert_close(fit.params, expected.params, tolerance)
    if fit.cv is not None:
        assert_close((fit.h_upper - fit.h) / scale, expected.h_upper - expected.h, 1e-3)


def test_subset_takes_a_query_or_a_mask(estimator):
    limit = 0.8
    expected = estimator(FORMULA, DATA[DATA.z < limit])
    assert_same(estimator(FORMULA, DATA, subset="z < @limit"), expected)
    assert_same(estimator(FORMULA, DATA, subset=(DATA.z < limit)[::-1]), expected)
    assert_same(estimator(FORMULA, DATA, weights=1.0 * (DATA.z < limit)), expected)


def test_the_callers_data_and_random_state_are_untouched(name, estimator):
    torch = pytest.importorskip("torch")
    data, before = DATA.copy(), (np.random.get_state()[1].copy(), torch.get_rng_state())  # noqa: NPY002
    fit = estimator(FORMULA, data, **offered(name, seed=np.random.default_rng(0)))
    pd.testing.assert_frame_equal(data, DATA)
    np.testing.assert_array_equal(np.random.get_state()[1], before[0])  # noqa: NPY002
    assert torch.equal(torch.get_rng_state(), before[1])
    data.loc[:, ["y", "x"]] = 0.0
    np.testing.assert_array_equal(fit.h, baseline(name).h)
    np.testing.assert_array_equal(fit.Y, DATA.y)
    assert fit.cv == baseline(name).cv


def test_every_member_of_the_result(name, estimator):
    fit = estimator(FORMULA, DATA, POINTS, controls="age", **offered(name, alpha=0.1))
    assert type(fit) is NPIVResult
    assert (fit.nobs, fit.ndim, fit.nevalobs) == (300, 1, 3)
    for member, expected in {
        "Y": DATA.y,
        "X": DATA[["x"]],
        "W": DATA[["w"]],
        "X_eval": POINTS,
    }.items():
        np.testing.assert_array_equal(getattr(fit, member), expected)
    explained = fit.predict(DATA) + fit.params["age"] * (DATA.age - DATA.age.mean())
    assert_close(fit.residuals, DATA.y - explained, 1e-9)
    assert_close(fit.deriv, (fit.predict(POINTS + 1e-5) - fit.predict(POINTS - 1e-5)) / 2e-5, 1e-5)
    assert fit.to_frame().index.equals(POINTS.index)
    np.testing.assert_array_equal(fit.to_frame().h, fit.h)

    assert isinstance(fit.avg_deriv, Estimate)
    if name in COMPARATORS:
        assert fit.avg_deriv.estimate == pytest.approx(fit.at(DATA).deriv.mean())
        assert fit.avg_deriv.se is fit.avg_deriv.lower is fit.avg_deriv.pvalue is None
        assert fit.influence is fit.std_errors is fit.pvalues is fit.conf_int() is None
    else:
        assert fit.avg_deriv.upper - fit.avg_deriv.lower == pytest.approx(
            2 * 1.644854 * fit.avg_deriv.se
        )
        # The influences have no correction for the one control.
        assert fit.influence.std() / np.sqrt(299) == pytest.approx(fit.avg_deriv.se, 1e-3)
        assert_close(fit.conf_int().upper - fit.params, 1.644854 * fit.std_errors, 1e-6)
        assert 0 <= fit.pvalues["age"] <= 1
    assert (fit.J_x_segments is None) == (name not in ("npiv", "robust", "bias-aware", "average"))

    assert (fit.beta is None) == (name in NEURAL)
    if name in COMPARATORS:
        assert fit.asy_se is fit.h_lower is fit.h_upper_deriv is fit.cv is None
        assert "no standard errors or bands" in str(fit.summary(details=True))
        for ask in (lambda: fit.functional(lambda h: h(1.5)), lambda: fit.test("constant")):
            with pytest.raises(NPIVError, match="covariance"):
                ask()
    else:
        assert_close(fit.h_upper, fit.h + fit.cv * fit.asy_se, 1e-12)
        assert_close(fit.h_lower_deriv, fit.deriv - fit.cv_deriv * fit.deriv_asy_se, 1e-12)
        se = fit.functional(lambda h: h(1.5)).se  # which allows for bias, as the CCK band does not
        assert se > fit.asy_se[1] if name == "npiv" else se == pytest.approx(fit.asy_se[1], 1e-5)
        assert fit.test("constant").reject

    everywhere = estimator(FORMULA, DATA, controls="age", **offered(name, alpha=0.1))
    pd.testing.assert_frame_equal(everywhere.at(POINTS).to_frame(), fit.to_frame())
    stored = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(stored.to_frame(), fit.to_frame())
    assert stored.summary(details=True).as_text() == fit.summary(details=True).as_text()
    for kind in ("func", "deriv"):
        assert fit.plot(kind, showdata=True, pointwise=fit.cv is not None).get_xlabel() == "x"


def test_the_result_is_immutable(name, estimator):
    fit = baseline(name)
    with pytest.raises(AttributeError):
        fit.h = None
    with pytest.raises(AttributeError):
        fit.tuning.anything = None
    for member in ("h", "deriv", "Y", "X", "X_eval", "residuals", "influence"):
        if (name in COMPARATORS) and member == "influence":
            continue
        with pytest.raises(ValueError, match="read-only"):
            getattr(fit, member)[0] = 0


AWKWARD = {
    "ties": DATA.assign(x=DATA.x.round(1), w=DATA.w.round(1)),
    "boundary": DATA.assign(x=DATA.x.clip(lower=1.4), w=DATA.w.clip(lower=0.3)),
    "60 rows": DATA[:60],
    "outlier": DATA.assign(x=DATA.x.where(DATA.index != 0, 6.0)),
    "exact": DATA.assign(y=2 * DATA.x),
}


@pytest.mark.filterwarnings("ignore::pynpiv.NPIVWarning")
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_give_finite_results(name, estimator, case):
    fit = estimator(FORMULA, AWKWARD[case])
    assert np.isfinite(fit.to_frame()).all(axis=None)
    assert np.isfinite(fit.avg_deriv.estimate if name in COMPARATORS else fit.avg_deriv.se)
    assert np.median(np.abs(fit.residuals)) < 0.25
