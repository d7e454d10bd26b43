import math

import numpy as np
import pytest
from dense import assert_close, splines
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from pynpiv import DataError, ExtrapolationWarning, NPIVError, gsl_bs, npiv
from pynpiv._bases import kernels
from pynpiv._bases.cells import cells
from pynpiv._bases.local import LocalMatrix
from pynpiv._bases.spline import Spline
from pynpiv._typing import Derivative


@given(st.integers(1, 5), st.integers(2, 12), st.integers(0, 3))
def test_gsl_bs_is_scipys_basis(degree, nbreak, deriv):
    x = np.random.default_rng(nbreak).normal(size=50)
    expected = splines(x, degree, np.linspace(x.min(), x.max(), nbreak), deriv)
    actual = gsl_bs(x, degree, nbreak, deriv, intercept=True)
    np.testing.assert_allclose(actual, expected, atol=1e-9)
    np.testing.assert_array_equal(gsl_bs(x, degree, nbreak, deriv), actual[:, 1:])


def test_gsl_bs_takes_knots_and_extrapolates():
    x, knots = np.linspace(-0.2, 1.2, 30), np.array([0, 0.1, 0.5, 0.5, 1])
    with pytest.warns(ExtrapolationWarning):
        actual = gsl_bs(x, knots=knots, intercept=True)
    np.testing.assert_allclose(actual, splines(x, 3, knots), atol=1e-10)


def test_gsl_bs_of_degree_zero_is_a_constant():
    np.testing.assert_array_equal(gsl_bs([0, 1, 2], 0, 5, intercept=True), np.ones((3, 1)))


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"x": [1, np.nan]}, DataError),
        ({"x": [1, 1]}, NPIVError),
        ({"x": [0, 1], "nbreak": 1}, NPIVError),
    ],
)
def test_gsl_bs_refuses_bad_input(arguments, error):
    with pytest.raises(error):
        gsl_bs(**arguments)


@given(st.integers(1, 4), st.integers(0, 100))
def test_coarse_splines_are_combinations_of_fine_ones(degree, seed):
    rng = np.random.default_rng(seed)
    breaks = np.r_[0, np.sort(rng.random(7)), 1]
    fine, coarse = Spline.on(0, degree, breaks), Spline.on(0, degree, breaks[::4])
    x = rng.random((40, 1))
    actual = fine.matrix(x) @ fine.coarsening(coarse)
    np.testing.assert_allclose(actual, splines(x[:, 0], degree, breaks[::4]), atol=1e-9)


@pytest.mark.parametrize("segments", [2, 80])
def test_local_products_equal_dense_ones(segments):
    rng = np.random.default_rng(0)
    X, w = rng.random((300, 2)), rng.random(300)
    a, b = (Spline.on(j, 3, np.linspace(0, 1, segments + 1)).matrix(X) for j in (0, 1))
    a = a.beside(X)
    A, B, V = a.toarray(), b.toarray(), rng.random((a.width, a.width))
    assert_close(a.cross(b, w), (A.T * w) @ B, 1e-12)
    assert_close(a.quadratic(V), np.diag(A @ V @ A.T), 1e-12)
    assert_close(a.column_sums(w), w @ A, 1e-12)
    assert_close(a @ V, A @ V, 1e-12)
    assert_close(
        b.kron(LocalMatrix.dense(X)).toarray(), [np.kron(*p) for p in zip(B, X, strict=True)], 1e-12
    )


@pytest.mark.parametrize("basis", ["tensor", "additive", "glp"])
@pytest.mark.parametrize("knots", ["uniform", "quantiles"])
@pytest.mark.parametrize(("index", "order"), [("x", 1), ("z", 1), ("x", 2), (2, 3)])
def test_derivatives_match_finite_differences(survey, basis, knots, index, order):
    points = {"x": np.array([1.2, 1.7]), "z": np.array([0.8, 0.3]), "kids": [0, 1]}
    options = {"basis": basis, "knots": knots, "J_x_segments": 2, "K_w_segments": 2}
    formula = "y ~ x + z + kids | w + z + kids"
    fit = npiv(formula, survey, points, deriv_index=index, deriv_order=order, **options)
    name, step = "x" if index == "x" else "z", [1e-5, 1e-3, 1e-2][order - 1]
    difference = sum(
        (-1) ** k
        * math.comb(order, k)
        * fit.predict(points | {name: points[name] + (order / 2 - k) * step})
        for k in range(order + 1)
    )
    assert_close(fit.deriv, difference / step**order, 1e-5)


def test_glp_of_low_order_has_each_product_once(survey):
    options = {"basis": "glp", "J_x_degree": 2, "J_x_segments": 1}
    fit = npiv("y ~ x + z | x + z", survey, **options)
    x, z = survey.x, survey.z
    a, b = (splines(v, 2, [v.min(), v.max()]) for v in (x, z))
    columns = np.column_stack([np.ones(len(x)), a[:, 1:], b[:, 1:], a[:, 1] * b[:, 1]])
    assert fit.tuning.J == 5
    assert_close(fit.h, columns @ np.linalg.lstsq(columns, survey.y, rcond=None)[0], 1e-9)


def test_kernel_factors_reproduce_their_kernels():
    Z = np.random.default_rng(0).normal(size=(200, 2))
    for kernel in (kernels.gaussian, kernels.laplace, kernels.cauchy):
        F = kernels.landmark_factor(kernel, Z, 200).features(Z)
        assert_close(F @ F.T, kernel(Z, Z), 1e-8)
    line = Z[:, :1]
    F = kernels.laplace_line_factor(line[:, 0], 200).features(line)
    assert_close(F @ F.T, np.exp(-np.sqrt(2) * np.abs(line - line.T)), 1e-10)


@given(st.integers(0, 2**32), st.integers(2, 60), st.sampled_from([0.1, 1.0, 8.0]))
def test_cells_are_those_of_a_binary_search(seed, count, skew):
    rng = np.random.default_rng(seed)
    edges = np.sort(np.exp(skew * rng.standard_normal(count)).round(2))
    values = np.concatenate(
        [edges, np.exp(1.5 * skew * rng.standard_normal(6000)), [-1e300, 1e300]]
    )
    np.testing.assert_array_equal(cells(edges, values), np.searchsorted(edges, values, "right"))


@pytest.mark.parametrize("degree", [1, 3, 4])
@pytest.mark.parametrize("order", [0, 1])
def test_many_rows_on_even_knots_match_scipy(degree, order):
    spline, x = Spline.on(0, degree, np.linspace(0, 1, 33)), np.linspace(-0.05, 1.05, 3001)
    expected = BSpline(spline.knots, np.eye(spline.size), degree)(x, order)
    matrix, weights = spline.matrix(x[:, None], Derivative(0, order)), x**2
    assert_close(matrix.toarray(), expected, 1e-11)
    assert_close(matrix.squares(weights).toarray(), (expected.T * weights) @ expected, 1e-11)


@pytest.mark.parametrize("segments", [1, 3, 40])
@pytest.mark.parametrize("order", [0, 1, 4])
def test_products_without_the_values_are_those_of_the_dense_matrix(segments, order):
    rng = np.random.default_rng(segments)
    X, controls, w = rng.random((2500, 1)), rng.normal(size=(2500, 2)), rng.random(2500)
    spline = Spline.on(0, 3, np.linspace(0, 1, segments + 1))
    dense = BSpline(spline.knots, np.eye(spline.size), 3)(X[:, 0], order)
    own = spline.matrix(X, Derivative(0, order))
    for a, A in ((own, dense), (own.beside(controls), np.hstack([dense, controls]))):
        c, size = rng.normal(size=(a.width, 3)), 1e-10 * (1 + np.abs(A).max())
        np.testing.assert_allclose(a @ c, A @ c, atol=size)
        np.testing.assert_allclose(a @ c[:, 0], A @ c[:, 0], atol=size)
        np.testing.assert_allclose(a.column_sums(w), w @ A, atol=size * 100)
        np.testing.assert_allclose(a.cross(a, w), (A.T * w) @ A, atol=size * 1e4)
        np.testing.assert_allclose(a.cross(own, w), (A.T * w) @ dense, atol=size * 1e4)
