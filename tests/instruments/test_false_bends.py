"""Controls that would pass for a bend in h: a product of two, or a running variable."""

import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from pynpiv import NPIVWarning, npiv, smoothing_spline_iv


def interacting(product, seed=0, n=4000):
    rng = np.random.default_rng(seed)
    c, other, w, v, e = rng.standard_normal((5, n))
    d = rng.choice([-1.0, 1.0], n)
    w = 0.6 * c + 0.6 * d + 0.7 * w
    y = w + 1.1 * v + c + product * c * d + e
    return pd.DataFrame({"y": y, "x": w + 0.6 * v, "w": w, "c": 100 * c, "d": d, "other": other})


@pytest.mark.parametrize("container", [pd.DataFrame, lambda data: dd.from_pandas(data, 3)])
def test_a_product_of_controls_is_named_and_the_advice_works(container):
    data = container(interacting(0.3))
    with pytest.warns(NPIVWarning) as caught:
        assert npiv("y ~ x | w", data, controls="other + c + d").test("linear").reject
    assert re.search("add products .* starting with (c:d|d:c)", str(caught[0].message))
    assert not npiv("y ~ x | w", data, controls="other + c + d + c:d").test("linear").reject


@pytest.mark.parametrize("bend", [0, 0.3])
def test_controls_that_add_up_are_seldom_blamed_whatever_h_is(bend):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(30):
            data = interacting(0, seed, 1500).assign(y=lambda d: d.y + bend * d.x**2)
            npiv("y ~ x | w", data, controls="other + c + d", boot_num=9)
    blamed = sum("add products" in str(item.message) for item in caught)
    assert blamed <= 4  # the 98th percentile at a rate of 0.05


def threshold(n=3000):
    rng = np.random.default_rng(0)
    v, e = rng.standard_normal((2, n))
    running = rng.uniform(-2, 2, n)
    kink = running.clip(0)
    x = 2 * kink + 0.5 * v
    columns = {"running": running, "kink": kink, "above": 1.0 * (running > 0)}
    return pd.DataFrame({"y": x + 0.1 * running**3 + v + e, "x": x, **columns})


@pytest.mark.parametrize("estimator", [npiv, smoothing_spline_iv])
@pytest.mark.parametrize("instruments", ["kink", "kink + above"])
def test_a_kink_sees_only_a_line_and_says_so(estimator, instruments):
    with pytest.warns(NPIVWarning, match="of the control 'running'.*Report linear.tsls") as caught:
        fit = estimator(f"y ~ x | {instruments}", threshold(), controls="running")
    assert not any("cr(" in str(item.message) for item in caught)
    assert "a line only" in str(fit.summary())


def test_a_line_at_a_kink_needs_no_warning():
    line = {"J_x_degree": 1, "J_x_segments": 1, "K_w_degree": 1, "K_w_segments": 1}
    fit = npiv("y ~ x | kink", threshold(), controls="running", **line)
    assert fit.avg_deriv.estimate == pytest.approx(fit.linear.tsls.estimate)


def test_an_instrument_and_a_control_of_the_same_states_are_no_kink():
    rng = np.random.default_rng(0)
    state = rng.integers(50, size=2000)
    w, c = rng.standard_normal((2, 50))[:, state]
    v, e = rng.standard_normal((2, 2000))
    data = {"y": w + 2 * v + e, "x": w + 0.5 * v, "w": w, "c": c}
    assert npiv("y ~ x | w", data, controls="c").first_stage.shape_F.iloc[1] > 10
