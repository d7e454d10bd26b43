"""`functional` and `test`."""

import numpy as np
import pytest
from dense import tsls, uniform_splines
from scipy.integrate import quad
from scipy.stats import norm

from pynpiv import NPIVError, npiv, simulate


@pytest.fixture
def fit(survey):
    return npiv("y ~ x | w", survey, J_x_segments=2, K_w_segments=4)


def test_functionals_match_analytic_gradients(survey, fit):
    c, scores = tsls(survey.y, uniform_splines(survey.x, 3, 2), uniform_splines(survey.w, 4, 4))

    def psi(at, nu=0):
        return uniform_splines(survey.x, 3, 2, at, nu)

    level, slope = psi(1.2) @ c, psi(1.2, 1) @ c
    area = psi(np.linspace(1.2, 1.8, 20_001)[:-1] + 1.5e-5).mean(axis=0) * 0.6
    cases = [
        (lambda h: h(1.8) - h({"x": 1.2}), (psi(1.8) - psi(1.2)) @ c, psi(1.8) - psi(1.2)),
        (
            lambda h: 1.2 * h.deriv(x=1.2) / h(np.array([1.2])),
            1.2 * slope / level,
            1.2 * (psi(1.2, 1) / level - slope * psi(1.2) / level**2),
        ),
        (lambda h: quad(h, 1.2, 1.8)[0], area @ c, area),
    ]
    for function, value, gradient in cases:
        estimate = fit.functional(function)
        assert estimate.estimate == pytest.approx(value, 1e-6)
        assert estimate.se == pytest.approx(np.linalg.norm(scores @ gradient), 1e-6)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda h: np.eye(2), "shape"),
        (lambda h: quad(h, 1.2, 1.8), "only the first"),
        (lambda h: np.nan, "nan"),
        (3, "function of h"),
    ],
)
def test_a_functional_must_give_numbers(fit, function, words):
    with pytest.raises(NPIVError, match=words):
        fit.functional(function)


def test_for_a_line_the_tests_are_t_tests(survey):
    fit = npiv("z ~ x | w", survey, J_x_degree=1, J_x_segments=1, boot_num=20_000)
    t = fit.avg_deriv.estimate / fit.avg_deriv.se
    assert fit.test("constant").statistic == pytest.approx(abs(t))
    assert fit.test("constant").pvalue == pytest.approx(2 * norm.sf(abs(t)), abs=0.015)
    assert fit.test("decreasing").pvalue == pytest.approx(norm.sf(t), abs=0.015)
    assert fit.test("increasing").statistic == pytest.approx(-t)
    assert fit.test("linear").pvalue == 1


@pytest.mark.parametrize(
    ("curve", "rejected"),
    [
        (lambda x: x, {"constant", "decreasing"}),
        (lambda x: -(x**2), {"constant", "linear", "increasing"}),
        (lambda x: np.sin(4 * x), {"constant", "linear", "increasing", "decreasing"}),
    ],
)
def test_false_shapes_are_rejected_and_true_ones_are_not(curve, rejected):
    fit = npiv("y ~ x | w", simulate.sieve_design(4000, curve).data)
    nulls = ("constant", "linear", "increasing", "decreasing")
    assert {null for null in nulls if fit.test(null).pvalue < 0.005} == rejected


def test_linearity_in_several_regressors(survey):
    data = survey.assign(y=survey.x + survey.kids + survey.z - 0.5)
    assert npiv("y ~ x + kids | w + kids", data).test("linear").pvalue > 0.005
    assert npiv("I(y + x * kids) ~ x + kids | w + kids", data).test("linear").pvalue < 0.005


def test_tests_need_a_known_null_and_enough_points(fit):
    with pytest.raises(NPIVError, match="null must be"):
        fit.test("wiggly")
    with pytest.raises(NPIVError, match="3 distinct points"):
        fit.at({"x": [1.2, 1.5]}).test("linear")
