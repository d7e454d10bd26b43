"""Results pickled in any released format still open, and give what they gave."""

import gzip
import json
import pickle
import sys
from pathlib import Path

import pytest
from dense import assert_close
from stored.record import report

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
