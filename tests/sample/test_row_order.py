"""No order of the rows matters more than a seed does."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from pynpiv import average_derivative, npiv, smoothing_spline_iv, vmm_iv
from pynpiv._sample import build_sample, partitions

POINTS = {"x": np.linspace(-1.5, 1.5, 9)}


def sorted_panel(n, periods):
    """The instrument is zero in each unit's first period."""
    w, v, e = np.random.default_rng(0).standard_normal((3, n))
    period = np.arange(n) % periods
    w *= period > 0
    x = 0.8 * w + 0.6 * v
    return pd.DataFrame({"y": 3 * expit(2 * x) + 0.6 * v + 0.8 * e, "x": x, "w": w, "t": period})


@pytest.mark.parametrize("estimator", [npiv, average_derivative, smoothing_spline_iv, vmm_iv])
def test_a_sorted_panel_fits_as_a_shuffled_one(estimator):
    data = sorted_panel(40_000, 2)
    fit, shuffled = (
        estimator("y ~ x | w", rows, POINTS) for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert abs(fit.avg_deriv.estimate - shuffled.avg_deriv.estimate) < shuffled.avg_deriv.se / 2
    assert np.mean(fit.asy_se) == pytest.approx(np.mean(shuffled.asy_se), rel=0.3)


@given(periods=st.integers(2, 8), npartitions=st.integers(1, 4))
def test_the_subsample_has_every_period_in_memory_and_on_dask(periods, npartitions):
    data = sorted_panel(1000 * periods, periods)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(partitions, "PREVIEW_ROWS", 1000)
        own = build_sample("y ~ x | w", data).subsample
        lazy = build_sample("y ~ x | w", dd.from_pandas(data, npartitions), True).subsample
    np.testing.assert_array_equal(lazy.positions, own.positions)
    np.testing.assert_array_equal(lazy.y, data.y[own.positions])
    assert data.t[own.positions].value_counts().min() > 700 / periods
