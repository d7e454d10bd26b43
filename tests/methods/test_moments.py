"""`conditional_moments`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense import assert_close, splines
from linearmodels.iv import IV2SLS, IVGMM
from scipy.spatial.distance import pdist, squareform

from pynpiv import (
    ConvergenceWarning,
    DataError,
    IdentificationError,
    MissingDataWarning,
    NPIVError,
    WeakInstrumentWarning,
    conditional_moments,
    simulate,
)


def line(theta, data):
    return data["y"] - theta[0] - theta[1] * data["x"]


def two_lines(theta, data):
    return np.column_stack([line(theta, data), data["age"] - theta[2] - 0.1 * theta[1] * data["x"]])


def fit_design(design, **options):
    arguments = design.residual, design.start, design.data, design.instruments
    return conditional_moments(*arguments, progress=False, **options)


@pytest.mark.parametrize(("residual", "p"), [(line, 2), (two_lines, 3)])
@pytest.mark.parametrize("kernel", ["gaussian", "mixture"])
def test_kernel_vmm_is_the_papers_n_by_n_form(survey, residual, p, kernel):
    data, n, regularization = survey[:80], 80, 1e-3
    W = data[["w", "z"]].to_numpy()
    distances = pdist(W / W.std(axis=0))
    widths = np.median(distances) * np.array([1] if kernel == "gaussian" else [0.1, 1, 10])
    K = np.mean([np.exp(-squareform(distances**2) / (2 * s**2)) for s in widths], axis=0)

    def rho(theta):
        return np.asarray(residual(theta, data)).reshape(n, -1).T

    zero = rho(np.zeros(p))
    m, D = len(zero), np.array([(rho(e) - zero).ravel() for e in np.eye(p)]).T
    L = np.kron(np.eye(m), K)
    M = np.kron(np.diag(1 / np.mean(zero**2, axis=1)), K)
    theta = -np.linalg.solve(D.T @ M @ D, D.T @ M @ zero.ravel())
    for _ in range(2):
        prior = rho(theta)
        spread = np.vstack([np.diag(component) for component in prior])
        alpha = np.diag(np.repeat(regularization * np.mean(prior**2, axis=1), n))
        # L is singular to rounding, so (Q + alpha L)^-1 L is found without inverting it.
        solved = np.linalg.inv(spread @ spread.T @ L / n + alpha)
        assert_close((L @ spread @ spread.T @ L / n + alpha @ L) @ solved, L, 1e-9)
        M = L @ solved
        theta = -np.linalg.solve(D.T @ M @ D, D.T @ M @ zero.ravel())

    fit = conditional_moments(
        residual,
        np.zeros(p),
        data,
        ["w", "z"],
        kernel=kernel,
        regularization=regularization,
        small_sample="none",
    )
    assert_close(fit.params, theta, 1e-7)
    assert_close(fit.cov, np.linalg.inv(D.T @ M @ D / n**2) / n, 1e-7)
    assert fit.tuning.objective == pytest.approx(
        rho(theta).ravel() @ M @ rho(theta).ravel() / n**2, 1e-5
    )


@pytest.mark.parametrize("weights", [None, "weight"])
def test_a_linear_critic_is_two_step_gmm(survey, weights):
    options = {"kernel": "linear", "regularization": 0, "steps": 1}
    data = (
        survey if weights is None else survey.loc[survey.index.repeat(survey.weight)].reset_index()
    )
    fit = conditional_moments(line, [0, 0], survey, ["w", "z", "age"], weights=weights, **options)
    peer = IVGMM.from_formula("y ~ 1 + [x ~ w + z + age]", data).fit(iter_limit=2)
    assert_close(fit.params, peer.params, 1e-8)
    if weights is None:
        assert_close(fit.std_errors, peer.std_errors, 1e-2)  # the peer updates C once more


def test_a_very_large_regularization_gives_mmr():
    design = simulate.heteroskedastic_iv(1000)
    assert_close(
        fit_design(design, regularization=1e9).params, fit_design(design, method="mmr").params, 1e-5
    )


@pytest.mark.parametrize("cluster", [None, "town"])
@pytest.mark.parametrize("weighting", ["identity", "homoskedastic"])
def test_smd_of_a_line_is_two_stage_least_squares(survey, weighting, cluster):
    fit = conditional_moments(
        line,
        [0, 0],
        survey,
        "w",
        method="smd",
        weighting=weighting,
        cluster=cluster,
        small_sample="none",
    )
    B = splines(survey.w, 2, np.quantile(survey.w, np.linspace(0, 1, 7)))[:, 1:]
    errors = {"cov_type": "clustered", "clusters": survey.town} if cluster else {}
    peer = IV2SLS(survey.y, np.ones(len(survey)), survey.x, B).fit(**errors)
    assert_close(fit.params, peer.params, 1e-8)
    assert_close(fit.std_errors, peer.std_errors, 1e-6)


def test_owgmm_is_gmm_on_splines(survey):
    fit = conditional_moments(line, [0, 0], survey, "w", method="owgmm")
    B = splines(survey.w, 3, np.quantile(survey.w, np.linspace(0, 1, 12)))[:, 1:]
    peer = IVGMM(survey.y, np.ones(len(survey)), survey.x, B).fit(iter_limit=2)
    assert_close(fit.params, peer.params, 1e-8)
    assert_close(fit.std_errors, peer.std_errors, 1e-6)


@pytest.mark.parametrize("method", ["kernel-vmm", "neural-vmm", "mmr", "smd", "owgmm"])
def test_every_method_recovers_a_nonlinear_model(method):
    design = simulate.heteroskedastic_iv(4000)
    kink = fit_design(design, method=method).delta(lambda theta: theta[3] - theta[2])
    assert abs(kink.estimate - 3.5) < 3 * kink.se < 2.5


def test_the_two_variance_estimators_agree():
    design = simulate.simple_iv(2000)
    assert_close(
        fit_design(design, inference="neural").std_errors, fit_design(design).std_errors, 0.2
    )


def test_a_learnt_policy_has_little_regret():
    theta = fit_design(simulate.policy_learning(2000)).params
    assert simulate.policy_regret(theta) < 0.05 * simulate.policy_regret(-theta)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(survey, unit):
    def curve(theta, data):
        return data["y"] - theta[0] - theta[1] * np.sin(2 * data["x"] + theta[2])

    expected = conditional_moments(curve, [0, 1, 0], survey, "w")
    fit = conditional_moments(
        curve, [0, unit, 0], survey.assign(y=survey.y * unit, w=survey.w / unit), "w"
    )
    assert_close(fit.params / [unit, unit, 1], expected.params, 1e-5)
    assert_close(fit.std_errors / [unit, unit, 1], expected.std_errors, 1e-5)


def test_the_result(survey):
    def jacobian(theta, data):
        return -np.column_stack([np.ones(len(data)), data["x"]])

    fit = conditional_moments(line, {"a": 0, "b": 0}, survey, "w", jacobian=jacobian, alpha=0.1)
    assert_close(fit.params, conditional_moments(line, [0, 0], survey, "w").params, 1e-8)
    assert_close(fit.residuals, line(fit.params.to_numpy(), survey), 1e-12)
    assert_close(fit.conf_int().upper - fit.params, 1.644854 * fit.std_errors, 1e-6)
    (a, b), ratio = fit.params, fit.delta(lambda theta: theta[0] / theta[1])
    gradient = np.array([1 / b, -a / b**2])
    assert ratio.se == pytest.approx(np.sqrt(gradient @ fit.cov @ gradient), 1e-6)
    assert fit.pvalues["b"] < 1e-6
    assert pickle.loads(pickle.dumps(fit)).summary().as_text() == fit.summary().as_text()
    with pytest.raises(AttributeError):
        fit.params = None


def test_rows_are_dropped_for_the_residual_too_and_the_frame_is_a_copy(survey):
    def careless(theta, data):
        data["z"] = 0.0
        return line(theta, data)

    data = survey.assign(w=survey.w.where(survey.index > 4))
    before = data.copy()
    with pytest.warns(MissingDataWarning):
        fit = conditional_moments(careless, [0, 0], data, "w", subset="kids == 1")
    pd.testing.assert_frame_equal(data, before)
    assert_close(
        fit.params,
        conditional_moments(line, [0, 0], survey[5:].query("kids == 1"), "w").params,
        1e-9,
    )


@pytest.mark.parametrize(
    ("residual", "start", "options", "error", "words"),
    [
        (lambda t, d: line(t, d)[:5], [0, 0], {}, NPIVError, r"shape \(600,\)"),
        (lambda t, d: two_lines(t, d).T, [0, 0, 0], {}, NPIVError, "column_stack"),
        (
            lambda t, d: line(t, d).to_numpy()[:, None] - d.x.to_numpy(),
            [0, 0],
            {},
            NPIVError,
            "600, 600",
        ),
        (lambda t, d: np.log(line(t, d)), [0, 0], {}, DataError, "NaN or infinite in"),
        (line, {"a": 0, "b": 0, "idle": 0}, {}, IdentificationError, r"\['idle'\]"),
        (
            lambda t, d: line(t, d) - t[2],
            [0, 0, 0],
            {},
            IdentificationError,
            r"'theta\[0\]', 'theta\[2\]'",
        ),
        (
            lambda t, d: line(t, d) - t[2] * d.z,
            [0, 0, 0],
            {"kernel": "linear"},
            IdentificationError,
            "only 2 moments",
        ),
        (line, [0, np.nan], {}, NPIVError, "start must be"),
        (line, [0, 0], {"jacobian": lambda t, d: np.ones((600, 2))}, NPIVError, "disagrees"),
        (line, [0, 0], {"method": "gmm"}, NPIVError, "method must be"),
        (line, [0, 0], {"method": "mmr", "inference": "neural"}, NPIVError, "variational"),
    ],
)
def test_bad_models_name_their_cause(survey, residual, start, options, error, words):
    with pytest.raises(error, match=words):
        conditional_moments(residual, start, survey, ["w"], **options)


def test_an_irrelevant_instrument_warns(survey):
    with pytest.warns(WeakInstrumentWarning):
        conditional_moments(line, [0, 0], survey, "z")


def test_a_search_cut_short_warns(monkeypatch):
    monkeypatch.setattr("pynpiv._gmm.moments.MAX_EVALUATIONS", 2)
    with pytest.warns(ConvergenceWarning):
        assert not fit_design(simulate.heteroskedastic_iv(2000)).tuning.converged


def test_parameters_read_by_name_are_explained(survey):
    with pytest.raises(NPIVError, match="theta as an array of 1"):
        conditional_moments(lambda theta, data: data.y - theta["a"], {"a": 0}, survey, "w")
