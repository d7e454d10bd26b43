"""What an error tells the user to do works when it is done."""

import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import make_survey

from pynpiv import (
    NPIVError,
    SplineSieve,
    average_derivative,
    compare,
    conditional_moments,
    gsl_bs,
    npiv,
    series_iv,
    smoothing_spline_iv,
    tikhonov_iv,
    vmm_iv,
)

D = make_survey(400)
i = np.arange(len(D))
D = D.assign(
    high=(D.w > 0.5) * 1,
    four=np.floor(4 * D.w),
    lumpy=D.w.where(D.w > 0.9, 0),
    few=np.round(D.x * 2),
    twice=2 * D.z,
    one=1.0,
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(i % 50, "D"),
    comma=D.z.map("{:.2f}".format).str.replace(".", ","),
    code=(i % 3).astype(str),
    twin=D.region.where(i < 200, D.region.str.upper()),
    place=[f"{'tT'[j // 200]}{j % 40}" for j in i],
    who=[f"person {j // 2}" for j in i],
    own=i * 3 // 4,
    gap=D.z.mask(i < 9),
    signed=D.z - 0.5,
    size=D.town % 7,
    **{"my z": D.z},
)
LAZY, SORTED, BIG = dd.from_pandas(D, 2), D.sort_values("x"), make_survey(10_001)
LINE = {"J_x_degree": 1, "J_x_segments": 1}
AVERAGE, SPLINE = {"estimator_": average_derivative}, {"estimator_": smoothing_spline_iv}


def fitted(formula="y ~ x | w", data=D, estimator_=npiv, then=lambda fit: fit.h, **options):
    return then(estimator_(formula, data, **options))


def moments(residual=lambda t, d: d.y - t[0] - t[1] * d.x, start=(0, 1), w="w", **options):
    options |= {"then": lambda fit: fit.params}
    return {
        "estimator_": lambda _, d, **o: conditional_moments(residual, start, d, w, **o)
    } | options


def bent(t, d):
    return d.y - t[0] - t[1] * d.x - t[2] * d.x**2


def written(words, *formulas):
    return words, *({"formula": formula} for formula in formulas)


def given(words, option, *values, **rest):
    return words, {option: values[0], **rest}, *({option: value} for value in values[1:])


def asked(words, *questions, **rest):
    return given(words, "then", *questions, **rest)


def drawn(**options):
    return lambda fit: fit.plot(**options).lines[0].get_ydata()


#: The advice, a call that gets it, and the changes that each remedy makes to the call.
CASES = [
    written('"y ~ x | x"', "y ~ x", "y ~ x | w", "y ~ x | x"),
    written("I(y + z)", "y + z ~ x | w", "I(y + z) ~ x | w"),
    written('write "y ~ x | w".', "y ~ 1 + [x ~ w]", "y ~ x | w"),
    written("`my z` in backticks", "y ~ x | w + my z", "y ~ x | w + `my z`"),
    written("`backticks` around", "y ~ x | w + Q('my z')", "y ~ x | w + `my z`"),
    written('one "+" between', "y ~ x | w, z", "y ~ x | w + z"),
    written('without the frame and "$"', "y ~ D$x | w", "y ~ x | w"),
    written('drop the "- 1"', "y ~ x - 1 | w", "y ~ x | w"),
    written("Leave it out: h already bends", "y ~ x + I(x^2) | w + z", "y ~ x | w + z"),
    written('Write "x + region"', "y ~ x:region | w", "y ~ x + region | w + region"),
    written("np.<name>()", "y ~ cbrt(x) | w", "y ~ np.cbrt(x) | w"),
    written("Name the variable itself", "y ~ s(x) | w", "y ~ x | w"),
    written("Name the variable itself", "y ~ poly(x, 2) | w", "y ~ x | w"),
    written("write I(outcome - z)", "y ~ x + offset(z) | w", "I(y - z) ~ x | w"),
    written("I(region == 'east')", "region ~ x | w", "I(region == 'east') ~ x | w"),
    written(
        "as.character(x)", "as.numeric(C(town)) ~ x | w", "as.numeric(as.character(town)) ~ x | w"
    ),
    written(".iloc[0]", "I(y - z[1]) ~ x | w", "I(y - z.iloc[0]) ~ x | w"),
    written("join them with c()", "I(y - sd(z, w)) ~ x | w", "I(y - sd(c(z, w))) ~ x | w"),
    written('write "*"', "I(y:z) ~ x | w", "I(y * z) ~ x | w"),
    written("defined there", "log(signed) ~ x | w", "asinh(signed) ~ x | w"),
    written("on both sides", "y ~ x + z | w", "y ~ x + z | w + z", "y ~ x + z | w + age"),
    written("Did you mean", "y ~ x | w + regoin", "y ~ x | w + region"),
    written("Leave it out, or widen", "y ~ x | w + one", "y ~ x | w"),
    written("Add an instrument", "y ~ x + z | z + twice", "y ~ x + z | z + twice + w"),
    (
        'write "y ~ x | w", with controls="z" and absorb="town:kids"',
        {"formula": "y ~ z | town^kids | x ~ w"},
        {"formula": "y ~ x | w", "controls": "z", "absorb": "town:kids"},
    ),
    given("I(!kids)", "controls", "!kids", "I(!kids)"),
    given("I(z > 0.5)", "controls", "z > 0.5", "I(z > 0.5)"),
    given("Write C() for", "controls", "i(size)", "C(size)"),
    given("Write cr()", "controls", "ns(z, df=3)", "cr(z, df=3, constraints='center')"),
    given('Write "a:b"', "controls", "interaction(region, kids)", "region:kids"),
    given(
        "C(x, contr.treatment(value))",
        "controls",
        "relevel(size, 2)",
        "C(size, contr.treatment(2))",
    ),
    given(
        "They have east", "controls", "C(region, Treatment('East'))", "C(region, Treatment('east'))"
    ),
    given("as a term of its own", "controls", "I(region * z)", "region + z"),
    given(".dt.days, or write C(day)", "controls", "day", "C(day)"),
    given("write C(code)", "controls", "code", "C(code)"),
    given("write C(twin)", "controls", "twin", "C(twin)"),
    given("controls must be exogenous", "controls", "x:z + age", "age"),
    given("Keep it in the formula", "controls", "x", None),
    (
        "as a column first",
        {"controls": "is.na(gap)"},
        {"controls": "s", "data": D.assign(s=D.gap.isna())},
    ),
    given('write "=="', "subset", "kids = 1", "kids == 1"),
    ("pandas.to_numeric", {"subset": "code > 0"}, {"data": D.assign(code=pd.to_numeric(D.code))}),
    given("Put both in quotes, or neither", "subset", "kids == '1'", "kids == 1"),
    given('a query such as "nkids == 1"', "subset", "kids", "kids == 1", D.kids == 1),
    given('na_action="drop"', "na_action", "raise", "drop", controls="gap"),
    given("zero or positive", "weights", "signed", D.signed.clip(lower=0)),
    given(".to_numpy()", "weights", D.z.set_axis(i + 1), D.z.to_numpy()),
    given(".to_numpy()", "weights", SORTED.z, SORTED.z.to_numpy(), data=pl.from_pandas(SORTED)),
    given("Name a finer column, or none", "cluster", "one", "town", None),
    given("one or two columns", "cluster", ["town", "size", "day"], ["town", "day"]),
    given('"court:year" or a list', "absorb", 3, "town + size", "region:kids", ["town"]),
    given("Absorb coarser effects", "absorb", "town", "size", formula="y ~ I(town^2) | x | w"),
    given("Leave it out", "absorb", "town + one", "town"),
    given("less than the 50 periods", "hac_lags", 50, 49, hac="day"),
    given(
        'Try knots="uniform"',
        "knots",
        "quantiles",
        "uniform",
        formula="y ~ x | lumpy",
        J_x_segments=2,
    ),
    (
        "Write C(few), or keep",
        {"formula": "y ~ few | w"},
        {"formula": "y ~ C(few) | w"},
        {"J_x_degree": 1, "J_x_segments": 2},
    ),
    given("Raise it, or give both", "K_w_degree", 2, 3),
    given("Raise K_w_segments", "K_w_segments", 1, 8, J_x_segments=4),
    given(
        '"tensor" or "additive"',
        "basis",
        "glp",
        "tensor",
        "additive",
        formula="y ~ z | x | w",
        monotone="decreasing",
    ),
    given(
        'basis="additive"',
        "basis",
        "tensor",
        "additive",
        formula="y ~ z + age + town + signed | x | w",
        J_x_segments=3,
    ),
    given("Name a continuous regressor", "deriv_index", "kids", "x", formula="y ~ kids | x | w"),
    given("Use 'log(x)'", "deriv_index", "x", "log(x)", formula="y ~ log(x) | w"),
    given("Name the column", "newdata", [1.2, 1.5], {"x": [1.2, 1.5]}, formula="y ~ log(x) | w"),
    given("pandas.to_numeric", "newdata", {"x": ["1.5"]}, {"x": pd.to_numeric(["1.5"])}),
    given("Give fewer in terms=", "terms", 20, 2, formula="y ~ few | w", estimator_=series_iv),
    given('solver="low-rank"', "solver", "exact", "low-rank", data=BIG, **SPLINE),
    given("Use smoothing_spline_iv()", "estimator_", tikhonov_iv, smoothing_spline_iv, data=BIG),
    given("Use npiv()", "estimator_", smoothing_spline_iv, npiv, formula="y ~ high | w"),
    given(
        "Raise cross_fit, or leave it out",
        "cross_fit",
        2,
        10,
        None,
        data=D[:14],
        estimator="es",
        **AVERAGE,
    ),
    given("Leave it out", "cross_fit", 2, None, estimator="es", absorb="town", **AVERAGE),
    given('inference="influence"', "inference", "bootstrap", "influence", hac="day", **AVERAGE),
    given(
        "SplineSieve(linear=['x'])",
        "sieve",
        "spline",
        SplineSieve(linear=["x"]),
        formula="y ~ x | high",
        **AVERAGE,
    ),
    given(
        "linear=['few']",
        "sieve",
        "spline",
        SplineSieve(linear=["few"]),
        formula="y ~ few | w",
        **AVERAGE,
    ),
    given(
        "Leave out first_stage",
        "first_stage",
        "basis",
        "auto",
        formula="y ~ x | w + z",
        estimator_=series_iv,
    ),
    given("Leave out first_stage", "first_stage", "index", "auto", compat="R"),
    given("Leave out compat", "compat", "R", None, band="robust"),
    given("in memory, not Dask", "data", LAZY, LAZY.compute(), compat="R"),
    given("Call .compute()", "data", LAZY, LAZY.compute(), estimator_=tikhonov_iv),
    given("must be a query string", "subset", D.z > 0.5, "z > 0.5", data=LAZY),
    given("must be a column's name", "weights", D.z, "z", data=LAZY),
    given("Compute it as a column first", "controls", "scale(z)", "twice", data=LAZY),
    given("Rename or drop", "data", pd.concat([D, D.x], axis=1), D),
    given("Take the real part", "data", D.assign(x=D.x + 1j), D.assign(x=np.real(D.x + 1j))),
    (
        "decimal=, thousands=",
        {"controls": "comma"},
        {"data": D.assign(comma=pd.to_numeric(D.comma.str.replace(",", ".")))},
    ),
    (
        '.astype("category")',
        {"cluster": "place"},
        {"data": D.assign(place=D.place.astype(str).str.strip().str.lower())},
        {"data": D.assign(place=D.place.astype("category"))},
    ),
    (
        "pandas.to_datetime",
        {"hac": "day", "data": D.assign(day=D.day.astype(str))},
        {"data": D.assign(day=pd.to_datetime(D.day.astype(str)))},
    ),
    ("write C(who)", {"controls": "who"}, {"controls": "C(who)"}),
    ("as absorb= instead", {"controls": "C(own)"}, {"controls": None, "absorb": "own"}),
    ("J_x_degree=1, J_x_segments=1", {"formula": "y ~ x | high"}, LINE),
    (
        "npiv() with J_x_degree=1",
        {"formula": "y ~ x | high", **SPLINE},
        {"estimator_": npiv, **LINE},
    ),
    (
        "cluster=[unit, time]",
        {"hac": "day", "cluster": "town"},
        {"hac": None, "cluster": ["town", "day"]},
    ),
    ("hac_lags needs hac", {"hac_lags": 2}, {"hac": "day"}),
    ("raise the degree", {"deriv_order": 4}, {"deriv_order": 3}, {"J_x_degree": 4}),
    (
        'Leave out J_x_segments, or use band="bias-aware"',
        {"band": "robust", "J_x_segments": 2},
        {"J_x_segments": None},
        {"band": "bias-aware"},
    ),
    (
        "or write w + g",
        {"formula": "y ~ x | w:region", "first_stage": "basis"},
        {"first_stage": "auto"},
        {"formula": "y ~ x | w + region"},
    ),
    (
        "Move the exogenous ones to controls=",
        {"formula": "y ~ z | x | w", **SPLINE},
        {"formula": "y ~ x | w", "controls": "z"},
        {"estimator_": npiv},
    ),
    (
        "as dummies in controls",
        {"estimator_": vmm_iv, "quantile": 0.5, "absorb": "size"},
        {"absorb": None, "controls": "C(size)"},
    ),
    (
        "use center(), scale() or mean()",
        {"formula": "y ~ I(x.rank()) | w", "then": lambda fit: fit.predict(D[:3])},
        {"formula": "y ~ scale(x) | w"},
    ),
    asked(
        "data.map_partitions(fit.predict)",
        lambda fit: fit.residuals,
        lambda fit: LAZY.map_partitions(fit.predict).compute(),
        data=LAZY,
    ),
    asked(
        "Give base one row, or one for each",
        *(lambda fit, n=n: fit.contrast(D[:3], D[5 : 5 + n]) for n in (2, 1, 3)),
    ),
    asked(
        "return only the first item",
        lambda fit: fit.functional(lambda h: (h(1.5), 0.0)),
        lambda fit: fit.functional(lambda h: h(1.5)).se,
    ),
    asked('type="contrast", new and base', drawn(new=D), drawn(type="contrast", new=D, base=D[:1])),
    asked("below 0.5", drawn(trim=5), drawn(trim=0.05)),
    asked("a list or a dict", compare, lambda fit: compare([fit]).to_frame().estimate),
    asked(
        "x_min below x_max", lambda _: gsl_bs([1, 1]), lambda _: gsl_bs([1, 1], x_min=0, x_max=2)
    ),
    ("Add instruments", moments(bent, (0, 1, 0), "high"), moments(bent, (0, 1, 0), "w")),
    ("drop a parameter", moments(start=(0, 1, 0)), moments()),
    ("['gap'] have missing values", moments(lambda t, d: d.gap - t[0], (0,)), {"data": D.dropna()}),
    (
        "Start where it is defined",
        moments(lambda t, d: d.y - np.log(t[0]), (-1,)),
        moments(lambda t, d: d.y - np.log(t[0]), (1,)),
    ),
    (
        "numpy.column_stack",
        moments(lambda t, d: [d.y - t[0], d.z - t[1]]),
        moments(lambda t, d: np.column_stack([d.y - t[0], d.z - t[1]])),
    ),
    (
        "Correct it, or leave it out",
        moments(jacobian=lambda t, d: np.column_stack([d.one, d.x])),
        moments(jacobian=lambda t, d: -np.column_stack([d.one, d.x])),
        moments(jacobian=None),
    ),
]


@pytest.mark.parametrize("case", CASES, ids=[case[0] for case in CASES])
def test_the_advice_works(case):
    words, call, *remedies = case
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pytest.raises(NPIVError, match=re.escape(words)):
            fitted(**call)
        for remedy in remedies:
            assert np.isfinite(np.asarray(fitted(**call | remedy), float)).all()
