"""`marginal_treatment_effect(compat="paper")` against a probit, a regression and their sandwich."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from dense import assert_close
from scipy.special import expit, ndtr, ndtri
from scipy.stats import norm

from pynpiv import IdentificationError, NPIVError, NPIVWarning, compare, marginal_treatment_effect


def make_data(n=3000, seed=3):
    rng = np.random.default_rng(seed)
    w, z, age, v, e = rng.standard_normal((5, n))
    town = rng.integers(8, size=n)
    d = 0.8 * w + 0.4 * z + 0.3 * age + 0.1 * (town - 4) > v
    y = age + 0.1 * town + ndtr(v) + d * (2 - 3 * ndtr(v) + 0.5 * age) + e
    columns = {"y": y, "d": 1 * d, "w": w, "z": z, "age": age, "town": town}
    return pd.DataFrame(columns | {"weight": rng.random(n) + 0.5, "firm": np.arange(n) // 10})


DATA = make_data()
U = np.array([0.2, 0.5, 0.7])
LINKS = {
    "probit": (ndtr, norm.pdf, sm.families.links.Probit()),
    "logit": (expit, lambda t: expit(t) * expit(-t), sm.families.links.Logit()),
}


def published(formula, data, *points, **options):
    return marginal_treatment_effect(formula, data, *points, compat="paper", **options)


def stacked(approach, degree, link, weights, absorbs):
    """The propensities, and the curve, its powers and the averages, each with its influence.

    The curve is m'd + sum_k b_k u^k, or b times the normal quantile if there is no degree.
    """
    G, density, of_statsmodels = LINKS[link]
    y, D, age = (DATA[name].to_numpy() for name in ("y", "d", "age"))
    w = weights / weights.mean()
    m = np.column_stack([np.ones(len(y)), age])
    held = np.hstack([m, pd.get_dummies(DATA.town, drop_first=True)]) if absorbs else m
    Z = np.column_stack([held, DATA.w, DATA.z])
    pi = sm.GLM(D, Z, sm.families.Binomial(of_statsmodels), var_weights=w).fit(tol=1e-13).params
    k = np.arange(1, (degree or 1) + 1)

    def integrals(p):
        return p[:, None] ** (k + 1) / (k + 1) if degree else -norm.pdf(ndtri(p))[:, None]

    def columns(pi):
        p = G(Z @ pi)
        if approach == "local_iv":
            return np.hstack([p[:, None] * m, integrals(p), held])
        below = integrals(p) / p[:, None]
        above = (integrals(np.ones(1)) - integrals(p)) / (1 - p[:, None])
        z = np.where(D[:, None], below, above)
        return np.hstack([D[:, None] * m, D[:, None] * z, z, held])

    R = columns(pi)
    beta = sm.WLS(y, R, w).fit().params

    def equations(theta):
        pi, beta = np.split(theta, [Z.shape[1]])
        p = G(Z @ pi)
        residual = (D - p) * density(Z @ pi) / (p * (1 - p))
        return np.hstack([Z * residual[:, None], R * (y - columns(pi) @ beta)[:, None]])

    def ratios(theta):
        """Each row's part of the answers' numerators and denominators."""
        pi, beta = np.split(theta, [Z.shape[1]])
        p, d, b = G(Z @ pi), beta[:2], beta[2 : 2 + len(k)]
        at_U = (U[:, None] ** k if degree else ndtri(U)[:, None]) @ b
        whole = m @ d + integrals(np.ones(1)) @ b
        treated = p * (m @ d) + integrals(p) @ b
        ones = np.ones((len(y), len(U) + len(k) + 1))
        numerators = [
            (m @ d)[:, None] + at_U,
            np.tile(b, (len(y), 1)),
            whole,
            treated,
            whole - treated,
        ]
        return np.column_stack(numerators), np.column_stack([ones, p, 1 - p])

    def answers(theta):
        numerators, denominators = ratios(theta)
        return w @ numerators / (w @ denominators)

    def derivative(function):
        steps = 1e-6 * np.eye(len(theta))
        return np.array([function(theta + s) - function(theta - s) for s in steps]).T / 2e-6

    theta = np.append(pi, beta)
    influence = -np.linalg.solve(derivative(lambda t: w @ equations(t)), equations(theta).T * w)
    numerators, denominators = ratios(theta)
    of_rows = (numerators - answers(theta) * denominators) * w[:, None] / (w @ denominators)
    return G(Z @ pi), answers(theta), (derivative(answers) @ influence).T, of_rows


@pytest.mark.filterwarnings("ignore:The data reject")
@pytest.mark.parametrize("approach", ["separate", "local_iv"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"degree": 3, "propensity": "logit", "weights": "weight", "cluster": "firm"},
        {"degree": 1, "weights": "weight", "absorb": "town"},
        {"shape": "normal", "absorb": "town", "cluster": "firm"},
    ],
)
def test_it_matches_the_sandwich_of_both_steps(approach, options):
    fit = published("y ~ d | w + z", DATA, {"u": U}, controls="age", approach=approach, **options)
    degree = None if "shape" in options else options.get("degree", 2)
    weights = DATA.weight.to_numpy() if "weights" in options else np.ones(len(DATA))
    link = options.get("propensity", "probit")
    p, expected, *parts = stacked(approach, degree, link, weights, "absorb" in options)
    units = DATA.firm if "cluster" in options else DATA.index
    sums = [pd.DataFrame(part).groupby(units).sum().to_numpy() for part in parts]
    # The coefficients' error has mean zero given the instruments, so the two variances add.
    se = np.sqrt(sum((part**2).sum(axis=0) for part in sums))
    tables = [fit.to_frame(), fit.polynomial, fit.effects.loc[["ATE", "ATT", "ATU"]]]
    table = pd.concat([item for item in tables if item is not None])
    shown = np.arange(len(se)) != len(U) if degree is None else slice(None)
    assert_close(fit.propensity, p, 1e-7)
    np.testing.assert_allclose(table.estimate, expected[shown], 1e-5)
    np.testing.assert_allclose(table.se, se[shown], 1e-5)

    of_powers = slice(len(U), -3)
    b, V = expected[of_powers], sums[0][:, of_powers].T @ sums[0][:, of_powers]
    assert fit.test("constant").statistic == pytest.approx(b @ np.linalg.solve(V, b), 1e-4)


def test_the_linear_shape_is_the_first_degree():
    by_shape, by_degree = (
        published("y ~ d | w + z", DATA, controls="age", **options)
        for options in ({"shape": "linear"}, {"degree": 1})
    )
    assert_close(by_shape.effects, by_degree.effects, 1e-9)
    assert_close(by_shape.polynomial, by_degree.polynomial, 1e-9)
    assert by_degree.polynomial.lower[1] < -3 < by_degree.polynomial.upper[1]
    default = marginal_treatment_effect("y ~ d | w + z", DATA, controls="age", shape="linear")
    assert default.polynomial.lower[1] < -3 < default.polynomial.upper[1]
    assert marginal_treatment_effect("y ~ d | w + z", DATA).polynomial is None


def test_flexible_controls_hold_if_they_are_asked_for():
    fits = (
        published("y ~ d | w + z", DATA, controls="age", **options)
        for options in ({}, {"flexible_controls": True})
    )
    assert [fit.tuning.flexible_controls for fit in fits] == [False, True]


@pytest.mark.parametrize("approach", ["separate", "local_iv"])
def test_dask_and_a_pickle_give_the_same_fit(approach):
    options = {"controls": "age", "absorb": "town", "hac": "firm", "approach": approach}
    fit, lazy = (published("y ~ d | w + z", d, **options) for d in (DATA, dd.from_pandas(DATA, 3)))
    stored = pickle.loads(pickle.dumps(lazy))
    assert_close(stored.to_frame(), fit.to_frame(), 1e-7)
    assert_close(stored.effects, fit.effects, 1e-7)
    assert "Marginal treatment effect, as published" in str(compare([stored]))
    assert "u^2" in str(stored.summary())


def test_local_iv_needs_one_more_value_of_the_instruments():
    formula = "y ~ d | sign(round(w))"
    assert published(formula, DATA).tuning.degree == 2
    with pytest.raises(IdentificationError, match=r"only 3 values.*needs 4"):
        published(formula, DATA, approach="local_iv", controls="age")
    assert published(formula, DATA, approach="local_iv", degree=1).tuning.approach == "local_iv"
    with pytest.raises(IdentificationError, match=r"only 2 values.*needs 3"):
        published("y ~ d | I(w > 0)", DATA)
    with pytest.warns(NPIVWarning, match="learnt from the controls"):
        published("y ~ d | I(w > 0)", DATA, controls="age")


@pytest.mark.filterwarnings("ignore::pynpiv.NPIVWarning")
def test_what_one_arm_cannot_show_is_refused():
    offer = DATA.assign(w=DATA.z > 0, d=DATA.d * (DATA.z > 0))
    with pytest.raises(IdentificationError, match="vary too little"):
        published("y ~ d | w", offer, degree=1)
    rare = DATA.assign(rare=(DATA.d == 1) & (DATA.index < 40))
    with pytest.raises(IdentificationError, match="with the control 'rare"):
        published("y ~ d | w", rare, controls="age + rare")


def test_free_effects_in_small_levels_are_warned_of():
    with pytest.warns(NPIVWarning) as caught:
        fit = published("y ~ d | w", DATA.assign(pair=DATA.index // 5), absorb="pair")
    assert any("partly repeats its own treatment" in str(item.message) for item in caught)
    assert np.isfinite(fit.effects).all(axis=None)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shape": "spline"}, "this package's own"),
        ({"shape": "normal", "degree": 2}, "not both"),
        ({"approach": "pooled"}, "approach must be one of"),
        ({"band": "robust"}, "the band is plain"),
        ({"compat": None, "approach": "local_iv"}, "approach belongs to the published"),
        ({"compat": None, "degree": 2}, "degree belongs to the published"),
    ],
)
def test_options_that_conflict_are_refused(options, words):
    with pytest.raises(NPIVError, match=words):
        marginal_treatment_effect("y ~ d | w", DATA, **{"compat": "paper"} | options)
