"""Degrees of freedom that belong to the estimate, when few clusters carry the instrument."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import fractional_matrix_power
from scipy.optimize import brentq

from pynpiv import WeakInstrumentWarning, control_function, npiv


def lottery(seed, treated, states=50, size=20):
    rng = np.random.default_rng(seed)
    state = np.arange(states * size) // size
    w = 1.0 * (state < treated)
    v, e, z = rng.standard_normal((3, len(state)))
    x = 1 * (3 * w + v > 1.5)
    y = x + 0.5 * v + e + rng.standard_normal(states)[state]
    return pd.DataFrame({"y": y, "x": x, "w": w, "z": z, "state": state, "dose": 3 * w + v})


def dof_of(estimate, se, upper):
    return brentq(lambda dof: stats.t.ppf(0.975, dof) * se - (upper - estimate), 0.5, 1e4)


def bell_and_mccaffrey(X, clusters, column):
    """The dense formula, tr(G)^2 / tr(G^2), for one coefficient of a regression."""
    loadings = np.linalg.pinv(X)
    M = np.eye(len(X)) - X @ loadings
    members = [clusters == g for g in np.unique(clusters)]
    roots = (fractional_matrix_power(M[np.ix_(i, i)], -0.5).real for i in members)
    P = np.array([loadings[column, i] @ A @ M[i] for i, A in zip(members, roots, strict=True)])
    G = P @ P.T
    return np.trace(G) ** 2 / np.sum(G**2)


@pytest.mark.parametrize("treated", [2, 3, 5, 25])
def test_each_estimate_has_about_bell_and_mccaffreys_degrees_of_freedom(treated):
    data = lottery(0, treated)
    fit = npiv("y ~ x | w", data, controls="z", cluster="state")
    X = np.column_stack([np.ones(len(data)), data.w, data.z])
    of_slope, of_control = (bell_and_mccaffrey(X, data.state.to_numpy(), j) for j in (1, 2))
    line = fit.linear.tsls
    assert dof_of(line.estimate, line.se, line.upper) == pytest.approx(of_slope, rel=0.1)
    effect = fit.effects.iloc[0]
    assert dof_of(effect.estimate, effect.se, effect.upper) == pytest.approx(of_slope, rel=0.1)
    control = fit.params["z"], fit.std_errors["z"], fit.conf_int().loc["z"].iloc[1]
    assert dof_of(*control) == pytest.approx(of_control, rel=0.1)


def test_a_contrast_takes_the_few_clusters_too():
    fit = npiv("y ~ x | w", lottery(0, 3), cluster="state")
    gap = fit.contrast({"x": [1]}, {"x": [0]}).iloc[0]
    effect = fit.effects.iloc[0]
    assert gap.upper - gap.estimate == pytest.approx(effect.upper - effect.estimate, rel=0.15)
    assert "CR2, with t(2.4)" in str(fit.summary())


@pytest.mark.parametrize(("treated", "states", "size"), [(2, 50, 20), (3, 300, 10)])
@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_few_treated_clusters_are_covered(treated, states, size):
    """On G - 1 degrees of freedom, or the normal, they are covered under 0.8 of the time."""
    samples = (lottery(seed, treated, states, size) for seed in range(100))
    lines = [npiv("y ~ x | w", data, cluster="state", boot_num=2).linear.tsls for data in samples]
    assert sum(line.lower < 1 < line.upper for line in lines) >= 87


@pytest.mark.parametrize("small_sample", ["auto", "stata", "none"])
@pytest.mark.parametrize(("estimator", "x"), [(npiv, "x"), (control_function, "dose")])
def test_one_treated_cluster_is_warned_of(estimator, x, small_sample):
    with pytest.warns(WeakInstrumentWarning, match="One cluster of 'state' holds 98%"):
        estimator(f"y ~ {x} | w", lottery(0, 1), cluster="state", small_sample=small_sample)


def test_many_like_clusters_keep_the_normal():
    data = lottery(0, 300, states=600, size=5)
    fit, plain = (
        npiv("y ~ x | w", data, cluster="state", small_sample=k) for k in ("auto", "none")
    )
    assert fit.linear.tsls == plain.linear.tsls
    np.testing.assert_array_equal(fit.h_upper, plain.h_upper)
