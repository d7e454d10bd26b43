"""The leading effect within each level of a category."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense import assert_close
from linearmodels.iv import IV2SLS

from pynpiv import NPIVError, average_derivative, control_function, npiv, vmm_iv

FORMULA = "y ~ x + region | w + region"
SLOPES = {"east": 1.0, "north": 0.2, "south": -0.5}


def regions(n=3000):
    rng = np.random.default_rng(0)
    w, v, e, age = rng.standard_normal((4, n))
    region = pd.Series(rng.choice(list(SLOPES), n, p=[0.5, 0.3, 0.2]))
    x = w + 0.6 * v
    y = region.map(SLOPES) * x + 0.1 * x**2 + 0.5 * (v + e)
    others = {"age": age, "town": rng.integers(60, size=n), "weight": rng.uniform(0.5, 2, n)}
    return pd.DataFrame({"y": y, "x": x, "w": w, "region": region, **others})


DATA = regions()


@pytest.mark.parametrize("estimator", [npiv, control_function, average_derivative, vmm_iv])
def test_each_level_has_its_own_slope(estimator):
    fit = estimator(FORMULA, DATA)
    table = fit.effects_by("region")
    assert table.index.tolist() == list(SLOPES)
    assert list(table)[:6] == ["estimate", "se", "lower", "upper", "difference", "difference_se"]
    assert (abs(table.estimate - pd.Series(SLOPES)) < 3 * table.se).all()
    assert (table.se < 0.08).all()
    assert_close(table.difference, table.estimate - table.estimate["east"], 1e-12)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).effects_by("region"), table)


def test_a_quadratic_for_each_level_equals_the_dense_formula():
    """The errors count the averaging within each level, and clusters that span the levels."""
    quadratic = {"J_x_degree": 2, "K_w_degree": 2, "J_x_segments": 1, "K_w_segments": 1}
    errors = {"cluster": "town", "weights": "weight", "small_sample": "none"}
    table = npiv(FORMULA, DATA, **quadratic, **errors).effects_by("region")
    estimates, influences = [], []
    for level in SLOPES:
        weight = (DATA.weight * (DATA.region == level)).to_numpy()
        weight = weight / weight.sum()
        Psi, B = np.vander(DATA.x, 3), np.vander(DATA.w, 3) * weight[:, None]
        S = np.linalg.solve(B.T @ Psi, B.T)
        c = S @ DATA.y
        D = np.column_stack([2 * DATA.x, np.ones(len(DATA)), np.zeros(len(DATA))])
        estimates.append(weight @ D @ c)
        by_row = weight * (D @ c - estimates[-1]) + weight @ D @ S * (DATA.y - Psi @ c)
        influences.append(np.bincount(DATA.town, by_row))
    assert_close(table.estimate, estimates, 1e-9)
    assert_close(table.se, np.linalg.norm(influences, axis=1), 1e-8)
    assert_close(table.difference_se, np.linalg.norm(influences - influences[0], axis=1), 1e-8)


def test_a_binary_treatment_has_the_wald_estimate_of_each_level():
    data = DATA.assign(x=DATA.x > 0, w=DATA.w > 0)
    table = npiv("y ~ region + x | region + w", data, small_sample="none").effects_by("region")
    for level, rows in data.astype({"x": float, "w": float}).groupby("region"):
        wald = IV2SLS.from_formula("y ~ 1 + [x ~ w]", rows).fit()
        assert_close(table.loc[level][:2], [wald.params.x, wald.std_errors.x], 1e-8)


def test_a_discrete_regressor_has_each_levels_average_step():
    data = DATA.assign(x=DATA.x.round().clip(-2, 2))
    fit = npiv(FORMULA, data, J_x_segments=1)
    below = data[data.x < 2]
    steps = pd.Series(fit.predict(below.assign(x=below.x + 1)) - fit.predict(below), below.index)
    assert_close(fit.effects_by("region").estimate, steps.groupby(below.region).mean(), 1e-9)


def test_dask_gives_the_same_table():
    lazy, eager = (npiv(FORMULA, data) for data in (dd.from_pandas(DATA, 3), DATA))
    assert_close(lazy.effects_by("region"), eager.effects_by("region"), 1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "advice"),
    [
        ("y ~ x | w", {"controls": "region + age"}, FORMULA),
        ("y ~ x | w", {"absorb": "region"}, FORMULA),
        ("y ~ age | x | w", {"controls": "C(region)"}, "y ~ age + region | x | w"),
    ],
)
def test_a_control_is_refused_with_a_formula_that_works(formula, options, advice):
    with pytest.raises(NPIVError, match="cannot change an effect") as caught:
        npiv(formula, DATA, J_x_segments=1, **options).effects_by("region")
    assert f'"{advice}"' in str(caught.value)
    assert len(npiv(advice, DATA, J_x_segments=1).effects_by("region")) == 3


@pytest.mark.parametrize(
    ("name", "words"),
    [("x", "is a number in this fit"), ("regoin", r"are \['region'\]"), (2, "takes the name")],
)
def test_any_other_name_is_refused(name, words):
    with pytest.raises(NPIVError, match=words):
        npiv(FORMULA, DATA, J_x_segments=1).effects_by(name)


def test_a_treatment_cannot_be_its_own_group():
    with pytest.raises(NPIVError, match="that of 'x' itself"):
        npiv("y ~ x | w", DATA.assign(x=DATA.x > 0, w=DATA.w > 0)).effects_by("x")
