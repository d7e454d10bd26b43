"""What controls cost in variance and in degrees of freedom, against the exact dense formulas."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from pynpiv import NPIVWarning, WeakInstrumentWarning, npiv

FORMULA = "y ~ x | z"


def dof_of(estimate):
    critical = (estimate.upper - estimate.estimate) / estimate.se
    return optimize.brentq(lambda dof: stats.t.ppf(0.975, dof) - critical, 0.5, 1e5)


def pairs(nclusters, size):
    """One of each pair of clusters is offered the treatment."""
    rng = np.random.default_rng(0)
    school = np.arange(nclusters * size) // size
    v, e = rng.standard_normal((2, len(school)))
    x = 1.0 * (2 * (school % 2) + v > 1)
    columns = {"y": x + v + e, "x": x, "z": school % 2, "school": school, "pair": school // 2}
    return pd.DataFrame(columns)


def ratio_to_no_correction(data, **options):
    errors = (npiv(FORMULA, data, small_sample=kind, **options) for kind in ("auto", "none"))
    corrected, plain = (fit.linear.tsls.se for fit in errors)
    return corrected / plain


def test_dummies_cost_independent_rows_what_absorbed_effects_do():
    w, v, e = np.random.default_rng(0).standard_normal((3, 240))
    data = {"y": w + v + e, "x": w + v, "z": w, "pair": np.arange(240) // 2}
    dummies = npiv(FORMULA, data, controls="C(pair)")
    absorbed = npiv(FORMULA, data, absorb="pair")
    assert dummies.linear.tsls.se == pytest.approx(absorbed.linear.tsls.se, rel=1e-8)
    assert dummies.first_stage.F["x"] == pytest.approx(absorbed.first_stage.F["x"], rel=1e-8)
    assert ratio_to_no_correction(data, controls="C(pair)") == pytest.approx((240 / 121) ** 0.5)


def test_a_fit_without_controls_is_not_charged():
    assert ratio_to_no_correction(pairs(300, 3)) == pytest.approx(1, abs=1e-12)


def test_dummies_cost_half_for_pairs_of_clusters_and_nothing_for_the_clusters_themselves():
    data = pairs(240, 4)
    assert ratio_to_no_correction(data, controls="C(pair)", cluster="school") == pytest.approx(
        (240 / 121) ** 0.5
    )
    data = pairs(480, 2)
    assert ratio_to_no_correction(data, controls="C(pair)", cluster="pair") == pytest.approx(1)


def test_an_uncorrected_effect_for_pairs_is_warned_of_with_advice_that_works():
    data = pairs(240, 4)
    with pytest.warns(NPIVWarning, match="about 29% too small. Use cluster='pair' instead"):
        npiv(FORMULA, data, absorb="pair", cluster="school")
    by_pair = npiv(FORMULA, data, absorb="pair", cluster="pair").linear.tsls
    by_school = npiv(FORMULA, data, controls="C(pair)", cluster="school").linear.tsls
    assert by_pair.se == pytest.approx(by_school.se, rel=0.01)


@pytest.mark.parametrize("options", [{"absorb": "pair"}, {"controls": "C(pair)"}])
@pytest.mark.parametrize("frame", [pd.DataFrame, lambda data: dd.from_pandas(data, 3)])
def test_paired_clusters_have_bell_and_mccaffreys_degrees_of_freedom(options, frame):
    data = pairs(40, 10)
    X = np.column_stack([data.z, pd.get_dummies(data.pair).to_numpy(float)])
    loadings = np.linalg.pinv(X)
    M = np.eye(len(X)) - X @ loadings
    rows = []
    for members in (data.school.to_numpy() == g for g in range(40)):
        values, vectors = np.linalg.eigh(M[np.ix_(members, members)])
        rows.append(loadings[0, members] @ (vectors * values**-0.5) @ vectors.T @ M[members])
    G = np.array(rows) @ np.array(rows).T
    fit = npiv(FORMULA, frame(data), cluster="school", **options)
    assert dof_of(fit.linear.tsls) == pytest.approx(np.trace(G) ** 2 / np.sum(G**2), rel=0.02)


def few_offered(count, nrows=200_000):
    rng = np.random.default_rng(0)
    school = rng.permutation(nrows) // 4
    z = 1.0 * (school < count)
    x = np.maximum(z, rng.random(nrows) < 0.05)
    return {"y": rng.standard_normal(nrows), "x": x, "z": z, "school": school}


@pytest.mark.parametrize("count", [3, 30])
def test_a_few_treated_clusters_among_many_rows_all_count(count):
    fit = npiv(FORMULA, few_offered(count), cluster="school", boot_num=20)
    assert dof_of(fit.linear.tsls) == pytest.approx(count - 1, rel=0.01)


def test_one_treated_cluster_among_many_rows_is_warned_of():
    with pytest.warns(WeakInstrumentWarning, match="One cluster of 'school' holds 100%"):
        npiv(FORMULA, few_offered(1), cluster="school", boot_num=20)
