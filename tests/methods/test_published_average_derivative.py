"""`average_derivative(compat="paper")` against n-by-n matrices and a plain loop of Adam."""

import copy
import itertools
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense import assert_close, splines

from pynpiv import NeuralSieve, SplineSieve, average_derivative, compare, simulate
from pynpiv._bases.network import Network
from pynpiv._tuning import variance

DESIGN = simulate.derivative_design(1000, "3a")
_rng = np.random.default_rng(1)
DATA = DESIGN.data.assign(
    weight=_rng.random(1000) + 0.5, age=_rng.normal(size=1000), town=_rng.integers(40, size=1000)
)
X, W = DATA[["r1", "r2", "x2"]].to_numpy(), DATA[["x1", "x2", "x3"]].to_numpy()


def published(data=DATA, **options):
    return average_derivative(DESIGN.formula, data, compat="paper", **options)


def sieve(values, degree, at):
    knots = (np.quantile(x, [0, 1 / 3, 2 / 3, 1]) for x in values.T)
    each = (splines(a, degree, breaks)[:, 1:] for a, breaks in zip(at.T, knots, strict=True))
    products = (a * b for a, b in itertools.combinations(at.T, 2))
    return np.column_stack([np.ones(len(at)), *each, *products])


def nearest_mean(Z, u, w, k):
    Z = Z / np.sqrt(np.diag(np.cov(Z.T, aweights=w, ddof=0)))
    nearest = np.argsort(((Z[:, None] - Z) ** 2).sum(axis=2), axis=1)[:, :k]
    return (w * u**2)[nearest].sum(axis=1) / w[nearest].sum(axis=1)


def projection(B, w):
    return B @ np.linalg.pinv(B * np.sqrt(w)[:, None]) * np.sqrt(w)


def with_n_by_n_matrices(estimator, w, absorbs):
    """The estimate and the rows' influences. With the effects of the towns goes a control."""
    n, y = len(DATA), DATA.y.to_numpy()
    step = np.array([1e-6, 0, 0])
    nu, B, Z = sieve(X, 2, X), sieve(W, 3, W), W
    dnu = (sieve(X, 2, X + step) - sieve(X, 2, X - step)) / 2e-6
    if absorbs:
        within = (
            np.eye(n) - projection(pd.get_dummies(DATA.town, dtype=float).to_numpy(), w) + w / n
        )
        nu, B = (within @ np.column_stack([columns, DATA.age]) for columns in (nu, B))
        y, Z, dnu = within @ y, np.column_stack([W, B[:, -1]]), np.pad(dnu, ((0, 0), (0, 1)))
    P = projection(B, w)
    N = P @ nu

    def riesz(Sigma, gradient):
        return N @ np.linalg.solve((N.T * w / Sigma) @ N / n, gradient) / Sigma

    def smd(Sigma):
        c = np.linalg.solve((N.T * w / Sigma) @ N, (N.T * w / Sigma) @ P @ y)
        return dnu @ c, y - nu @ c

    Sigma, Gamma = np.ones(n), np.zeros(n)
    d, first = d, u = smd(Sigma)
    if estimator in ("op-osmd", "es"):
        Sigma = nearest_mean(Z, first, w, 5)
        d, u = smd(Sigma)
        if estimator == "es":
            Sigma = nearest_mean(Z, first, w, 50)
        Gamma = P @ (P @ ((d - w @ d / n) * u) / Sigma)
    r = riesz(Sigma, w @ (dnu + Gamma[:, None] * nu) / n)
    influence = d + ((r if estimator == "es" else P @ r) - Gamma) * u
    estimate = w @ (influence if estimator in ("is", "es") else d - Gamma * u) / n
    return estimate, w * (influence - w @ influence / n)


@pytest.mark.parametrize("estimator", ["p-ismd", "op-osmd", "is", "es"])
@pytest.mark.parametrize("is_applied", [False, True])
def test_splines_match_dense_formulas(estimator, is_applied):
    options = {"weights": "weight", "controls": "age", "absorb": "town", "cluster": "town"}
    fit = published(estimator=estimator, **options if is_applied else {})
    w = DATA.weight.to_numpy() / DATA.weight.mean() if is_applied else np.ones(1000)
    estimate, influence = with_n_by_n_matrices(estimator, w, is_applied)
    sums = np.bincount(DATA.town, influence) if is_applied else influence
    assert fit.avg_deriv.estimate == pytest.approx(estimate, 1e-6)
    assert fit.avg_deriv.se == pytest.approx(np.linalg.norm(sums) / 1000, 1e-5)
    assert fit.first_stage.method == "basis"
    assert "95% plain" in str(fit.summary(details=True))


def test_many_rows_have_the_same_nearest_neighbours(monkeypatch):
    expected = published().avg_deriv
    monkeypatch.setattr(variance, "EXACT_ROWS", 10)
    assert published().avg_deriv.estimate == pytest.approx(expected.estimate, 1e-10)


def test_the_network_is_that_of_a_plain_loop_of_adam(monkeypatch):
    torch = pytest.importorskip("torch")
    starts, make = [], Network.random
    monkeypatch.setattr(Network, "random", lambda *a: starts.append(make(*a)) or starts[-1])
    fit = published(sieve=NeuralSieve(max_steps=150))

    weights = [torch.tensor(array, requires_grad=True) for array in starts[0].weights]
    inputs = torch.tensor((X - X.mean(axis=0)) / X.std(axis=0), requires_grad=True)
    y = torch.tensor((DATA.y / DATA.y.std(ddof=0)).to_numpy())
    ones = np.ones(1000)
    P = projection(sieve(W, 3, W), ones)
    Q = torch.tensor(np.linalg.qr(sieve(W, 3, W))[0])

    def residuals(Sigma):
        u = y - (torch.sigmoid(inputs @ weights[0] + weights[1]) @ weights[2])[:, 0]
        return u - (Q @ (Q.T @ u) / Sigma).sum() / (1 / Sigma).sum()  # the best constant

    Sigma = torch.tensor(ones)
    for stage in range(2):
        if stage:
            Sigma = torch.tensor(nearest_mean(W, residuals(Sigma).detach().numpy(), ones, 5))
        optimiser = torch.optim.Adam(weights[:3], 0.01)
        for _ in range(150):
            optimiser.zero_grad()
            ((Q @ (Q.T @ residuals(Sigma))) ** 2 / Sigma).sum().backward()
            optimiser.step()
    network = torch.sigmoid(inputs @ weights[0] + weights[1]) @ weights[2]
    d = torch.autograd.grad(network.sum(), inputs)[0][:, 0].numpy() / X[:, 0].std()
    u = residuals(Sigma).detach().numpy()
    Gamma = P @ (P @ ((d - d.mean()) * u) / Sigma.numpy())
    assert_close(fit.deriv, DATA.y.std(ddof=0) * d, 1e-5)
    assert fit.avg_deriv.estimate == pytest.approx(
        DATA.y.std(ddof=0) * np.mean(d - Gamma * u), 1e-5
    )
    assert len(fit.tuning.loss) == 150 and fit.h_lower is None


def test_a_network_trains_for_the_papers_steps():
    fit = published(DATA[:300], sieve="ann", estimator="p-ismd")
    assert len(fit.tuning.loss) == 3000
    assert (fit.tuning.sieve.shrinkage, fit.tuning.sieve.weight_decay) == (0, 0)
    assert fit.avg_deriv.lower < 1 < fit.avg_deriv.upper
    assert pickle.loads(pickle.dumps(fit)).avg_deriv == fit.avg_deriv


@pytest.mark.parametrize(
    "passed", [lambda s: s, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_only_what_was_left_alone_takes_the_papers_value(passed):
    assert published(sieve=passed(SplineSieve(knots=1))).tuning.sieve == SplineSieve(2, 1, 0)
    assert published(sieve=passed(SplineSieve(shrinkage=3))).tuning.sieve == SplineSieve()


def test_options_that_are_given_hold():
    plain = published()
    with_band = published(band="robust")
    assert with_band.avg_deriv == plain.avg_deriv
    assert np.median(with_band.asy_se) != pytest.approx(np.median(plain.asy_se), 0.01)
    assert published(neighbours=5).avg_deriv == plain.avg_deriv != published(neighbours=9).avg_deriv
    assert published(first_stage="index").first_stage.method == "index"
    assert published(small_sample="stata").avg_deriv.se > plain.avg_deriv.se
    assert "OP-OSMD, as published" in str(
        compare([plain, average_derivative(DESIGN.formula, DATA)])
    )


def test_dask_gives_the_same_plug_in():
    fit, lazy = (
        published(d, estimator="p-ismd", hac="town", hac_lags=2)
        for d in (DATA, dd.from_pandas(DATA, 3))
    )
    assert_close(lazy.effects, fit.effects, 1e-6)
