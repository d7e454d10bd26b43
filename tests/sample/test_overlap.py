"""A control that changes with a regressor is refused, and one that only resembles it is not."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from pynpiv import DataError, average_derivative, control_function, npiv, vmm_iv
from pynpiv._sample import build_sample

rng = np.random.default_rng(0)
w, v, e, z, noise = rng.standard_normal((5, 900))
state = np.arange(900) % 45
DATA = pd.DataFrame({"x": w + 0.7 * v, "w": w, "z": z + 4, "t": 1 * (noise > 0), "state": state})
DATA = DATA.assign(
    age=rng.integers(20, 70, 900),
    female=rng.integers(2, size=900),
    region=np.array(list("abc"))[state % 3],
    of_state=rng.standard_normal(45)[state],
    also_of_state=rng.standard_normal(45)[state],
    year=2000 + state % 20,
    y=lambda d: d.x + d.t * (1 + 0.05 * d.age) + 0.5 * (v + e),
    z_squared=lambda d: (d.z**2 / 100).astype("float32"),
    x_cubed=lambda d: d.x**3,
    log_z=lambda d: np.log(d.z),
    year_squared=lambda d: d.year**2,
    age_t=lambda d: d.age * d.t,
    female_t=lambda d: d.female * d.t,
    z_age=lambda d: ((d.z - 4) * (d.age - 40)).round(1),
    z_t=lambda d: d.z * d.t,
    age_in_a=lambda d: d.age * (d.region == "a"),
    near_z=lambda d: d.z + 0.01 * e,
    in_a_city=lambda d: 1 * (d.state == 3),
)


def formula(regressors):
    return f"y ~ x + {regressors} | w + {regressors}"


@pytest.mark.parametrize("fitter", [npiv, average_derivative, control_function, vmm_iv])
def test_every_estimator_refuses_and_the_call_that_it_shows_is_right(fitter):
    with pytest.raises(
        DataError, match=r"'age:t' is a function of the .* effect of 't'"
    ) as refusal:
        fitter(formula("t"), DATA, controls="age + age:t")
    shown, controls = re.search(r'write "(.*)", controls="(.*)"', str(refusal.value)).groups()
    params = fitter(shown, DATA, controls=controls).params
    assert params["t"] + params["age:t"] * DATA.age.mean() == pytest.approx(3.2, abs=0.2)


@pytest.mark.parametrize("options", [{}, {"absorb": "female"}, {"lazy": True}])
@pytest.mark.parametrize(
    ("regressors", "controls", "culprit"),
    [
        ("z", "I(z^2)", "I(z^2)"),
        ("log(z)", "z:age", "z:age"),
        ("C(region)", "age:region", "age:region"),
        ("I(age > 40)", "z:I(age > 40)", "z:I(age > 40)"),
        ("z", "age + z_squared", "z_squared"),
        ("z", "log_z", "log_z"),
        ("z", "x_cubed", "x_cubed"),
        ("year", "year_squared", "year_squared"),
        ("t", "age + age_t", "age_t"),
        ("z", "age + z_age", "z_age"),
        ("z + t", "z_t", "z_t"),
        ("region", "age + age_in_a", "age_in_a"),
    ],
)
def test_such_a_control_is_found_by_its_term_or_its_values(regressors, controls, culprit, options):
    data = dd.from_pandas(DATA, 2) if "lazy" in options else DATA
    with pytest.raises(DataError, match=re.escape(f"{culprit!r} is a function of the regressor")):
        build_sample(formula(regressors), data, True, controls, absorb=options.get("absorb"))


@pytest.mark.filterwarnings("ignore::pynpiv.MissingDataWarning")
@pytest.mark.parametrize(
    ("regressors", "controls"),
    [
        ("z", "z.shift(1)"),
        ("z", "z.groupby(state).transform('mean')"),
        ("I(age >= 65)", "age"),
        ("I(z / age)", "age"),
        ("z", "near_z"),
        ("of_state", "also_of_state"),
        ("region", "in_a_city + age"),
        ("z", "age + t + age_t + female_t + female"),
    ],
)
def test_a_control_that_can_be_held_fixed_is_kept(regressors, controls):
    sample = build_sample(formula(regressors), DATA, controls=controls)
    assert len(sample.control_names) == len(controls.split(" + "))


def test_a_product_with_the_period_is_found_in_a_sorted_panel():
    """Every second row would be all of one period."""
    w, v, age = np.random.default_rng(1).standard_normal((3, 4000))
    after = np.arange(4000) % 2
    data = {"y": w + v, "x": w + 0.5 * v, "w": w, "t": after, "age": age, "age_t": age * after}
    with pytest.raises(DataError, match="'age_t' is a function of the regressors"):
        build_sample(formula("t"), data, controls="age + age_t")
