"""A Dask DataFrame gives the fit of the same rows in memory."""

import pickle
import threading
import warnings
from functools import partial

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from conftest import make_survey
from dense import assert_close
from distributed import Client, LocalCluster

from pynpiv import (
    DataError,
    FormulaError,
    MissingDataWarning,
    NPIVError,
    WeakInstrumentWarning,
    average_derivative,
    npiv,
    series_iv,
    smoothing_spline_iv,
    vmm_iv,
)
from pynpiv._methods.sieve.fit import SieveTSLS
from pynpiv._sample import build_sample, partitions, quantiles

POINTS = {"x": np.linspace(1.1, 1.9, 20), "z": np.linspace(0.1, 0.9, 20), "kids": np.ones(20)}
P_ISMD = partial(average_derivative, estimator="p-ismd")
EVERYTHING = {
    "controls": "age + region",
    "weights": "weight",
    "cluster": "town",
    "subset": "z < 0.95",
}


@pytest.fixture(autouse=True)
def few_rows_in_the_preview(monkeypatch):
    """Otherwise it would hold them all, and the partitions would hardly be read."""
    monkeypatch.setattr(partitions, "PREVIEW_ROWS", 250)


@pytest.fixture
def data():
    # Sorted, so that no partition has every category; clusters span them all.
    frame = make_survey(3000).sort_values(["region", "kids"], ignore_index=True)
    frame.loc[:600, "w"] = np.nan  # the first partition is left empty
    return frame


def assert_same_as_in_memory(formula, data, fitter=npiv, **options):
    with pytest.warns(MissingDataWarning, match=r"Dropped \d{3} rows"):
        fit, expected = (
            fitter(formula, d, POINTS, **options) for d in (dd.from_pandas(data, 5), data)
        )
    for member in ("h", "asy_se", "h_upper", "h_lower_deriv", "beta"):
        assert_close(getattr(fit, member), getattr(expected, member), 1e-7)
    assert fit.avg_deriv.se == pytest.approx(expected.avg_deriv.se, 1e-7)
    np.testing.assert_allclose(fit.std_errors, expected.std_errors, 1e-7)
    fit = pickle.loads(pickle.dumps(fit))
    assert fit.summary().as_text() == expected.summary().as_text()


def test_two_worker_processes(data):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        assert_same_as_in_memory("y ~ log(x) + kids | w + kids", data, **EVERYTHING)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        with pytest.raises(DataError, match="infinite"):
            npiv("y ~ x | log(town)", dd.from_pandas(data, 5))

        def job(rows):
            import dask.dataframe

            return pickle.dumps(npiv("y ~ x | w", dask.dataframe.from_pandas(rows, 2)))

        # Each worker's only thread then waits in a fit.
        inside = [client.submit(job, data.dropna(), pure=False) for _ in range(2)]
        expected = npiv("y ~ x | w", data.dropna()).linear.tsls.se
        for future in inside:
            fit = pickle.loads(future.result(timeout=60))
            assert fit.linear.tsls.se == pytest.approx(expected)
            assert fit.test("exogenous").reject


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | w", {"knots": "quantiles"}),
        ("y ~ x | w", {"weights": "weight", "controls": "age"}),
        ("y ~ x | w", {"J_x_segments": 2, "hac": "town", "small_sample": "none"}),
        ("y ~ x | w", {"band": "robust", **EVERYTHING}),
        ("y ~ x + z + kids | w + z + kids", {"band": "bias-aware", **EVERYTHING}),
        ("y ~ x + z | w + z", {"basis": "additive", "monotone": "decreasing"}),
    ],
)
@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_local_schedulers(data, formula, options, scheduler):
    with dask.config.set(scheduler=scheduler):
        assert_same_as_in_memory(formula, data, **options)


def test_quantiles_are_exact_beyond_the_preview(monkeypatch):
    monkeypatch.setattr(partitions, "PREVIEW_ROWS", 50)
    data = make_survey(2000).assign(x=lambda d: d.x.clip(lower=1.3))
    sample = build_sample("y ~ x | w", dd.from_pandas(data, 3), allow_dask=True)
    steps = np.linspace(0, 1, 17)
    assert_close(quantiles(sample, "X", 0, steps), np.quantile(data.x, steps), 1e-14)


def test_without_newdata_it_reports_a_grid_and_no_rows(survey):
    fit = pickle.loads(pickle.dumps(npiv("y ~ x | w", dd.from_pandas(survey, 3))))
    assert_close(fit.X_eval[:, 0], np.linspace(survey.x.min(), survey.x.max(), 200), 1e-14)
    assert fit.plot().get_xlabel() == "x"
    assert fit.test("increasing").reject
    for member in ("residuals", "Y", "X", "W", "influence"):
        with pytest.raises(NPIVError, match="Dask"):
            getattr(fit, member)


@pytest.mark.parametrize("term", ["scale(x)", "I(x - mean(x))", "I(x.rank())", "I(x > x.median())"])
def test_a_transform_of_the_whole_column_is_refused(survey, term):
    with pytest.raises(FormulaError, match="needs the whole column"):
        npiv(f"y ~ {term} | w", dd.from_pandas(survey, 3))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": np.ones(600)}, "a column's name"),
        ({"subset": "x > x.mean()"}, "whole column"),
        ({"compat": "R"}, "in memory"),
    ],
)
def test_what_partitions_cannot_do_is_refused(survey, options, words):
    with pytest.raises(NPIVError, match=words):
        npiv("y ~ x | w", dd.from_pandas(survey, 3), **options)


@pytest.mark.parametrize("fitter", [smoothing_spline_iv, vmm_iv, P_ISMD])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | w", {}),
        ("y ~ x | w + z", EVERYTHING),
        ("y ~ x | w + kids", {"first_stage": "basis", "absorb": "town", "controls": "age"}),
    ],
)
def test_the_other_estimators_that_are_sums(data, fitter, formula, options):
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
        warnings.simplefilter("ignore", WeakInstrumentWarning)
        assert_same_as_in_memory(formula, data, fitter, **options)


@pytest.mark.parametrize(
    ("fitter", "cause"),
    [
        (partial(vmm_iv, quantile=0.5), "A quantile"),
        (partial(smoothing_spline_iv, monotone="increasing"), "monotone"),
        (partial(smoothing_spline_iv, solver="exact"), "exact"),
        (average_derivative, "p-ismd"),
        (partial(P_ISMD, inference="bootstrap"), "bootstrap"),
        (series_iv, "This estimator"),
    ],
)
def test_the_rest_ask_for_the_rows(survey, fitter, cause):
    with pytest.raises(DataError, match=rf"{cause}.*\.compute\(\)"):
        fitter("y ~ x | w", dd.from_pandas(survey, 3))


class Watched:
    """A frame of one partition that counts its reads, and can be taken away."""

    reads, is_gone = 0, False

    def __init__(self, data):
        Watched.reads, Watched.is_gone = 0, False
        self.frame = dd.from_pandas(data, 1).map_partitions(Watched.read, meta=data)

    @staticmethod
    def read(partition):
        if Watched.is_gone:
            raise FileNotFoundError("part.0.parquet")
        Watched.reads += 1
        return partition


@pytest.mark.parametrize(("nrows", "reads"), [(400, 3), (3000, 8)])
def test_a_default_fit_reads_the_data_at_most_eight_times(nrows, reads):
    data = make_survey(nrows)
    source = Watched(data)
    fit, expected = npiv("y ~ x | w", source.frame, POINTS), npiv("y ~ x | w", data, POINTS)
    assert "linear 2SLS" in str(fit.summary())
    assert_close(fit.effects.to_numpy(), expected.effects.to_numpy(), 1e-9)
    assert_close(fit.first_stage.index_F, expected.first_stage.index_F, 1e-9)
    assert_close(fit.linear.anderson_rubin, expected.linear.anderson_rubin, 1e-9)
    assert source.reads == reads
    for null in ("exogenous", "increasing"):
        assert fit.test(null).statistic == pytest.approx(expected.test(null).statistic, 1e-7)


def test_a_fit_outlives_its_frame():
    data = make_survey(3000)
    fit, expected = npiv("y ~ x | w", Watched(data).frame, POINTS), npiv("y ~ x | w", data, POINTS)
    Watched.is_gone = True
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert each.avg_deriv.se == pytest.approx(expected.avg_deriv.se)
        assert str(each.summary()) == str(expected.summary())
        for null in ("increasing", "exogenous"):
            assert each.test(null).statistic == pytest.approx(expected.test(null).statistic, 1e-7)
        assert_close(each.first_stage.shape_F, expected.first_stage.shape_F, 1e-7)
        assert each.plot("first_stage").get_xlabel() == "w"


def test_mapping_predict_starts_no_further_pass():
    data = make_survey(3000)
    source = Watched(data)
    fit = npiv("y ~ x | w", source.frame)
    assert_close(source.frame.map_partitions(fit.predict).compute(), fit.predict(data), 1e-12)
    assert source.reads == 9


def test_a_fit_that_fails_between_passes_leaves_no_thread(monkeypatch):
    def failing(*_):
        raise DataError("The fit failed.")

    before = threading.active_count()
    monkeypatch.setattr(SieveTSLS, "fit", failing)
    with dask.config.set(scheduler="synchronous"), pytest.raises(DataError, match="fit failed"):
        npiv("y ~ x | w", dd.from_pandas(make_survey(3000), 2))
    for thread in threading.enumerate()[before:]:
        thread.join(5)
    assert threading.active_count() <= before


def test_a_blended_average_takes_no_further_pass():
    w, v, e = np.random.default_rng(0).standard_normal((3, 3000))
    x = np.exp(0.7 * w + 0.7 * v)
    source = Watched(data := pd.DataFrame({"y": np.log(x) + 0.3 * (v + e), "x": x, "w": w}))
    fit, expected = npiv("y ~ x | w", source.frame), npiv("y ~ x | w", data)
    assert "x (blended)" in str(fit.summary(details=True))
    assert_close(fit.effects.to_numpy(), expected.effects.to_numpy(), 1e-7)
    assert source.reads == 8


def firm_mean(values, firm):
    return values.groupby(firm).transform("mean")


def firm_total(values, firm):
    """The same kind of thing, under names that give nothing away."""
    _, position = np.unique(firm, return_inverse=True)
    return np.bincount(position, values)[position]


def doubled(values):
    return 2 * values


@pytest.mark.parametrize(
    "term",
    [
        'z.groupby(firm).transform("mean")',
        "z.groupby(firm).cumsum()",
        "I(z * firm.duplicated())",
        "np.maximum.accumulate(firm)",
        "firm_mean(z, firm)",
        "firm_total(z, firm)",
    ],
)
def test_a_term_across_rows_is_refused_though_no_partition_shows_it(survey, term):
    by_year = dd.from_pandas(survey.assign(firm=np.tile(np.arange(120), 5)), 5)
    for options in ({"controls": term}, {"subset": f"{term} > 0.1"}):
        with pytest.raises(FormulaError, match="needs the whole column"):
            npiv("y ~ x | w", by_year, **options)


@pytest.mark.parametrize(
    "term",
    [
        "np.log(z + np.pi)",
        "np.where(z > 0.5, z, 0)",
        "z.clip(0.2, 0.8).round(1)",
        "I(region.str.upper().str[0])",
        "I(town %in% c(1, 2, 3))",
        "C(kids, contr.treatment(1))",
        "doubled(z)",
    ],
)
def test_a_term_that_works_row_by_row_is_taken(survey, term):
    fit, expected = (
        npiv("y ~ x | w", data, controls=term) for data in (dd.from_pandas(survey, 3), survey)
    )
    assert_close(fit.params, expected.params, 1e-8)


def test_an_index_that_is_a_key_keeps_its_values(survey):
    data = survey.sort_values("town").set_index("town")
    options = {"cluster": "town", "subset": "index > 4"}
    fit, expected = (npiv("y ~ x | w", d, **options) for d in (dd.from_pandas(data, 4), data))
    assert fit.nobs == expected.nobs == (data.index > 4).sum()
    assert_close(fit.effects, expected.effects, 1e-8)


def test_cells_are_absorbed_across_an_empty_partition(survey):
    data = survey.assign(part=np.arange(600) // 200)
    options = {"absorb": "region:kids", "subset": "part != 1"}
    fit, expected = (npiv("y ~ x | w", d, **options) for d in (dd.from_pandas(data, 3), data))
    assert_close(fit.effects, expected.effects, 1e-8)
