"""`compat="R"` against what R's npiv 0.1.3 returned; `r_reference/record.R` recorded it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pynpiv import load_engel95, npiv, npiv_choose_J
from pynpiv._methods.sieve.r_stream import RStream

FOLDER = Path(__file__).parents[1] / "r_reference"
CASES = json.loads((FOLDER / "cases.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::pynpiv.NPIVWarning")


def fit_case(case, **options):
    data = load_engel95() if case["data"] == "Engel95" else pd.read_csv(FOLDER / case["data"])
    data = data.query(case["query"]) if "query" in case else data
    grid = {name: np.linspace(*span) for name, span in case.get("newdata", {}).items()}
    return npiv(case["formula"], data, grid or None, **(case["options"] | options))


def assert_matches(fit, case, fields):
    for field in fields:
        expected, actual = np.asarray(case["expected"][field]), np.asarray(getattr(fit, field))
        if field in ("h", "asy_se", "deriv", "deriv_asy_se"):
            actual = actual[case["rows"]]
        assert actual.shape == expected.shape, field
        assert np.abs(actual - expected).max() <= 1e-6 * np.abs(expected).max(), field


def test_all_cases_are_present():
    assert len(CASES) == 28


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_compat_reproduces_r(case):
    assert_matches(fit_case(case, compat="R", seed=case["seed"]), case, case["expected"])


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_default_mode_gives_rs_estimates_at_rs_segments(case):
    segments = {name: case["expected"][name] for name in ("J_x_segments", "K_w_segments")}
    fields = set(case["expected"]) - {"cv", "cv_deriv"}
    assert_matches(fit_case(case, **segments), case, fields)


def test_stream_is_rnorm_after_set_seed():
    expected = [1.370958447147, -0.564698171396, 0.363128411337]
    np.testing.assert_allclose(RStream(42).normal(3), expected, atol=1e-11)


def test_choose_j_returns_rs_fields():
    df = load_engel95().query("nkids == 1")
    choice = npiv_choose_J(df.food, df.logexp, df.logwages, compat="R", seed=42)
    assert (choice.J_hat_max, choice.J_hat_n, choice.J_hat, choice.J_tilde) == (11, 7, 4, 4)
    assert (choice.J_x_seg, choice.K_w_seg) == (1, 4)
    assert (choice.J_x_segments_set, choice.K_w_segments_set) == ([1, 2, 4, 8], [4, 8, 16, 32])
    fit = npiv("food ~ logexp | logwages", df, compat="R", seed=42)
    assert choice.theta_star == fit.tuning.choice.theta_star > 0
