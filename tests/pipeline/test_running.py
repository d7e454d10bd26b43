"""Progress bars, interruption, threads and missing extras."""

import copy
import gc
import pickle
import sys
import threading
import time
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from conftest import make_survey
from threadpoolctl import threadpool_info, threadpool_limits

from pynpiv import (
    ConvergenceWarning,
    Estimate,
    NeuralSieve,
    SplineSieve,
    average_derivative,
    conditional_moments,
    control_function,
    npiv,
    vmm_iv,
)
from pynpiv._call import estimation, track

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


def test_overlapping_fits_in_a_pool_leave_the_threads_as_they_were():
    torch = pytest.importorskip("torch")

    def fit(hook):
        def weight(frame):
            hook()
            return np.ones(len(frame))

        sieve = NeuralSieve(max_steps=30)
        return average_derivative(FORMULA, make_survey(200), sieve=sieve, weight_function=weight)

    first_in, second_in, before = threading.Event(), threading.Event(), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with threadpool_limits(2, "blas"), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            blas = blas_threads()
            with ThreadPoolExecutor(2) as pool:  # the first to start ends first
                first = pool.submit(fit, lambda: (first_in.set(), second_in.wait(20)))
                first_in.wait(20)
                pool.submit(fit, lambda: (second_in.set(), first.result(20))).result(60)
            assert blas_threads() == blas
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(torch.get_num_threads).result() == torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


def test_a_fit_on_dask_touches_no_warning_filter():
    dd, seen = pytest.importorskip("dask.dataframe"), []

    def bend(values):
        seen.append(("ignore", None, Warning, None, 0) in warnings.filters)
        return np.arcsinh(values)

    npiv("y ~ bend(x) | w", dd.from_pandas(make_survey(), 4))
    assert set(seen) == {False}


@pytest.mark.parametrize("estimator", [npiv, average_derivative, control_function])
def test_a_result_lets_go_of_the_callers_frame(estimator):
    data = make_survey()
    alive, fit = weakref.ref(data), estimator(FORMULA, data, controls="age")
    del data
    gc.collect()
    assert alive() is None
    assert fit.linear.weights is not None


class MySieve(SplineSieve):
    pass


class MyEstimate(Estimate):
    pass


@pytest.mark.parametrize("mine", [MySieve(degree=2), MyEstimate(1.0, 0.1, 0.8, 1.2, 0.0, 0.05)])
def test_a_subclass_of_a_public_record_can_be_copied_and_pickled(mine):
    for again in (copy.copy(mine), copy.deepcopy(mine), pickle.loads(pickle.dumps(mine))):
        assert (type(again), again) == (type(mine), mine)


def test_so_can_a_fit_that_holds_one(survey):
    fit = average_derivative(FORMULA, survey, sieve=MySieve())
    assert pickle.loads(pickle.dumps(fit)).avg_deriv == fit.avg_deriv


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
