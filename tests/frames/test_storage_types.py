"""How a column is stored makes no difference to the fit."""

import dask.dataframe as dd
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from conftest import make_survey

from pynpiv import DataError, npiv

DATA = make_survey().assign(
    code=lambda d: pd.Categorical(d.town % 4),
    label=lambda d: pd.Categorical(d.region, ["south", "east", "north"], ordered=True),
    flag=lambda d: d.age > 0.5,
    time=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(5 * d.town, "h"),
    zoned=lambda d: d.time.dt.tz_localize("Asia/Tokyo"),
)


def arrow_backed(data):
    return pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)


def polars_frame(data):
    return pl.from_pandas(data.drop(columns="code")).cast({"label": pl.Enum(list(LEVELS))})


LEVELS = DATA.label.cat.categories
CONTAINERS = {
    "arrow-backed": arrow_backed,
    "arrow-backed on Dask": lambda data: dd.from_pandas(arrow_backed(data), 2),
    "arrow table": pa.Table.from_pandas,
    "nullable": pd.DataFrame.convert_dtypes,
    "dict of arrow-backed": lambda data: dict(arrow_backed(data).items()),
    "polars": polars_frame,
    "lazy polars": lambda data: polars_frame(data).lazy(),
}
CALLS = [
    ("y ~ x | w", {"controls": "code"}),
    ("y ~ x + code | w + code", {}),
    ("y ~ x | w:code", {}),
    ("y ~ x | w", {"controls": "label + flag:z"}),
    ("y ~ x | w", {"subset": "label > 'south'", "cluster": "zoned"}),
    ("y ~ x | w", {"subset": "zoned >= '2020-01-03'"}),
    ("y ~ x | w", {"subset": "zoned.dt.hour < 12"}),
    ("y ~ x | w", {"subset": "time >= '2020-01-03'", "absorb": "label"}),
    ("y ~ x | w", {"hac": "zoned", "hac_lags": 2}),
]


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize(
    ("container", "formula", "options"),
    [
        (container, *call)
        for container in CONTAINERS
        for call in CALLS
        if not ("polars" in container and "code" in str(call))  # its categories are all text
    ],
)
def test_the_fit_is_that_of_plain_pandas(container, formula, options):
    fit, expected = (
        npiv(formula, data, boot_num=9, J_x_segments=1, **options)
        for data in (CONTAINERS[container](DATA), DATA)
    )
    assert fit.nobs == expected.nobs
    pd.testing.assert_series_equal(fit.params, expected.params)
    pd.testing.assert_frame_equal(fit.effects, expected.effects)


@pytest.mark.parametrize("kind", ["Int128", "UInt128"])
def test_the_widest_integers_can_be_labels_and_numbers(kind):
    data = polars_frame(DATA).cast({"town": getattr(pl, kind), "weight": getattr(pl, kind)})
    fit, expected = (npiv("y ~ x | w", d, cluster="town", weights="weight") for d in (data, DATA))
    pd.testing.assert_frame_equal(fit.effects, expected.effects)


@pytest.mark.parametrize("option", ["subset", "weights", "cluster"])
@pytest.mark.parametrize("library", [pl, *[pd] * hasattr(pd, "col")])
def test_an_expression_of_a_column_is_refused_by_name(library, option):
    with pytest.raises(DataError, match=f"{option} is an expression of {library.__name__}"):
        npiv("y ~ x | w", DATA, **{option: library.col("x") > 1})
