"""A few seeded samples of each kind of data in `benchmarks/cases.py`, which has the full runs."""

import numpy as np
import pytest
from applied import ESTIMATORS, fitted
from cases import CASES, truth

SOUND = [
    (key, name)
    for key, case in CASES.items()
    for name in ESTIMATORS
    if key != "irrelevant" and not ((case.exogenous or case.second) and "smoothing" in name)
]


@pytest.mark.parametrize(("key", "name"), SOUND)
def test_the_slope_is_near_the_truth(key, name):
    t = []
    for seed in range(3):
        formula, data, options = CASES[key].draw(seed)
        slope = fitted(name, formula, data, **options)[0].avg_deriv
        t.append((slope.estimate - truth(CASES[key])) / slope.se)
        # A vague fit is near anything. Its own precision is judged, since the jackknife's errors
        # are heavy-tailed where one unit carries a curve's end.
        if key in ("small", "clusters", "20-clusters"):
            slope = fitted(name, formula, data, small_sample="none", **options)[0].avg_deriv
        assert slope.se < 1
    # A fit that had drifted toward OLS by two standard errors would fail half the time.
    assert abs(np.sum(t)) < 3.5 * np.sqrt(3)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_irrelevant_instrument_in_clusters_warns(name):
    draws = (CASES["irrelevant"].draw(seed) for seed in range(6))
    assert sum(fitted(name, formula, data, **options)[1] for formula, data, options in draws) >= 5
