"""Numbers that differ only by rounding error are one value, wherever values are told apart."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st

from pynpiv import DataError, NPIVWarning, average_derivative, control_function, npiv
from pynpiv._frames.rounding import as_labels, merged

LINE = {"J_x_degree": 1, "J_x_segments": 1}


def tenths(n=1500):
    """Data in exact tenths, and the same with each tenth reached by a sum."""
    rng = np.random.default_rng(0)
    w, v, e = rng.standard_normal((3, n))
    x = np.clip(np.round(3 + 1.5 * w + 0.7 * v), 0, 6)
    whole = {"x": x, "g": 3 * (e > 0), "k": rng.integers(40, size=n), "j": np.arange(n) % 4}
    exact = pd.DataFrame(whole) / 10
    part = rng.integers(9, size=(n, 1))
    blurred = (pd.DataFrame(whole) - part) / 10 + part / 10
    assert (blurred.nunique() > exact.nunique()).all()
    return (frame.assign(y=x + 0.5 * (v + e), w=w) for frame in (exact, blurred))


@pytest.mark.parametrize("fitter", [npiv, average_derivative, control_function])
def test_steps_are_between_values(fitter):
    expected, fit = (fitter("y ~ x | w", data) for data in tenths())
    pd.testing.assert_frame_equal(fit.steps, expected.steps)
    assert abs(fit.effects.estimate.iloc[0] - 10) < 3 * fit.effects.se.iloc[0]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + g | w + g", {}),
        ("y ~ x + C(j) | w + C(j)", {}),
        ("y ~ x | w", {"controls": "C(j)"}),
        ("y ~ x | w:C(j)", {}),
        ("y ~ x | w", {"cluster": "k"}),
        ("y ~ x | w", {"absorb": "k:j"}),
        ("y ~ x | w", {"hac": "k"}),
    ],
)
def test_so_are_categories_clusters_effects_and_periods(formula, options, lazy):
    exact, blurred = tenths()
    blurred = dd.from_pandas(blurred, 3) if lazy else blurred
    expected, fit = (npiv(formula, data, exact[:9], **options, **LINE) for data in (exact, blurred))
    pd.testing.assert_frame_equal(fit.effects, expected.effects)
    assert list(fit.params.index) == list(expected.params.index)


def test_new_rows_find_their_category():
    exact, blurred = tenths()
    fit = npiv("y ~ x + g + C(j) | w + g + C(j)", exact, **LINE)
    assert_close(fit.predict(blurred), fit.predict(exact), 1e-12)


def test_a_constant_stays_one():
    data = next(tenths()).assign(c=np.resize([0.3, 0.1 + 0.2], 1500))
    with pytest.raises(DataError, match=r"'c' is constant: it is 0\.3"):
        npiv("y ~ x | c", data)
    with pytest.warns(NPIVWarning, match="The control 'c' is constant"):
        npiv("y ~ x | w", data, controls="c")


def test_a_mass_point_stays_one():
    w, v, e = np.random.default_rng(0).standard_normal((3, 2000))
    x = np.where(w + v < 0.3, np.resize([0.3, 0.1 + 0.2], 2000), w + v)
    fit = control_function("y ~ x | w", {"y": x + v + e, "x": x, "w": w})
    assert "x = 0.3, with its own terms" in str(fit.summary(details=True))


def test_single_precision_counts_as_rounding():
    sums = np.float32([0.1, 0.7, 0.3]) + np.float32([0.6, 0.0, 0.0])
    assert len(np.unique(sums)) == 3
    assert len(merged(np.unique(sums).astype(float))) == 2
    assert merged(np.array([0.3, np.float32(0.3), 1])).tolist() == [0.3, 1]


@pytest.mark.parametrize(
    "values",
    [
        [0, 0.001, 1, 10_000],
        [1e15, 1e15 + 1, 2e15],
        [2000.0, 2000.001, 2000.5],
        [1e-9, 2e-9, 3e-9],
        [1001.02, 6037.1011, 6037.1012],
        [0, 0.1, 0.25, 1e20],
    ],
)
def test_values_that_are_close_on_purpose_stay_apart(values):
    assert merged(np.array(values, float)).tolist() == values


@given(st.integers(-(10**6), 10**6), st.integers(0, 5), st.integers(1, 4))
def test_a_decimal_label_survives_a_few_steps_of_rounding(digits, places, steps):
    exact = np.array([digits / 10**places])
    near = exact * (1 + np.array([-steps, steps]) * np.finfo(float).eps)
    assert (as_labels(near) == as_labels(exact)).all()
