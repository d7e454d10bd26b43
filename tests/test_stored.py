"""Results pickled in any released format still open, and give what they gave."""

import gzip
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense import assert_close
from stored.record import report
from stored.record_more import N, indexes, numbers

import pynpiv
from pynpiv import FormulaError, NPIVError, NPIVResult, npiv
from pynpiv._results.stored import FORMAT

FOLDER = Path(__file__).parent / "stored"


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


def test_public_names_and_designs_stored_by_the_first_release_open():
    stored = opened("format1-more")[0]
    assert len(stored["public"]) == 27
    assert all(item is getattr(pynpiv, item.__name__) for item in stored["public"])
    for design in stored["designs"]:
        start = np.array(list(design.start.values()))
        assert design.residual(start, design.data).shape == (20,)


def test_a_newer_format_is_refused(survey, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("pynpiv._results.stored.FORMAT", FORMAT + 1)
        stored = pickle.dumps(npiv("y ~ x | w", survey))
    with pytest.raises(NPIVError, match="Upgrade pynpiv"):
        pickle.loads(stored)


def test_a_function_stored_by_another_python_is_not_run(survey, monkeypatch):
    def double(x):
        return 2 * x

    fit = npiv("y ~ double(x) | w", survey)
    with monkeypatch.context() as patch:
        patch.setattr("pynpiv._sample.scope.PYTHON", (3, sys.version_info.minor - 1))
        stored = pickle.dumps(fit)
    opened = pickle.loads(stored)
    assert opened.summary().as_text() == fit.summary().as_text()
    with pytest.raises(FormulaError, match=r"'double'.*code for Python 3"):
        opened.predict(survey)
