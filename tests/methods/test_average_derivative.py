import itertools

import numpy as np
import pytest
from dense import assert_close, splines
from linearmodels.iv import IV2SLS

from pynpiv import (
    ConvergenceWarning,
    IdentificationError,
    NeuralSieve,
    NPIVError,
    NPIVWarning,
    SplineSieve,
    average_derivative,
    simulate,
)
from pynpiv._tuning import variance

DESIGN = simulate.derivative_design(600, "3a")
ESTIMATORS = ["p-ismd", "op-osmd", "is", "es"]


def fit_design(design=DESIGN, **options):
    return average_derivative(design.formula, design.data, progress=False, **options)


def sieve(X, degree, at):
    columns = [np.ones((len(at), 1))]
    for x, a, own in zip(X.T, at.T, np.broadcast_to(degree, X.shape[1]), strict=True):
        columns.append(splines(a, own, np.quantile(x, [0, 1 / 3, 2 / 3, 1]))[:, 1:])
    columns += [(a * b)[:, None] for a, b in itertools.combinations(at.T, 2)]
    return np.hstack(columns)


def with_n_by_n_matrices(estimator, shrinkage, a):
    data, n, inv = DESIGN.data, len(DESIGN.data), np.linalg.inv
    y, X, W = (
        data.y.to_numpy(),
        data[["r1", "r2", "x2"]].to_numpy(),
        data[["x1", "x2", "x3"]].to_numpy(),
    )
    step = np.array([1e-6, 0, 0])
    nu, dnu = sieve(X, 2, X), a[:, None] * (sieve(X, 2, X + step) - sieve(X, 2, X - step)) / 2e-6
    B, line = sieve(W, [3, 2, 3], W), np.column_stack([np.ones(n), X])
    P, bent = B @ np.linalg.pinv(B), nu - line @ np.linalg.pinv(line) @ nu
    N, penalty = P @ nu, shrinkage / n * bent.T @ bent

    def smd(Sigma):
        H = inv((N.T / Sigma) @ N + penalty)
        c = H @ (N.T / Sigma) @ P @ y
        return dnu @ c, y - nu @ c, lambda gradient: P @ (N @ H @ (n * gradient) / Sigma)

    d, u, riesz = smd(np.ones(n))
    Gamma = np.zeros(n)
    if estimator in ("op-osmd", "es"):
        Z = W / W.std(axis=0)
        nearest = np.argsort(((Z[:, None] - Z) ** 2).sum(axis=2), axis=1)[
            :, 1 : round(1.5 * n**0.5) + 1
        ]
        Sigma = np.maximum((u**2)[nearest].mean(axis=1), 0.1 * np.mean(u**2))
        d, u, riesz = smd(Sigma / Sigma.mean())
        Gamma = P @ (P @ ((d - d.mean()) * u) / Sigma)
    influence = d - (Gamma - riesz(np.mean(dnu + Gamma[:, None] * nu, axis=0))) * u
    estimate = np.mean(influence if estimator in ("is", "es") else d - Gamma * u)
    return estimate, influence - influence.mean()


def test_exogenous_regressors_add_no_spare_instruments():
    fit = fit_design(simulate.derivative_design(1000, q=10, rho=0.5, version="authors"))
    assert fit.first_stage.method == "basis"
    assert fit.tuning.K - fit.tuning.J == 2  # a degree for each excluded instrument


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("shrinkage", "weighted"), [(0, False), (3, False), (3, True)])
def test_closed_forms_match_dense_formulas(estimator, shrinkage, weighted):
    a = 1 + weighted * DESIGN.data.x2.to_numpy()
    weight_function = (lambda X: 1 + X["x2"]) if weighted else None
    fit = fit_design(
        estimator=estimator, sieve=SplineSieve(shrinkage=shrinkage), weight_function=weight_function
    )
    estimate, influence = with_n_by_n_matrices(estimator, shrinkage, a)
    assert fit.avg_deriv.estimate == pytest.approx(estimate, 1e-6)
    if estimator in ("p-ismd", "op-osmd") or (estimator, shrinkage) == ("is", 0):
        assert_close(fit.influence, influence, 1e-6)


def test_the_influence_of_a_shrunk_score_is_its_derivative_in_the_outcome():
    fit, row = fit_design(estimator="is"), 5
    nudged = DESIGN.data.assign(y=DESIGN.data.y + 1e-4 * (DESIGN.data.index == row))
    moved = average_derivative(DESIGN.formula, nudged, estimator="is").avg_deriv.estimate
    multiplier = fit.nobs * (moved - fit.avg_deriv.estimate) / 1e-4
    rest = fit.influence[row] - multiplier * fit.residuals[row] - fit.deriv[row]
    assert -rest == pytest.approx(fit.avg_deriv.estimate, abs=0.02)  # the centring


@pytest.mark.parametrize("kind", [SplineSieve, NeuralSieve])
@pytest.mark.parametrize("cluster", [None, "town"])
def test_a_linear_model_is_two_stage_least_squares(survey, kind, cluster):
    options = {"controls": "age", "weights": "weight", "cluster": cluster, "estimator": "p-ismd"}
    fit = average_derivative(
        "y ~ x | w", survey, sieve=kind(linear="x"), small_sample="none", **options
    )
    B = splines(survey.w, 3, np.quantile(survey.w, [0, 1 / 3, 2 / 3, 1]))[:, 1:]
    errors = {"cov_type": "clustered", "clusters": survey.town} if cluster else {}
    exogenous = survey[["age"]].assign(one=1)
    peer = IV2SLS(survey.y, exogenous, survey.x, B, weights=survey.weight).fit(**errors)
    assert_close([fit.avg_deriv.estimate, *fit.params], peer.params[["x", "age"]], 1e-8)
    assert_close([fit.avg_deriv.se, *fit.std_errors], peer.std_errors[["x", "age"]], 1e-8)


@pytest.mark.parametrize(
    "sieve",
    [
        SplineSieve(additive=["r1"]),
        NeuralSieve(additive=["r1"]),
        NeuralSieve(additive="r1", scalar="spline"),
    ],
)
def test_an_additive_part_does_not_interact(sieve):
    slopes = (
        fit_design(sieve=sieve)
        .at({"r1": [0.2, 0.2, 1.0], "r2": [0.2, 0.8, 0.2], "x2": [0.3, 0.6, 0.3]})
        .deriv
    )
    assert slopes[0] == pytest.approx(slopes[1], 1e-10)
    assert slopes[2] > slopes[0] + 0.5


@pytest.mark.parametrize("sieve", ["spline", "ann"])
@pytest.mark.parametrize(
    "options", [{}, {"estimator": "es", "cross_fit": 2}, {"variance": "projection"}]
)
def test_thirteen_regressors_some_discrete(sieve, options):
    design = simulate.derivative_design(3000, q=10, rho=0.5)
    design.data["z5"] = np.where(design.data.z5 > 0.7, "high", "low")
    slope = fit_design(design, sieve=sieve, **options).avg_deriv
    se = slope.se
    if "cross_fit" in options:  # without the allowance for the gap from the whole fit
        gap = slope.estimate - fit_design(design, sieve=sieve, estimator="es").avg_deriv.estimate
        se = np.sqrt(se**2 - gap**2)
    assert abs(slope.estimate - 1) < 3 * se < 0.25


@pytest.mark.parametrize("activation", ["sigmoid", "tanh", "softplus", "relu", "leaky_relu"])
def test_autograd_matches_finite_differences(activation):
    points = DESIGN.data[:20]
    fit = fit_design(
        sieve=NeuralSieve((6, 4), activation), newdata=points, deriv_index="r2", estimator="p-ismd"
    )
    up, down = (fit.predict(points.assign(r2=points.r2 + step)) for step in (1e-7, -1e-7))
    assert_close(fit.deriv, (up - down) / 2e-7, 1e-5)


def test_a_network_finds_the_curvature_and_records_its_loss():
    design = simulate.sieve_design(3000)
    fit = fit_design(design, sieve="ann", estimator="p-ismd")
    assert np.corrcoef(fit.deriv, 4 * np.cos(4 * design.data.x))[0, 1] > 0.9
    assert fit.tuning.converged
    assert fit.tuning.loss[-1] < fit.tuning.loss[0] / 2


def test_an_unsettled_network_warns():
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        assert not fit_design(sieve=NeuralSieve(max_steps=3)).tuning.converged


@pytest.mark.parametrize(
    "options",
    [
        {"boot_num": 300},
        {"boot_num": 300, "estimator": "is", "cross_fit": 3},
        {"sieve": "ann", "boot_num": 40},
    ],
)
def test_the_bootstrap_agrees_with_the_influence_function(options):
    drawn, analytic = fit_design(inference="bootstrap", **options), fit_design(**options)
    assert drawn.avg_deriv.estimate == analytic.avg_deriv.estimate
    assert 0.6 < drawn.avg_deriv.se / analytic.avg_deriv.se < 1.4
    assert drawn.avg_deriv.lower == np.quantile(drawn.tuning.draws, 0.025, method="hazen")


@pytest.mark.parametrize("sieve", ["spline", "ann"])
def test_the_bootstrap_is_the_same_in_parallel(sieve):
    serial, parallel = (
        fit_design(inference="bootstrap", sieve=sieve, boot_num=12, n_jobs=k) for k in (1, 2)
    )
    assert serial.tuning.draws == parallel.tuning.draws


def test_large_samples_get_their_conditional_variance_from_cells():
    rng = np.random.default_rng(0)
    Z = rng.uniform(-1.7, 1.7, (2 * variance.EXACT_ROWS, 2))
    truth = np.exp(Z[:, 0])
    estimate = variance.neighbour_variance(
        Z, np.sqrt(truth) * rng.normal(size=len(Z)), np.ones(len(Z))
    )
    assert np.corrcoef(estimate, truth)[0, 1] > 0.95


def test_a_binary_instrument_identifies_a_linear_part(survey):
    with pytest.raises(IdentificationError, match=r"linear=\['x'\]"):
        average_derivative("y ~ x | I(w > 0.5)", survey)
    assert (
        average_derivative(
            "y ~ x | I(w > 0.5)", survey, sieve=SplineSieve(linear=["x"])
        ).avg_deriv.upper
        < 0
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"estimator": "ols"}, "estimator must be"),
        ({"sieve": "forest"}, "sieve must be"),
        ({"cross_fit": 2}, "for the score estimators"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"sieve": SplineSieve(linear="r3")}, "not a regressor"),
        ({"sieve": SplineSieve(linear="r1", additive=["r1"])}, "more than once"),
        ({"sieve": NeuralSieve(device="abacus")}, "cannot be used"),
        ({"weight_function": lambda X: X[:, 0]}, "takes a DataFrame"),
        ({"weight_function": lambda X: [1, 2]}, "returned shape"),
        ({"weight_function": lambda X: np.nan}, "finite"),
    ],
)
def test_invalid_arguments_are_named(options, words):
    with pytest.raises(NPIVError, match=words):
        fit_design(**options)


@pytest.mark.parametrize("name", ["2", "3a", "3b", "5"])
def test_the_designs_have_average_derivative_one_and_valid_instruments(name):
    design = simulate.derivative_design(200_000, name, q=5, rho=0.5)
    data, first = design.data, design.formula.split()[2]
    slopes = (design.h(data.assign(**{first: data[first] + 1e-6})) - design.h(data)) / 1e-6
    assert slopes.mean() == pytest.approx(design.avg_deriv, abs=0.02)
    assert data[["x1", "x2", "x3", "z1"]].corrwith(data.y - design.h(data)).abs().max() < 0.01


def test_cross_fit_as_a_flag():
    for flag, folds in ((True, 2), (False, None)):
        first, second = (fit_design(estimator="is", cross_fit=value) for value in (flag, folds))
        assert first.avg_deriv == second.avg_deriv


def test_cross_fitting_on_too_few_rows_warns():
    design = simulate.derivative_design(1000, q=10, rho=0.5)
    with pytest.warns(NPIVWarning, match="500 rows for 133 instrument columns"):
        fit_design(design, estimator="is", cross_fit=2, first_stage="basis")


def test_the_instruments_have_a_sieve_of_their_own():
    data, own = DESIGN.data, SplineSieve(3, 3, interactions=False, linear="x2")
    line = SplineSieve(linear=["r1", "r2", "x2"])
    fit = fit_design(estimator="p-ismd", sieve=line, instrument_sieve=own)
    steps = np.linspace(0, 1, 5)
    Z = np.hstack([splines(x, 3, np.quantile(x, steps))[:, 1:] for x in (data.x1, data.x3)])
    peer = IV2SLS(data.y, data[["x2"]].assign(one=1), data[["r1", "r2"]], Z).fit()
    assert (fit.tuning.K, fit.K_w_degree, fit.K_w_segments) == (14, 3, 4)
    assert fit.avg_deriv.estimate == pytest.approx(peer.params["r1"], 1e-8)
    assert fit.avg_deriv.se == pytest.approx(peer.std_errors["r1"], 1e-8)


@pytest.mark.parametrize("exact_rows", [8000, 100])
def test_the_number_of_neighbours_is_the_one_given(monkeypatch, exact_rows):
    monkeypatch.setattr(variance, "EXACT_ROWS", exact_rows)
    monkeypatch.setattr(variance, "CELLS", 8)
    Z, u = np.split(np.random.default_rng(0).standard_normal((300, 3)), [2], axis=1)
    nearest = np.argsort(((Z[:, None] - Z) ** 2).sum(axis=2))[:, 1:6]
    expected = np.maximum((u[nearest, 0] ** 2).mean(axis=1), 0.1 * np.mean(u**2))
    assert_close(variance.neighbour_variance(Z, u[:, 0], np.ones(300), 5), expected, 1e-10)


def test_neighbours_reach_the_fit():
    usual, same, few = (fit_design(neighbours=k).avg_deriv for k in (None, 37, 5))
    assert usual == same != few
    for options in ({"neighbours": 600}, {"neighbours": 5, "estimator": "p-ismd"}):
        with pytest.raises(NPIVError, match="neighbours"):
            fit_design(**options)


def test_a_cross_fitted_error_counts_the_gap_from_the_whole_fit():
    crossed, whole = (fit_design(estimator="es", cross_fit=k) for k in (2, None))
    assert crossed.avg_deriv.se > abs(crossed.avg_deriv.estimate - whole.avg_deriv.estimate)
    assert crossed.avg_deriv.se == pytest.approx(crossed.influence.std() / 600**0.5, 1e-9)


def test_the_coded_design_puts_the_error_in_the_regressor():
    design = simulate.derivative_design(20_000, version="coded")
    data, u = design.data, design.data.y - design.h(design.data)
    assert (data.r1 - data.x1 - u).std() == pytest.approx(0.5, abs=0.01)
    assert abs(np.corrcoef(u, data.x1)[0, 1]) < 0.03
