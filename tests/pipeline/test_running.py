"""Progress bars, interruption, threads and missing extras."""

import sys
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pynpiv import average_derivative, conditional_moments, npiv, vmm_iv
from pynpiv._call import estimation, track
from pynpiv._threads import one_thread

FORMULA = "y ~ x | w"


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False)])
def test_progress_is_shown_on_request(survey, capsys, progress, shown):
    average_derivative(FORMULA, survey, inference="bootstrap", boot_num=20, progress=progress)
    output = capsys.readouterr()
    assert ("Bootstrap" in output.err, output.out) == (shown, "")


@pytest.mark.parametrize(
    ("quiet", "terminal", "shown"), [(0.0, True, True), (1e6, True, False), (0.0, False, False)]
)
def test_by_default_only_long_work_on_a_terminal_shows_progress(
    monkeypatch, capsys, quiet, terminal, shown
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr("pynpiv._call.QUIET_SECONDS", quiet)
    with estimation(progress=None):
        for _ in track(range(3), "Working"):
            time.sleep(0.15)
    assert ("Working" in capsys.readouterr().err) == shown


@pytest.mark.parametrize("partitioned", [False, True])
def test_an_interruption_comes_through_and_leaves_nothing_behind(survey, monkeypatch, partitioned):
    def interrupt(*_):
        raise KeyboardInterrupt

    data = survey
    if partitioned:
        data = pytest.importorskip("dask.dataframe").from_pandas(survey, npartitions=3)
    with threadpool_limits(2, "blas"):
        before, threads = npiv(FORMULA, data).h, blas_threads()
        with monkeypatch.context() as patch:
            patch.setattr("pynpiv._sieves.scores.matrices", interrupt)
            with pytest.raises(KeyboardInterrupt):
                npiv(FORMULA, data, progress=True)
        assert blas_threads() == threads
        np.testing.assert_array_equal(npiv(FORMULA, data).h, before)


def test_overlapping_fits_give_the_threads_back():
    with threadpool_limits(2, "blas"):
        before, first, second = blas_threads(), one_thread(), one_thread()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before


@pytest.mark.parametrize(
    "fit",
    [
        lambda data: average_derivative(FORMULA, data, sieve="ann"),
        lambda data: vmm_iv(FORMULA, data, critic="neural"),
        lambda data: conditional_moments(lambda t, d: d.y - t, [0], data, "w", method="neural-vmm"),
    ],
)
def test_without_torch_the_error_says_how_to_install_it(survey, monkeypatch, fit):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match="pip install torch"):
        fit(survey)
