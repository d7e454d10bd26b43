"""A Dask DataFrame gives the fit of the same rows in memory."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from conftest import make_survey
from dense import assert_close
from distributed import Client, LocalCluster

from pynpiv import DataError, FormulaError, MissingDataWarning, NPIVError, npiv, vmm_iv
from pynpiv._sample import build_sample, partitions, quantiles

POINTS = {"x": np.linspace(1.1, 1.9, 20), "z": np.linspace(0.1, 0.9, 20), "kids": np.ones(20)}
EVERYTHING = {
    "controls": "age + region",
    "weights": "weight",
    "cluster": "town",
    "subset": "z < 0.95",
}


@pytest.fixture
def data():
    # Sorted, so that no partition has every category; clusters span them all.
    frame = make_survey(3000).sort_values(["region", "kids"], ignore_index=True)
    frame.loc[:600, "w"] = np.nan  # the first partition is left empty
    return frame


def assert_same_as_in_memory(formula, data, **options):
    with pytest.warns(MissingDataWarning, match=r"Dropped \d{3} rows"):
        fit, expected = (
            npiv(formula, d, POINTS, **options) for d in (dd.from_pandas(data, 5), data)
        )
    for member in ("h", "asy_se", "h_upper", "h_lower_deriv", "beta"):
        assert_close(getattr(fit, member), getattr(expected, member), 1e-7)
    assert fit.avg_deriv.se == pytest.approx(expected.avg_deriv.se, 1e-7)
    np.testing.assert_allclose(fit.std_errors, expected.std_errors, 1e-7)
    assert fit.summary().as_text() == expected.summary().as_text()


def test_two_worker_processes(data):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        assert_same_as_in_memory("y ~ log(x) + kids | w + kids", data, **EVERYTHING)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        with pytest.raises(DataError, match="infinite"):
            npiv("y ~ x | log(town)", dd.from_pandas(data, 5))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | w", {"knots": "quantiles"}),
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


def test_other_estimators_ask_for_the_rows(survey):
    with pytest.raises(DataError, match=r"\.compute\(\)"):
        vmm_iv("y ~ x | w", dd.from_pandas(survey, 3))
