"""`control_function(compat="paper")` against the two regressions and their stacked sandwich."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from conftest import make_panel, make_survey
from dense import assert_close
from hypothesis import given
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS
from scipy.linalg import block_diag
from scipy.special import expit
from scipy.stats import chi2

from pynpiv import (
    DataError,
    FormulaError,
    IdentificationError,
    NPIVError,
    compare,
    control_function,
)

pytestmark = pytest.mark.filterwarnings("ignore:The outcome is not linear in the control")

FAMILIES = {
    "gaussian": (sm.families.Gaussian(), lambda t: t),
    "binomial": (sm.families.Binomial(), expit),
    "poisson": (sm.families.Poisson(), np.exp),
}
_rng = np.random.default_rng(5)
PANEL = make_panel(150).assign(z=lambda d: d.w**2 / 4 + _rng.normal(size=len(d)))
PANEL = PANEL.assign(
    gaussian=PANEL.y,
    binomial=1.0 * (_rng.random(len(PANEL)) < expit(PANEL.y / 4)),
    poisson=_rng.poisson(np.exp(1 + PANEL.y / 8)),
)
POINTS = np.array([-1.0, 0.5, 2.0])


def published(formula, data, *points, **options):
    return control_function(formula, data, *points, compat="paper", **options)


def stacked(data, family, degrees, weights, effects):
    """The coefficients and the mean outcome at the `POINTS`, with each row's influence on them."""
    glm, G = FAMILIES[family]
    y, x = data[family].to_numpy(), data.x.to_numpy()
    w = weights / weights.mean()
    dummies = (pd.get_dummies(data[name], drop_first=True) for name in effects)
    C = np.column_stack([data.age, *dummies])
    Z = np.column_stack([np.ones(len(x)), data.w, data.z, C])
    pi = sm.WLS(x, Z, w).fit().params

    def columns(x, pi):
        v = data.x.to_numpy() - Z @ pi
        of_x, of_v = (np.vander(a, d + 1, True) for a, d in zip((x, v), degrees, strict=True))
        return np.hstack([of_x, of_v[:, 1:], C])

    R = columns(x, pi)
    beta = sm.GLM(y, R, glm, var_weights=w).fit(tol=1e-13).params

    def terms(theta):
        """Each row's equations. R stays fixed where it multiplies the residual."""
        pi, beta = np.split(theta, [Z.shape[1]])
        at_points = [G(columns(0 * x + point, pi) @ beta) for point in POINTS]
        second = R * (y - G(columns(x, pi) @ beta))[:, None]
        return np.column_stack([Z * (x - Z @ pi)[:, None], second, *at_points])

    theta = np.append(pi, beta)
    steps = 1e-6 * np.eye(len(theta))
    jacobian = np.array([w @ (terms(theta + s) - terms(theta - s)) for s in steps]).T / 2e-6
    jacobian = np.hstack([jacobian, block_diag(np.empty((len(theta), 0)), -len(x) * np.eye(3))])
    equations = terms(theta)
    means = w @ equations[:, -3:] / len(x)
    equations[:, -3:] -= means
    influence = -np.linalg.solve(jacobian, equations.T * w).T
    return beta, influence[:, len(pi) : -3], means, influence[:, -3:]


def covariance(influence, cluster):
    sums = influence if cluster is None else pd.DataFrame(influence).groupby(cluster).sum()
    return np.asarray(sums.T @ sums)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("degrees", "options"),
    [
        ((2, 2), {}),
        ((3, 1), {"weights": "weight", "cluster": "worker"}),
        ((2, 3), {"weights": "weight", "absorb": "firm + year"}),
    ],
)
def test_it_matches_the_sandwich_of_both_steps(family, degrees, options):
    effects = ["firm", "year"] if "absorb" in options else []
    controls = "age"
    if family == "binomial" and effects:  # a logit takes its effects as controls
        options = {"weights": "weight"}
        controls = "age + C(firm) + C(year)"
    fit = published(
        f"{family} ~ x | w + z",
        PANEL,
        {"x": POINTS},
        family=family,
        controls=controls,
        degree=degrees[0],
        control_degree=degrees[1],
        **options,
    )
    weights = PANEL.weight.to_numpy() if "weights" in options else np.ones(len(PANEL))
    beta, of_beta, means, of_means = stacked(PANEL, family, degrees, weights, effects)
    cluster = PANEL.worker.to_numpy() if "cluster" in options else None
    V = covariance(of_beta, cluster)
    se = np.sqrt(np.diag(V))
    powers = slice(1, degrees[0] + 1)
    curve = fit.link or fit
    np.testing.assert_allclose(curve.polynomial.estimate, beta[powers], 1e-6)
    np.testing.assert_allclose(curve.polynomial.se, se[powers], 1e-5)
    age = 1 + sum(degrees)
    assert (fit.params["age"], fit.std_errors["age"]) == pytest.approx((beta[age], se[age]), 1e-5)

    for null, at in {
        "linear": slice(2, powers.stop),
        "exogenous": slice(powers.stop, age),
    }.items():
        statistic = beta[at] @ np.linalg.solve(V[at, at], beta[at])
        assert curve.test(null).statistic == pytest.approx(statistic, 1e-4)
        assert curve.test(null).pvalue == pytest.approx(chi2.sf(statistic, len(beta[at])), 1e-2)

    assert_close(fit.h, means, 1e-4 if family == "binomial" else 1e-6)
    if family == "gaussian":  # this curve holds the controls at their means, as if those were known
        held = PANEL.y - fit.predict(PANEL) - fit.residuals
        of_means = of_means - (held * weights / weights.sum()).to_numpy()[:, None]
    np.testing.assert_allclose(fit.asy_se, np.sqrt(np.diag(covariance(of_means, cluster))), 1e-3)


@pytest.mark.parametrize("instruments", [["w"], ["w", "z"]])
def test_with_both_degrees_at_one_it_is_2sls(instruments):
    fit = published(f"y ~ x | {' + '.join(instruments)}", PANEL, controls="age", degree=1)
    exogenous = PANEL[["age"]].assign(constant=1)
    peer = IV2SLS(PANEL.y, exogenous, PANEL.x, PANEL[instruments]).fit(cov_type="robust")
    expected = peer.params["x"], peer.std_errors["x"]
    assert (fit.avg_deriv.estimate, fit.avg_deriv.se) == pytest.approx(expected, 1e-8)
    with pytest.raises(NPIVError, match="linear by construction"):
        fit.test("linear")


@pytest.mark.filterwarnings("ignore::pynpiv.NPIVWarning")
@pytest.mark.parametrize(
    "errors",
    [
        {"cluster": ["worker", "firm"]},
        {"hac": "day", "hac_lags": 3},
        {"spatial": ["lat", "lon"], "spatial_km": 300},
    ],
)
def test_every_kind_of_errors_is_that_of_2sls_for_a_line(errors):
    data = PANEL.assign(lat=PANEL.worker % 15, lon=PANEL.worker // 15)
    fit = published("y ~ x | w", data, degree=1, absorb="year", weights="weight", **errors)
    # Negative eigenvalues are clipped among all the coefficients, which moves each a little.
    assert fit.polynomial.se[1] == pytest.approx(fit.linear.tsls.se, 1e-3)


@pytest.mark.parametrize("correction", ["stata", "jackknife"])
def test_a_correction_that_is_asked_for_holds(correction):
    plain, corrected = (
        published("y ~ x | w", PANEL, cluster="firm", small_sample=kind).polynomial
        for kind in ("auto", correction)
    )
    assert_close(corrected.estimate, plain.estimate, 1e-12)
    assert (corrected.se / plain.se).between(1.01, 1.3).all()


def test_instruments_may_be_interacted_with_a_category():
    data = PANEL.assign(**{k: PANEL.w * (PANEL.region == k) for k in "abc"})
    fits = (published(f"y ~ x | {w}", data) for w in ("w:C(region)", "a + b + c"))
    assert_close(*(fit.polynomial for fit in fits), 1e-9)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_dask_and_a_pickle_give_the_same_fit(family):
    options = {"family": family, "absorb": "year", "controls": "age", "cluster": "worker"}
    fit, lazy = (
        published(f"{family} ~ x | w", data, {"x": POINTS}, **options)
        for data in (PANEL, dd.from_pandas(PANEL, 3))
    )
    stored = pickle.loads(pickle.dumps(lazy))
    assert_close(stored.to_frame(), fit.to_frame(), 1e-7)
    assert_close((stored.link or stored).polynomial, (fit.link or fit).polynomial, 1e-7)
    assert stored.test("constant").statistic == pytest.approx(fit.test("constant").statistic)


@given(st.floats(-2000, 2000), st.floats(-3, 3), st.integers(2, 4))
def test_a_shift_and_units_of_the_regressor_change_no_answer(shift, power, degree):
    data = PANEL.assign(x=np.exp(PANEL.x / 2))
    fit = published("y ~ x | w", data, degree=degree)
    moved = published("y ~ x | w", data.assign(x=(data.x + shift) * 10**power), degree=degree)
    assert_close(moved.h, fit.h, 1e-7)
    assert_close(moved.asy_se, fit.asy_se, 1e-6)
    assert_close(moved.polynomial[-1:] * 10 ** (power * degree), fit.polynomial[-1:], 1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_monotone_fit_is_monotone_where_the_free_one_is_not(family):
    data = make_survey().assign(y=lambda d: expit(3 * (d.x - 1.3) ** 2 + d.age / 5))
    grid = {"x": np.linspace(data.x.min(), data.x.max(), 30)}
    free, rising = (
        published("y ~ x | w", data, grid, family=family, monotone=sign)
        for sign in (None, "increasing")
    )
    assert free.deriv.min() < -0.1 < -1e-9 < rising.deriv.min()
    assert abs(rising.predict(data).mean() - data.y.mean()) < 0.01


def test_the_summary_and_the_table_print_the_square_and_name_a_mass_point():
    fit = published("y ~ x | w", PANEL.assign(x=PANEL.x.clip(lower=0)))
    summary = " ".join(str(fit.summary(details=True)).split())
    assert "Control function, as published" in summary
    assert "Mass point x = 0" in summary and "can find a bend where there is none" in summary
    assert f"x^2 {fit.polynomial.estimate[2]:.4}" in summary
    rows = compare([control_function("y ~ x | w", PANEL), fit]).to_frame().set_index("term")
    assert rows.estimate["Coefficient on x^2"] == fit.polynomial.estimate[2]
    assert fit.plot("control").get_lines()


def test_a_mean_outcome_has_no_coefficients():
    fit = published("binomial ~ x | w", PANEL, family="binomial")
    assert fit.beta is fit.cov is fit.polynomial is fit.basis({"x": POINTS}) is None
    assert_close(
        fit.link.basis({"x": POINTS}) @ fit.link.beta, fit.link.predict({"x": POINTS}), 1e-12
    )


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("y ~ x + age | w + age", {}, FormulaError, 'write "y ~ x | w", controls="age"'),
        ("y ~ x | w", {"penalty": 1.0}, NPIVError, "has no penalty"),
        ("y ~ x | w", {"band": "bias-aware"}, NPIVError, "the band is plain"),
        ("y ~ x | w", {"degree": 0}, NPIVError, "degree must be a whole number"),
        ("y ~ x | w", {"compat": None, "degree": 2}, NPIVError, 'Add compat="paper"'),
        ("y ~ x | w", {"compat": None, "control_degree": 2}, NPIVError, "control_degree belongs"),
        ("y ~ x | w", {"compat": "R"}, NPIVError, "compat must be one of None, 'paper'"),
        ("y ~ sign(round(x)) | w", {"degree": 3}, IdentificationError, "degree=3 is too high"),
        ("y ~ x | I(2 * x + age)", {"controls": "age"}, IdentificationError, "no residual"),
        ("I(x > 1) ~ x | w", {"family": "binomial"}, DataError, "separation"),
    ],
)
def test_what_it_cannot_fit_is_refused(formula, options, error, words):
    with pytest.raises(error, match=words):
        control_function(formula, PANEL, **{"compat": "paper"} | options)
