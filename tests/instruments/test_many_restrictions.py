"""Tests of more restrictions than long lags leave degrees of freedom for."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pynpiv import npiv


@pytest.mark.filterwarnings("ignore::pynpiv.NPIVWarning")
@pytest.mark.parametrize("seed", range(3))
def test_ten_persistent_instruments_give_a_set_that_holds_the_truth(seed):
    *W, v, e = lfilter([1], [1, -0.8], np.random.default_rng(seed).standard_normal((12, 240)))
    x, instruments = sum(W) / 10**0.5 + 0.5 * v, {f"w{k}": w for k, w in enumerate(W)}
    data = instruments | {"x": x, "y": x + v + e, "t": np.arange(240)}
    fit = npiv("y ~ x | " + " + ".join(instruments), data, hac="t")
    assert any(low < 1 < high for low, high in fit.linear.anderson_rubin)
    assert 0.05 < fit.test("valid_instruments").pvalue <= 1
    assert "nan" not in str(fit.summary())
