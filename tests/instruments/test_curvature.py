"""Functions of the instruments get no strength from a regressor's curvature in the controls."""

import numpy as np
import pandas as pd
import pytest

from pynpiv import WeakInstrumentWarning, control_function, npiv

noise, a, b, v, e = np.random.default_rng(0).standard_normal((5, 10_000))
g, h = np.random.default_rng(1).integers(4, size=(2, 10_000))


def frame(z, first_stage):
    x = first_stage + v
    return pd.DataFrame({"y": x + v + e, "x": x, "z": z, "a": a, "b": b, "g": g, "h": h})


USELESS = {
    "times a control": ("z + z:a", "a", 10 + noise, a + 0.4 * a**2),
    "with mean zero, times a control": ("z + z:a", "a", noise, np.abs(a)),
    "times two controls": ("z:a + z:b", "a + b", noise, a * b),
    "that follows a control": ("z", "a", a + noise / 2, 0.4 * a**2),
    "that follows two controls": ("z", "a + b", a + b + noise, a * b),
    "that follows dummies": ("z", "C(g) + C(h)", g + h + noise, 0.3 * g * h),
}


@pytest.mark.parametrize("name", USELESS)
@pytest.mark.filterwarnings("ignore::pynpiv.NPIVWarning")
def test_the_index_of_a_useless_instrument_has_only_the_strength_that_chance_gave_its_line(name):
    instruments, controls, z, first_stage = USELESS[name]
    stage = npiv(f"y ~ x | {instruments}", frame(z, first_stage), controls=controls).first_stage
    assert stage.index_F["x"] < 2 * stage.F["x"] + 5
    assert stage.shape_F["bend"] < 10


@pytest.mark.parametrize("estimator", [npiv, control_function])
@pytest.mark.filterwarnings("ignore::pynpiv.NPIVWarning")
def test_a_useless_instrument_times_a_control_is_warned_of(estimator):
    with pytest.warns(WeakInstrumentWarning, match="are weak"):
        estimator("y ~ x | z + z:a", frame(10 + noise, a + 0.4 * a**2), controls="a")


def test_a_true_bend_in_the_instrument_keeps_its_strength():
    z = noise + a / 2
    fit = npiv("y ~ x | z", frame(z, 0.3 * z**2 + a), controls="a")
    assert fit.first_stage.F["x"] < 10
    assert fit.first_stage.index_F["x"] > 1000
