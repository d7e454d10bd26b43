"""Absorbed effects, against pyfixest and against the same fit with dummies."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyfixest
import pytest
from conftest import make_panel
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st

from pynpiv import (
    DataError,
    FormulaError,
    IdentificationError,
    MissingDataWarning,
    NPIVError,
    NPIVWarning,
    average_derivative,
    npiv,
    smoothing_spline_iv,
    vmm_iv,
)
from pynpiv._sample import build_sample, effects, within

ESTIMATORS = [npiv, average_derivative, smoothing_spline_iv, vmm_iv]
LINE = {"J_x_degree": 1, "J_x_segments": 1, "K_w_degree": 1, "K_w_segments": 1}
PANEL = make_panel()
#: With workers seen once, and a firm that is left with one row when they go.
RAGGED = pd.concat(
    [PANEL, PANEL[:3].assign(worker=[900, 901, 0], firm=[0, 99, 99])], ignore_index=True
)

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*singleton fixed effect", "ignore::DeprecationWarning"
)


@pytest.mark.parametrize("absorb", ["worker", "worker + firm + year", "worker + region:year"])
@pytest.mark.parametrize("cluster", [None, "worker", "firm", ["worker", "firm"]])
@pytest.mark.parametrize("weights", [None, "weight"])
def test_a_line_is_pyfixests(absorb, cluster, weights):
    options = {"absorb": absorb, "cluster": cluster, "weights": weights, "small_sample": "stata"}
    fit = npiv("y ~ x | w", RAGGED, controls="age", **options, **LINE)
    errors = "hetero" if cluster is None else {"CRV1": " + ".join(np.atleast_1d(cluster))}
    formula = f"y ~ age | {absorb.replace(':', '^')} | x ~ w"
    peer = pyfixest.feols(formula, RAGGED, vcov=errors, weights=weights, fixef_tol=1e-12)
    slope = fit.avg_deriv
    assert fit.nobs == peer._N < len(RAGGED)
    assert_close([slope.estimate, *fit.params], peer.coef()[["x", "age"]], 1e-8)
    assert_close([slope.se, *fit.std_errors], peer.se()[["x", "age"]], 1e-7)
    assert_close([slope.lower, slope.upper], peer.confint().loc["x"], 1e-7)
    assert_close(fit.residuals, peer.resid(), 1e-6)
    assert f"{len(RAGGED) - fit.nobs} dropped as singletons" in str(fit.summary())


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (npiv, {}),
        (npiv, {"band": "robust"}),
        (npiv, {"band": "bias-aware"}),
        (npiv, {"first_stage": "index", "monotone": "increasing"}),
        (average_derivative, {"estimator": "p-ismd"}),
        (smoothing_spline_iv, {"penalty": 1e-4, "solver": "exact"}),
        (smoothing_spline_iv, {"monotone": "increasing", "solver": "low-rank"}),
    ],
)
@pytest.mark.parametrize("errors", [{"cluster": "worker"}, {"small_sample": "stata"}])
def test_absorbing_is_the_fit_with_dummies(estimator, options, errors):
    options = options | errors | {"weights": "weight", "boot_num": 99}
    fit = estimator("y ~ x | w", PANEL, absorb="worker + year", controls="age", **options)
    expected = estimator("y ~ x | w", PANEL, controls="age + C(worker) + C(year)", **options)
    for member in ("h", "deriv", "residuals", "deriv_asy_se"):
        assert_close(getattr(fit, member), getattr(expected, member), 1e-5)
    assert fit.avg_deriv.se == pytest.approx(expected.avg_deriv.se, 1e-5)
    assert fit.std_errors["age"] == pytest.approx(expected.std_errors["age"], 1e-5)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [(average_derivative, {}), (average_derivative, {"sieve": "ann"}), (vmm_iv, {})],
)
def test_efficient_weights_differ_little_from_those_with_dummies(estimator, options):
    fit = estimator("y ~ x | w", PANEL, absorb="worker", cluster="worker", **options)
    expected = estimator("y ~ x | w", PANEL, controls="C(worker)", cluster="worker", **options)
    assert abs(fit.avg_deriv.estimate - expected.avg_deriv.estimate) < expected.avg_deriv.se / 2
    assert fit.avg_deriv.se == pytest.approx(expected.avg_deriv.se, 0.15)
    assert np.abs(pd.Series(fit.residuals).groupby(PANEL.worker).mean()).max() < 0.05


@pytest.mark.parametrize("direct", [(0, 0), (0, 8000), (1500, 8000)])
@given(seed=st.integers(0, 1000))
def test_what_is_left_is_orthogonal_to_every_effect(direct, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(400, 3)), columns=list("yxw"))
    # A long chain, in two parts that nothing connects, which is hard for conjugate gradients.
    a = np.arange(400) // 4
    data = data.assign(a=a, b=a + rng.integers(2, size=400) + 9 * (a > 50), c=data.index % 3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(effects, "DIRECT", direct[0])
        patch.setattr(effects, "DIRECT_IF_SLOW", direct[1])
        sample = build_sample("y ~ x | w", data, absorb="a + b + c", weights=rng.random(400) + 0.1)
        rows = sample.rows
        left = rows.weights * (within(sample, rows.y) - sample.y_mean)
    assert max(np.abs(np.bincount(levels, left)).max() for levels in rows.effects.T) < 1e-8


def cohorts(n):
    """A few large cells, whose long sums of equal numbers have a systematic rounding error."""
    rng = np.random.default_rng(0)
    w, v, e = rng.standard_normal((3, n))
    state, born, wave = rng.integers(49, size=n), rng.integers(30, size=n), rng.integers(3, size=n)
    x = np.round(w + v + 0.1 * born)
    columns = {"y": 5.1 + 0.1 * x + v + e, "x": x, "w": 1.0 * (w > 0), "state": state}
    return pd.DataFrame(columns).assign(
        born=born, census=born // 10, wave=wave, age=wave - born, weight=0.1 + 0.7 * (v > 1)
    )


@pytest.mark.parametrize("direct", [0, 1500])
@pytest.mark.parametrize(
    "absorb", ["state + born + census", "census + state + born", "state + born + wave + age"]
)
def test_effects_that_determine_each_other_are_absorbed_exactly(monkeypatch, absorb, direct):
    for name in ("DIRECT", "DIRECT_IF_SLOW"):
        monkeypatch.setattr(effects, name, direct)
    # So tight that only the rounding error in the singular directions stands in its way.
    monkeypatch.setattr(effects, "TOLERANCE", 1e-17)
    data = cohorts(20_000)
    sample = build_sample("y ~ x | w", data, absorb=absorb, weights="weight")
    dummies = pd.get_dummies(data[absorb.split(" + ")].astype(str)).to_numpy(float)
    root = np.sqrt(data.weight.to_numpy())
    fitted = dummies @ np.linalg.lstsq(root[:, None] * dummies, root * data.y, rcond=1e-10)[0]
    assert_close(within(sample, sample.rows.y) - sample.y_mean, data.y - fitted, 1e-7)


@pytest.mark.parametrize("redundant", ["state + born + census", "state + born + copy"])
def test_an_effect_that_another_holds_changes_nothing(redundant):
    data = cohorts(3000).eval("copy = 2 * born")
    fit, expected = (
        npiv("y ~ x | w", data, J_x_degree=1, J_x_segments=1, absorb=absorb)
        for absorb in (redundant, "state + born")
    )
    assert_close(fit.effects, expected.effects, 1e-9)


def test_a_solver_that_does_not_converge_gives_no_fit(monkeypatch):
    for name in ("DIRECT", "DIRECT_IF_SLOW"):
        monkeypatch.setattr(effects, name, 0)
    monkeypatch.setattr(effects, "MAX_ITERATIONS", 2)
    with pytest.raises(DataError, match="Absorbing the effects did not converge"):
        build_sample("y ~ x | w", PANEL, absorb="worker + firm")


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": ["worker", "firm"]},
        {"cluster": "worker", "first_stage": "index", "band": "robust"},
        {"hac": "day", "small_sample": "stata"},
    ],
)
def test_dask_absorbs_as_memory_does(options, monkeypatch):
    monkeypatch.setattr("pynpiv._sample.partitions.PREVIEW_ROWS", 150)
    data = RAGGED.sample(frac=1, random_state=0).reset_index(drop=True)
    options |= {"absorb": "worker + firm + region:year", "controls": "age", "weights": "weight"}
    lazy, expected = (
        npiv("y ~ x | w", d, PANEL[:9], **options) for d in (dd.from_pandas(data, 4), data)
    )
    assert_close(lazy.h_upper, expected.h_upper, 1e-6)
    lazy = pickle.loads(pickle.dumps(lazy))  # which does the passes that were put off
    assert lazy.summary().as_text() == expected.summary().as_text()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_an_absorbed_control_is_dropped_and_the_fit_can_be_stored(estimator):
    data = PANEL.assign(born=PANEL.worker % 7, tenure=PANEL.year - PANEL.worker % 7 + PANEL.age)
    with pytest.warns(NPIVWarning, match="absorb the controls 'born', 'tenure'"):
        fit = estimator(
            "y ~ x | w", data, absorb=["worker", "year"], controls="born + age + tenure"
        )
    expected = estimator("y ~ x | w", data, absorb="worker + year", controls="age")
    assert_close(fit.h, expected.h, 1e-7)
    assert_close(fit.params, expected.params, 1e-7)
    stored = pickle.dumps(fit)
    assert b"scipy" not in stored
    assert_close(pickle.loads(stored).residuals, expected.residuals, 1e-7)


def test_rows_without_a_level_are_dropped():
    with pytest.warns(MissingDataWarning, match="firm: 5"):
        npiv("y ~ x | w", PANEL.assign(firm=PANEL.firm.mask(PANEL.index < 5)), absorb="firm")


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("y ~ x | w", {"absorb": "worker + yaer"}, FormulaError, "Did you mean 'year'"),
        ("y ~ x | w", {"absorb": PANEL.worker}, NPIVError, "absorb must name columns"),
        ("y ~ x | w", {"absorb": "year", "subset": "year == 1"}, DataError, "'year' has one level"),
        ("y ~ x | w", {"absorb": "worker:year"}, DataError, "singletons"),
        (
            "y ~ x | log(worker + 1)",
            {"absorb": "worker"},
            IdentificationError,
            "the instrument 'log",
        ),
        ("y ~ x | region", {"absorb": "worker"}, IdentificationError, "the instrument 'region'"),
        ("y ~ I(year^2) | w", {"absorb": "year"}, IdentificationError, "absorb the regressor"),
        ("y ~ x | w", {"controls": "C(age)"}, DataError, "absorb="),
    ],
)
def test_what_cannot_be_absorbed_names_its_cause(estimator, formula, options, error, words):
    with pytest.raises(error, match=words):
        estimator(formula, PANEL, **options)


@pytest.mark.parametrize(
    ("estimator", "options", "words"),
    [
        (vmm_iv, {"quantile": 0.5}, "not linear in the effects"),
        (vmm_iv, {"critic": "neural"}, "batches"),
        (average_derivative, {"estimator": "is", "cross_fit": 2}, "cross_fit cannot absorb"),
    ],
)
def test_methods_that_cannot_absorb_say_why(estimator, options, words):
    with pytest.raises(NPIVError, match=words):
        estimator("y ~ x | w", PANEL, absorb="worker", **options)
