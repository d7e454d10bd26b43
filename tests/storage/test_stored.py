"""Results pickled in any released format still open, and give what they gave."""

import gzip
import importlib
import io
import json
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import make_survey
from dense import assert_close
from stored import (
    record_answers,
    record_applied,
    record_blends,
    record_bounds,
    record_policies,
    record_treatments,
)
from stored.record import report
from stored.record_more import N, indexes, numbers

import pynpiv
from pynpiv import FormulaError, NPIVError, NPIVResult, npiv
from pynpiv._formula.scope import Captured
from pynpiv._legacy import format1
from pynpiv._storage import records
from pynpiv._storage.indexes import put_together
from pynpiv._storage.records import FORMAT

FOLDER = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_every_format_opens_whole(version):
    with gzip.open(FOLDER / f"format{version}.pickle.gz") as file:
        fits = pickle.load(file)
    recorded = json.loads((FOLDER / f"format{version}.json").read_text())
    assert list(fits) == list(recorded)
    for name, fit in fits.items():
        now = report(fit)
        for member, values in recorded[name].items():
            assert len(now[member]) == len(values), (name, member)
            if values:
                assert_close(now[member], values, 1e-8)
        assert "Observations" in fit.summary().as_text()
        assert type(fit.tuning).__name__ in repr(fit.tuning)
        if isinstance(fit, NPIVResult):
            assert len(fit.to_frame()) == fit.nobs
            assert fit.plot(showdata=True).get_ylabel() == "y"


def opened(name):
    with gzip.open(FOLDER / f"{name}.pickle.gz") as file:
        return pickle.load(file), json.loads((FOLDER / f"{name}.json").read_text())


def assert_as_recorded(fits, recorded):
    assert list(fits) == list(recorded)
    for name, fit in fits.items():
        now = numbers(name, fit)
        for member, values in recorded[name].items():
            assert len(now[member]) == len(values), (name, member)
            if values:
                assert_close(now[member], values, 1e-8)


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_odd_indexes_transforms_and_handed_objects_open_whole(version):
    stored, recorded = opened(f"format{version}-more")
    fits, handed = stored["fits"], stored["handed"]
    assert_as_recorded(fits, recorded["fits"])
    for name, index in indexes().items():
        assert fits[name].to_frame().index.tolist() == index.tolist()
        assert fits[name].to_frame().index.names == index.names
    assert fits["newdata"].to_frame().index.tolist() == ["a", "b"]
    low = pd.DataFrame({"x": [1.5], "region": pd.cut([0.2], [0, 0.5, 1])})
    assert np.isfinite(fits["intervals"].predict(low)).all()
    assert fits["dask"].nobs == N
    assert {name: repr(item) for name, item in handed.items()} == recorded["handed"]
    assert handed["estimate"] == fits["newdata"].avg_deriv
    assert handed["spline sieve"] == pynpiv.SplineSieve(linear="x")
    assert handed["comparison"].plot().get_xlabel() == "x"


@pytest.mark.parametrize("version", range(2, FORMAT + 1))
def test_panels_indexes_and_comparators_open_whole(version):
    fits, recorded = opened(f"format{version}-applied")
    assert list(fits) == list(recorded)
    for name, fit in fits.items():
        now = record_applied.numbers(fit)
        assert list(now) == list(recorded[name])
        for member, values in recorded[name].items():
            assert_close(now[member], values, 1e-8)
        assert "First stage" in fit.summary().as_text()


@pytest.mark.parametrize("version", range(4, FORMAT + 1))
def test_treatments_open_whole(version):
    fits, recorded = opened(f"format{version}-treatments")
    assert list(fits) == list(recorded)
    for name, fit in through_plain_data(fits).items():
        assert_close(record_treatments.numbers(fit), recorded[name], 1e-8)
        assert "Margin reached" in fit.summary().as_text()


@pytest.mark.parametrize("version", range(4, FORMAT + 1))
def test_bounds_open_whole(version):
    fit, recorded = opened(f"format{version}-bounds")
    assert record_bounds.numbers(through_plain_data(fit)) == pytest.approx(recorded, rel=1e-6)
    assert "concave" in fit.summary().as_text()


@pytest.mark.parametrize("release", ["130", "140"])
def test_a_fit_keeps_its_releases_rule_for_averages(release):
    fit, recorded = opened(f"format4-blend-{release}")
    assert_close(record_blends.numbers(through_plain_data(fit)), recorded, 1e-8)


def test_every_record_is_in_a_recorded_file(monkeypatch):
    names, make = set(), records._instance
    monkeypatch.setattr(records, "_instance", lambda *a: names.add(a[0]) or make(*a))
    for path in FOLDER.glob(f"format{FORMAT}*.gz"):
        pickle.loads(gzip.decompress(path.read_bytes()))
    assert set(records.CLASSES) - names == {"WithGap"}  # which only format 2 held


def test_a_fit_of_format_1_works_out_its_first_stage():
    fits = opened("format1-more")[0]["fits"]
    today = npiv("y ~ x | w", make_survey(N), small_sample="none").first_stage
    assert_close(fits["text"].first_stage.F, today.F, 1e-9)
    with pytest.raises(NPIVError, match="Dask"):
        _ = fits["dask"].first_stage


def test_a_fit_of_format_1_answers_what_it_can():
    fits, old = opened("format1-more")[0]["fits"], opened("format1")[0]
    fixed = {"J_x_segments": 1, "K_w_segments": 2, "small_sample": "none"}
    fit, today = fits["text"], npiv("y ~ x | w", make_survey(N), **fixed)
    assert_close(fit.linear.anderson_rubin, today.linear.anderson_rubin, 1e-8)
    assert fit.test("exogenous").reject
    pd.testing.assert_frame_equal(fit.effects, today.effects)
    assert_close(fit.cov, today.cov, 1e-8)
    assert fit.contrast({"x": [1.8]}, {"x": [1.2]}).upper[0] < 0
    penalised = next(f for f in old.values() if "Smoothing" in repr(f))
    several = next(f for f in old.values() if isinstance(f, NPIVResult) and f.ndim > 1)
    for ask in (
        lambda: fits["dask"].linear,
        lambda: penalised.test("convex"),
        lambda: several.effects,
    ):
        with pytest.raises(NPIVError, match="stored by an earlier pynpiv"):
            ask()


def test_a_fit_of_format_1_knows_its_kind_of_band():
    fits = opened("format1")[0].values()
    names = {fit._fit.evaluator.band_kind.label for fit in fits if isinstance(fit, NPIVResult)}
    assert names >= {"CCK", "robust", "plain"}
    assert "omits" not in opened("format1")[0]["robust"].summary().as_text()


def test_public_names_and_designs_stored_by_the_first_release_open():
    stored = opened("format1-more")[0]
    assert len(stored["public"]) == 27
    assert all(item is getattr(pynpiv, item.__name__) for item in stored["public"])
    for design in stored["designs"]:
        start = np.array(list(design.start.values()))
        assert design.residual(start, design.data).shape == (20,)


def test_a_newer_format_is_refused(survey, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("pynpiv._storage.records.FORMAT", FORMAT + 1)
        stored = pickle.dumps(npiv("y ~ x | w", survey))
    with pytest.raises(NPIVError, match="Upgrade pynpiv"):
        pickle.loads(stored)


def test_a_function_stored_by_another_python_is_not_run(survey, monkeypatch):
    def double(x):
        return 2 * x

    fit = npiv("y ~ double(x) | w", survey)
    with monkeypatch.context() as patch:
        patch.setattr("pynpiv._formula.scope.PYTHON", (3, sys.version_info.minor - 1))
        stored = pickle.dumps(fit)
    opened = pickle.loads(stored)
    assert opened.summary().as_text() == fit.summary().as_text()
    with pytest.raises(FormulaError, match=r"'double'.*code for Python 3"):
        opened.predict(survey)


class Watchful(pickle.Unpickler):
    def __init__(self, stored):
        super().__init__(io.BytesIO(stored))
        self.names = set()

    def find_class(self, module, name):
        self.names.add(f"{module}.{name}")
        return super().find_class(module, name)


def through_plain_data(item):
    reader = Watchful(pickle.dumps(item))
    again = reader.load()
    foreign = {name for name in reader.names if not name.startswith(("numpy.", "datetime."))}
    assert foreign == {"pynpiv._storage.records.load"}
    return again


def test_format_1_is_stored_again_as_plain_data():
    fits, recorded = opened("format1")
    assert_as_recorded(through_plain_data(fits), recorded)
    stored, recorded = opened("format1-more")
    assert_as_recorded(through_plain_data(stored["fits"]), recorded["fits"])
    handed = through_plain_data(stored["handed"])
    assert {name: repr(item) for name, item in handed.items()} == recorded["handed"]


def test_the_recorded_files_name_every_class_that_the_migration_knows():
    names = set()
    for path in FOLDER.glob("format1*.gz"):
        reader = Watchful(gzip.decompress(path.read_bytes()))
        reader.load()
        names |= reader.names
    tables = [*format1.RECORDS.items(), *format1.FUNCTIONS.items()]
    assert {f"pynpiv.{m}.{name}" for m, row in tables for name in row.split()} <= names


def test_format_1_opens_before_pynpiv_is_imported():
    program = "import gzip, pickle, sys; print(pickle.load(gzip.open(sys.argv[1]))['glp'].nobs)"
    command = [sys.executable, "-c", program, FOLDER / "format1.pickle.gz"]
    assert subprocess.check_output(command, text=True).strip() == "150"


DAYS, K = pd.date_range("2020-03-01", periods=N), np.arange(N)
INDEXES = indexes() | {
    "range": pd.RangeIndex(5, 5 + 2 * N, 2, name=("a", 1)),
    "summer time": DAYS.tz_localize("Europe/London"),
    "seconds": DAYS.as_unit("s").insert(0, pd.NaT)[:N],
    "durations": pd.to_timedelta(K, "D"),
    "years": pd.period_range("1900", periods=N, freq="Y"),
    "hours": pd.period_range("2000", periods=N, freq="2h"),
    "intervals": pd.interval_range(DAYS[0], periods=N, closed="left"),
    "bins": pd.CategoricalIndex(pd.cut(K, 4)),
    "nullable": pd.Index([None, *K[1:]], dtype="Int64"),
    "arrow": pd.Index([None, *map(str, K[1:])], dtype="string[pyarrow]").astype("string"),
    "inferred text": pd.Index(list(map(str, K))),
    "mixed": pd.Index([pd.NA, pd.NaT, DAYS[0], ("a", DAYS[1]), *range(N - 4)], dtype=object),
    "floats": pd.Index(K / 2, dtype="float32"),
    "nested": pd.MultiIndex.from_arrays([pd.cut(K, 3), DAYS.to_period("M"), K % 2 == 0]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_the_callers_index_survives_as_plain_data(survey, kind):
    data = survey[:N].set_axis(INDEXES[kind])
    fit = npiv("y ~ x | w", data, J_x_segments=1, boot_num=9)
    for item in (fit, fit.at(data)):
        pd.testing.assert_frame_equal(through_plain_data(item).to_frame(), item.to_frame())


@pytest.mark.parametrize(
    "term",
    ["scale(x)", "center(x)", "I(bs(x, df=4)[4] + x)", "I(cr(x, df=3)[3] + x)", "poly(x, 1)"],
)
def test_fitted_transforms_and_dated_categories_survive_as_plain_data(survey, term):
    data = survey.assign(wave=DAYS[survey.kids.astype(int)])
    fit = npiv(f"y ~ {term} + C(wave) | w + C(wave)", data, controls="bs(z, df=4)", J_x_segments=1)
    again = through_plain_data(fit)
    assert_close(again.predict(data[:5]), fit.h[:5], 1e-12)
    assert again.summary().as_text() == fit.summary().as_text()


@pytest.mark.parametrize(("old", "unit"), [("A-DEC", "Y"), ("2H", "2h"), ("T", "min")])
def test_periods_named_by_an_old_pandas_open(old, unit):
    index = pd.period_range("2000", periods=3, freq=unit)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        assert put_together("periods", [None], index.asi8, old).equals(index)


@pytest.mark.parametrize("change", [{"@": "Unheard"}, {"novelty": 1}])
def test_a_record_or_field_from_a_later_release_is_refused(survey, change):
    load, (stored,) = npiv("y ~ x | w", survey).avg_deriv.__reduce__()
    with pytest.raises(NPIVError, match="Upgrade pynpiv"):
        load(stored | {"value": stored["value"] | change})


@pytest.mark.parametrize(
    ("estimator", "formula"),
    [
        (npiv, "y ~ x + z | w + z"),
        (pynpiv.average_derivative, "y ~ x | w"),
        (pynpiv.smoothing_spline_iv, "y ~ x | w"),
        (pynpiv.vmm_iv, "y ~ x + z | w + z"),
    ],
)
@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937])
def test_a_small_fit_is_stored_small_and_draws_the_same_band(estimator, formula, bits):
    fit = estimator(formula, make_survey(200), seed=np.random.Generator(bits(3)))
    assert len(pickle.dumps(fit)) < 300_000
    again = through_plain_data(fit)
    np.testing.assert_array_equal(again.h_upper, fit.h_upper)
    assert again.test("concave") == fit.test("concave")


def test_a_fit_of_format_2_answers_as_it_did():
    """The answers are those of the release that stored it."""
    fits = opened("format2")[0]
    recorded = json.loads((FOLDER / "format2-answers.json").read_text())
    for name, answers in recorded.items():
        for fit in (fits[name], through_plain_data(fits[name])):
            assert_close(record_answers.answers(fit), answers, 1e-8)
            assert fit.first_stage.shape_F.isna().all()
    for version in range(3, FORMAT + 1):
        path = FOLDER / f"format{version}-migrated.pickle.gz"
        again = pickle.loads(gzip.decompress(path.read_bytes()))
        assert_close(record_answers.answers(again), recorded["data-driven"], 1e-8)


def test_a_fit_of_format_3_answers_as_it_did():
    fits = opened("format3")[0]
    for name, answers in json.loads((FOLDER / "format3-answers.json").read_text()).items():
        for fit in (fits[name], through_plain_data(fits[name])):
            assert_close(record_policies.with_a_policy(fit), answers, 1e-8)


@pytest.mark.parametrize(("new", "old"), [("Y-DEC", "A-DEC"), ("2Y-JUN", "2A-JUN"), ("3min", "3T")])
def test_periods_open_under_the_name_that_any_pandas_gives_them(new, old):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        one, other = (put_together("periods", [None], np.arange(3), unit) for unit in (new, old))
    assert one.equals(other)
    assert one[0].year == 1970


def test_a_function_is_found_where_its_private_module_has_gone():
    stored = Captured("expit", None)
    stored._packed = b"cscipy.special._of_another_version\nexpit\n."
    assert stored.value(0) == 0.5


def test_opening_format_1_leaves_live_modules_as_they_are():
    for module, names in format1.RECORDS.items():
        home = importlib.import_module(f"pynpiv.{module}")
        for name in names.split():
            is_retired = getattr(home, name) in records.RETIRED.values()
            assert not (is_retired and hasattr(home, "__file__")), (module, name)
