"""The default lag finds a season, and the warning of persistence is no false alarm."""

import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

from pynpiv import NPIVWarning, npiv


def fit_of_a_series(seed, periods, autoregression):
    rng = np.random.default_rng(seed)
    w, u = lfilter([1], autoregression, rng.standard_normal((2, periods + 400)))[:, 400:]
    x = w + 0.5 * u + rng.standard_normal(periods)
    data = {"y": x + u, "x": x, "w": w, "t": np.arange(periods)}
    return npiv("y ~ x | w", data, hac="t", boot_num=2)


@pytest.mark.filterwarnings("ignore::pynpiv.WeakInstrumentWarning")
def test_monthly_data_that_are_correlated_a_year_apart_are_covered():
    """A lag that stops at the first dip covers 0.74."""
    lines = [
        fit_of_a_series(seed, 480, np.r_[1, [0] * 11, -0.85]).linear.tsls for seed in range(60)
    ]
    assert sum(line.lower < 1 < line.upper for line in lines) >= 52


def test_independent_periods_are_seldom_called_persistent():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(60):
            fit_of_a_series(seed, 30, [1])
    assert sum("persistent" in str(item.message) for item in caught) <= 7


def test_series_that_wander_are_called_persistent():
    with pytest.warns(NPIVWarning) as caught:
        fit_of_a_series(0, 200, [1, -0.99])
    assert any("persistent" in str(item.message) for item in caught)
