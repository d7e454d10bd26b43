"""Where the data do not support a curve, the warning names the cause."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from pynpiv import (
    ExtrapolationWarning,
    NPIVWarning,
    average_derivative,
    control_function,
    npiv,
    smoothing_spline_iv,
    vmm_iv,
)
from pynpiv._sample import build_sample, partitions
from pynpiv._sample.far_values import far_value

w, v, e = np.random.default_rng(0).standard_normal((3, 1200))
DATA = pd.DataFrame({"y": w + 1.2 * v + 0.5 * e, "x": w + 0.7 * v, "w": w})
DATA["g"] = np.where(np.arange(1200) % 2, "old", "young")
APART = DATA.assign(x=DATA.x + 12 * (DATA.g == "old"))
BY_GROUP = "y ~ x + g | w + g"
SEVERAL = [npiv, average_derivative, control_function, vmm_iv]


@pytest.mark.parametrize("fitter", SEVERAL)
def test_a_point_beyond_its_own_groups_range_is_warned_of(fitter):
    with pytest.warns(ExtrapolationWarning, match="50% of the rows .* effect of 'g' extrapolates"):
        fit = pickle.loads(pickle.dumps(fitter(BY_GROUP, APART)))
    assert np.isfinite(fit.predict({"x": [12.0, 0.0], "g": ["old", "young"]})).all()
    young = APART.x[APART.g == "young"]
    words = f"own group's range of 'x', which is {young.min():.6g} to {young.max():.6g} where g = y"
    for ask in (
        lambda: fit.predict({"x": [12.0], "g": ["young"]}),
        lambda: fit.contrast({"x": [12.0], "g": ["old"]}, {"x": [12.0], "g": ["young"]}),
        lambda: fit.functional(lambda h: h(x=12.0, g="young")),
    ):
        with pytest.warns(ExtrapolationWarning, match=words):
            ask()


def test_groups_that_are_alike_share_a_grid():
    grid = np.linspace(DATA.x.min(), DATA.x.max(), 9)
    points = pd.DataFrame({"x": np.tile(grid, 2), "g": np.repeat(["old", "young"], 9)})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.isfinite(npiv(BY_GROUP, DATA, points).h).all()


def test_the_ranges_are_exact_on_dask(monkeypatch):
    monkeypatch.setattr(partitions, "PREVIEW_ROWS", 100)
    data = APART.assign(k=np.arange(1200) // 500).sort_values("g")
    sample = build_sample("y ~ g + x + C(k) | g + w + C(k)", dd.from_pandas(data, 4), True)
    expected = data.groupby(["g", "k"]).x.agg(["min", "max"])
    np.testing.assert_array_equal(sample.X_ranges[:, :, 1], expected.T)


@pytest.mark.parametrize("fitter", [*SEVERAL[1:], smoothing_spline_iv])
@pytest.mark.parametrize(("code", "shown"), [(9999, "9,999"), (-1e12, "-1e+12")])
def test_a_code_for_a_missing_value_is_named_and_the_instrument_is_not_blamed(fitter, code, shown):
    data = DATA.assign(x=DATA.x.mask(DATA.index == 0, code))
    with pytest.warns(NPIVWarning) as caught:
        fitter("y ~ x | w", data)
    text = " ".join(str(item.message) for item in caught)
    assert f"'x' has the extreme value {shown}" in text
    assert "Find stronger" not in text


@pytest.mark.parametrize(
    ("codes", "found"),
    [([-99], -99), ([9998, 9999], 9999), ([-9999, 99], 99), ([999] * 100, 999), ([12], None)],
)
def test_far_values_are_found_at_either_end_and_in_numbers(codes, found):
    data = DATA.assign(w=np.append(codes, w[len(codes) :]))
    far = far_value(build_sample("y ~ x | w", data), 0, "W")
    assert (far and far[0]) == found


def test_a_long_tail_or_two_humps_have_no_far_value():
    for x in (np.exp(DATA.x), APART.x, DATA.x + 100 * (DATA.g == "old"), np.maximum(DATA.x - 2, 0)):
        assert far_value(build_sample("y ~ x | w", DATA.assign(x=x)), 0) is None


def test_a_code_in_a_dummy_is_a_far_value():
    data = DATA.assign(w=np.append(99, w[1:] > 0))
    assert far_value(build_sample("y ~ x | w", data), 0, "W") == (99, 0, 1)
