"""The sieve estimator, its choice of J and its bands."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import make_survey
from dense import assert_close, tsls, uniform_splines
from scipy.optimize import minimize

from pynpiv import (
    DataError,
    ExtrapolationWarning,
    IdentificationError,
    NPIVError,
    NPIVWarning,
    WeakInstrumentWarning,
    npiv,
    simulate,
)

FOOD = "food ~ logexp | logwages"
GRID = {"logexp": np.linspace(4.75, 6.25, 1000)}


def test_engel95_is_rs_data(engel):
    assert engel.shape == (1655, 10)
    sums = engel[["food", "logexp", "nkids"]].sum()
    np.testing.assert_allclose(sums, [343.187094, 8972.644391, 1027], atol=1e-6)
    assert engel.food[0] == pytest.approx(0.14949356, abs=1e-8)


def test_arrays_give_the_formulas_fit(families):
    by_formula = npiv(FOOD, families, GRID)
    Y, X, W = (families[name].to_numpy() for name in ("food", "logexp", "logwages"))
    by_arrays = npiv(Y, X, W, X_eval=GRID["logexp"])
    np.testing.assert_array_equal(by_arrays.h_upper_deriv, by_formula.h_upper_deriv)
    np.testing.assert_array_equal(by_arrays.predict(X), by_formula.predict(families))
    assert npiv(Y, X, X.copy()).K_w_degree == 3  # equal arrays are a regression


def test_arrays_must_line_up(families):
    with pytest.raises(DataError, match="same number of rows"):
        npiv(families.food[1:], families.logexp, families.logwages)
    with pytest.raises(DataError, match="different indexes"):
        npiv(families.food[::-1], families.logexp, families.logwages)
    with pytest.raises(DataError, match="three arrays"):
        npiv(families.food, families.logexp)


def test_critical_values_agree_with_the_row_by_row_bootstrap(families):
    rows, gaussian = (npiv(FOOD, families, GRID, boot_num=10_000, compat=c) for c in ("R", None))
    # Each has a simulation error of about 0.02.
    assert gaussian.cv == pytest.approx(rows.cv, abs=0.08)
    assert gaussian.cv_deriv == pytest.approx(rows.cv_deriv, abs=0.08)


def test_critical_values_are_stable_across_seeds(families):
    fits = [npiv(FOOD, families, GRID, seed=seed) for seed in range(10)]
    assert 0 < np.ptp([fit.cv for fit in fits]) < 0.2
    assert 0 < np.ptp([fit.cv_deriv for fit in fits]) < 0.2
    assert {(fit.tuning.J, fit.tuning.K) for fit in fits} == {(4, 8)}


@pytest.mark.parametrize(
    ("formula", "n", "segments"), [("y ~ x | w", 20_000, 16), ("y ~ x + w | x + w", 40_000, 2)]
)
def test_thinning_moves_the_critical_value_under_half_a_percent(formula, n, segments):
    fit = npiv(
        formula,
        simulate.sieve_design(n, strength=0.95 if segments > 2 else 0.2).data,
        J_x_segments=segments,
        boot_num=499,
    )
    every_point = replace(fit._fit.evaluator.band, thin=False)
    for cv, derivative in ((fit.cv, None), (fit.cv_deriv, fit._fit.derivative)):
        assert cv == pytest.approx(every_point.critical_value(fit.X, derivative, 0.05), 0.005)


@pytest.mark.parametrize("cluster", [None, "town"])
def test_chunks_add_up_to_the_whole(survey, monkeypatch, cluster):
    options = {"controls": "age", "weights": "weight", "cluster": cluster}
    whole = npiv("y ~ x + kids | w + kids", survey, **options)
    monkeypatch.setattr("pynpiv._frames.chunks.chunk_rows", lambda width: 70)
    chunked = npiv("y ~ x + kids | w + kids", survey, **options)
    assert_close(chunked.h_upper, whole.h_upper, 1e-7)
    assert chunked.avg_deriv.se == pytest.approx(whole.avg_deriv.se, 1e-9)


def test_average_derivative_has_the_textbook_influence(survey):
    fit = npiv("y ~ x | w", survey, J_x_segments=2, K_w_segments=3)
    c, scores = tsls(survey.y, uniform_splines(survey.x, 3, 2), uniform_splines(survey.w, 4, 3))
    slopes = uniform_splines(survey.x, 3, 2, nu=1)
    d = slopes @ c
    influence = d - d.mean() + len(d) * scores @ slopes.mean(axis=0)
    assert fit.avg_deriv.estimate == pytest.approx(d.mean())
    assert fit.avg_deriv.se == pytest.approx(influence.std() / np.sqrt(len(d)))
    assert_close(fit.influence, influence, 1e-8)


def test_segments_of_x_alone_set_those_of_w(families):
    fit = npiv(FOOD, families, J_x_segments=2)
    assert (fit.J_x_segments, fit.K_w_segments, fit.tuning.choice) == (2, 8, None)


def test_tuning_explains_every_candidate(families):
    table = npiv(FOOD, families).tuning.candidates
    assert table.J.tolist() == [4, 5, 7, 11, 19]
    assert table.chosen.tolist() == [True, False, False, False, False]
    assert table.reason.iloc[-1] == "no candidate: cells without data"
    x, w = families.logexp, families.logwages
    Q, R = (np.linalg.qr(m)[0] for m in (uniform_splines(x, 3, 1), uniform_splines(w, 4, 4)))
    assert table.strength[0] == pytest.approx(np.linalg.svd(Q.T @ R, compute_uv=False)[-1], 1e-6)


def test_a_regression_stops_at_empty_cells_unless_it_mirrors_r(families):
    assert npiv("food ~ logexp | logexp", families).tuning.J == 4
    with pytest.warns(ExtrapolationWarning, match="cells without data"):
        assert npiv("food ~ logexp | logexp", families, compat="R").tuning.J == 67


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"basis": "cubic"}, "basis must be one of"),
        ({"knots": "even"}, "knots must be one of"),
        ({"J_x_segments": 0}, "J_x_segments must be a whole number"),
        ({"J_x_degree": 2.5}, "J_x_degree must be a whole number"),
        ({"K_w_degree": 2}, "must be at least J_x_degree"),
        ({"K_w_smooth": -1}, "K_w_smooth"),
        ({"deriv_order": 4}, "only up to order 3"),
        ({"X_min": 9}, "X_min must be finite and below"),
        ({"W_max": [1, 2]}, "W_max must be a number"),
        ({"grid_num": 1}, "grid_num"),
        ({"X_grid": [5, np.nan]}, "X_grid has missing"),
        ({"compat": "stata"}, "compat must be one of"),
        ({"compat": "R", "seed": np.random.default_rng(0)}, "set.seed"),
        ({"band": "robust", "J_x_segments": 2}, "chooses its own segments"),
        ({"ucb_h": "no"}, "True or False"),
        ({"X_eval": [5.0], "newdata": {"logexp": [5.0]}}, "not both"),
    ],
)
def test_invalid_arguments_are_named(families, options, words):
    with pytest.raises(NPIVError, match=words):
        npiv(FOOD, families, **options)


def test_fewer_instrument_columns_than_regressor_columns(families):
    with pytest.raises(IdentificationError, match="K = 5 columns, fewer than the J = 9"):
        npiv(FOOD, families, J_x_segments=6, K_w_segments=1)


def test_check_is_fullrank_refuses_what_is_otherwise_a_warning(families):
    options = {"formula": "food ~ logexp | logexp", "data": families, "J_x_segments": 64}
    with pytest.warns(ExtrapolationWarning):
        npiv(**options)
    with pytest.raises(IdentificationError, match="cells without data"):
        npiv(**options, check_is_fullrank=True)


def test_a_basis_too_large_is_refused_with_remedies():
    data = pd.DataFrame(np.random.default_rng(0).random((500, 8)), columns=list("yabcdefw"))
    with pytest.raises(NPIVError, match=r'262,144 columns.*basis="additive".*controls'):
        npiv("y ~ a + b + c + d + e + f | w + b + c + d + e + f", data)


def test_one_candidate_is_used_with_a_warning(survey):
    with pytest.warns(NPIVWarning, match="nothing was compared"):
        fit = npiv("y ~ x | I(w > 0.5)", survey, J_x_degree=1)
    assert fit.tuning.choice.theta_star == 0


def test_too_many_instruments_warn_of_ols(survey):
    with pytest.warns(WeakInstrumentWarning, match="in effect OLS"):
        npiv("y ~ x | w", survey[:80], J_x_segments=1, K_w_segments=60)


@pytest.mark.parametrize(("direction", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_monotone_fit_solves_the_constrained_problem(survey, direction, sign):
    data = survey.assign(y=sign * (survey.y + survey.x))
    options = {"J_x_segments": 4, "K_w_segments": 8}
    free, fit = (
        npiv("y ~ x | w", data, **options),
        npiv("y ~ x | w", data, monotone=direction, **options),
    )
    Q = np.linalg.qr(uniform_splines(data.w, 4, 8))[0]
    A, b = Q.T @ uniform_splines(data.x, 3, 4), Q.T @ data.y
    ordered = {"type": "ineq", "fun": lambda c: sign * np.diff(c)}
    best = minimize(lambda c: np.sum((A @ c - b) ** 2), np.zeros(7), constraints=ordered, tol=1e-14)
    assert (sign * free.deriv).min() < -0.1
    assert (sign * fit.deriv).min() > -1e-9
    assert_close(fit.beta, best.x, 1e-4)
    np.testing.assert_array_equal(fit.h_lower, free.h_lower)
    assert fit.avg_deriv.estimate == pytest.approx(fit.deriv.mean())


@pytest.mark.parametrize("basis", ["tensor", "additive"])
def test_monotone_along_one_of_several_regressors(survey, basis):
    options = {"basis": basis, "J_x_segments": 1, "K_w_segments": 1, "controls": "age"}
    arguments = "y ~ x + z + kids | w + z + kids", survey
    assert npiv(*arguments, deriv_index="z", **options).deriv.min() < -0.01
    assert npiv(*arguments, deriv_index="z", monotone="increasing", **options).deriv.min() > -1e-9


def test_a_monotone_free_fit_is_unchanged(families):
    assert_close(npiv(FOOD, families, monotone="decreasing").h, npiv(FOOD, families).h, 1e-12)


def test_robust_band_covers_where_the_default_misses():
    x = np.linspace(0.05, 0.95, 50)
    covered = {"cck": 0, "robust": 0}
    for seed in range(20):
        data = simulate.sieve_design(4000, seed=seed).data
        for band in covered:
            fit = npiv("y ~ x | w", data, {"x": x}, band=band, boot_num=299)
            covered[band] += (
                np.abs(fit.deriv - 4 * np.cos(4 * x)) <= fit.cv_deriv * fit.deriv_asy_se
            ).all()
    assert covered["cck"] <= 12 < 18 <= covered["robust"]


@pytest.mark.parametrize("basis", ["tensor", "additive", "glp"])
def test_robust_band_with_everything_else(survey, basis):
    options = {"controls": "age + region", "weights": "weight", "cluster": "town", "basis": basis}
    points = {"x": np.linspace(1.1, 1.9, 9), "z": np.full(9, 0.5), "kids": np.ones(9)}
    data = pd.concat([survey, *(make_survey(seed=s) for s in range(2, 8))])
    fit = npiv(
        "y ~ x + z + kids | w + z + kids", data, points, band="robust", K_w_smooth=1, **options
    )
    truth = np.sin(2 * points["x"]) + 0.25 + 0.2 / 3 + 0.2
    assert ((fit.h_lower < truth) & (truth < fit.h_upper)).all()
    assert np.mean(fit.h_upper - fit.h_lower) < 0.5
    assert fit.params["age"] == pytest.approx(0.5, abs=0.05)


def test_summary_says_when_a_finer_fit_contradicts_the_band(families):
    assert "contradicts" not in str(npiv(FOOD, families).summary(details=True))
    # Every level fits an odd wave at its centre, so a choice of J made there is too coarse.
    design = simulate.sieve_design(4000, lambda x: np.sin(12 * (x - 0.5)), strength=0.95)
    summary = " ".join(
        str(npiv(design.formula, design.data, X_grid=[0.5]).summary(details=True)).split()
    )
    assert "A finer fit contradicts this band" in summary
    assert 'band="robust"' in summary
