"""The band that allows for bias around any method's curve."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import robust
from conftest import make_survey
from dense import assert_close
from scipy.stats import norm

from pynpiv import (
    NPIVError,
    SplineSieve,
    WeakInstrumentWarning,
    average_derivative,
    npiv,
    smoothing_spline_iv,
    vmm_iv,
)
from pynpiv._bases.curves import Expansion, LinearCurve
from pynpiv._bases.roughness import top_derivative
from pynpiv._bases.spline import Spline
from pynpiv._inference.bands import Band, Process
from pynpiv._inference.bias_aware import band_around

POINTS = {"x": np.linspace(1.1, 1.9, 9)}
PENALISED = [average_derivative, smoothing_spline_iv, vmm_iv, partial(vmm_iv, quantile=0.3)]


def text(fit):
    return " ".join(str(fit.summary(details=True)).split())


@pytest.mark.parametrize(
    ("estimator", "wide", "narrow"),
    [(npiv, "bias-aware", "cck"), *((item, "bias-aware", "plain") for item in PENALISED)],
)
def test_only_the_errors_change_and_the_narrow_band_owns_up(survey, estimator, wide, narrow):
    fit, plain = (estimator("y ~ x | w", survey, POINTS, band=band) for band in (wide, narrow))
    for member in ("h", "deriv", "beta", "residuals"):
        assert_close(getattr(fit, member), getattr(plain, member), 1e-12)
    assert fit.avg_deriv == plain.avg_deriv
    assert fit.test("linear") == plain.test("linear")
    assert "omits" not in text(fit)
    (line,) = (line for line in str(plain.summary(details=True)).splitlines() if "omits" in line)
    assert 'band="bias-aware"' in line
    for result, name in ((fit, wide), (plain, narrow)):
        assert f"({name})" in result.plot().get_legend().get_texts()[1].get_text().lower()


def test_at_one_point_the_band_is_a_folded_normal_interval():
    line, at = Spline.on(0, 1, np.array([0.0, 1.0])), np.array([[0.5]])
    reference = LinearCurve(line, np.array([1.0, 3.0]), 8 * np.eye(2))  # 2 at 0.5, with error 2
    plausible = Process.gaussian(reference, 200_000, np.random.default_rng(0), np.inf)
    (process,) = band_around(Expansion(line, np.array([3.5, 3.5])), plausible).processes
    assert_close(process.curve.values_and_errors(at)[:, 0], [3.5, 2.5], 1e-12)
    half = 2.5 * Band((process,)).critical_value(at, None, 0.05)
    assert norm.cdf(3.5 + half, 2, 2) - norm.cdf(3.5 - half, 2, 2) == pytest.approx(0.95, abs=2e-3)


def test_the_penalty_is_the_integral_of_the_squared_third_derivative():
    spline, x = Spline.on(0, 3, np.linspace(0, 1, 5)), np.linspace(0, 1, 30)
    c = np.linalg.lstsq(spline.matrix(x[:, None]).toarray(), x**3 - 4 * x**2, rcond=None)[0]
    assert c @ top_derivative(spline) @ c == pytest.approx(6**2 * 0.25)


@pytest.mark.filterwarnings("ignore::pynpiv.NPIVWarning")
@pytest.mark.parametrize(
    ("estimator", "data"),
    [
        *zip(PENALISED[:3], ["six instruments", "30 clusters", "normal"], strict=True),
        (partial(vmm_iv, quantile=robust.QUANTILE), "uneven noise"),
        (average_derivative, "second regressor, exogenous"),
    ],
)
def test_it_covers_where_the_plain_band_misses(estimator, data):
    design, covered = robust.DESIGNS[data], {"plain": 0, "robust": 0}
    for seed in range(15):
        sample = design.draw(np.random.default_rng(seed), "dip")
        for band in covered:
            fit = partial(estimator, band=band, boot_num=299)
            covered[band] += all(robust.judged(fit, design, "dip", sample, seed)[:2])
    assert covered["plain"] < covered["robust"]
    assert covered["robust"] >= 13


def test_an_instrument_with_three_values_cannot_narrow_it(survey):
    """Three moments leave the curve's bends open, however many rows there are."""
    data = make_survey(20_000).assign(w=lambda d: np.floor(3 * d.w))
    with pytest.warns(WeakInstrumentWarning, match="do not determine the average"):
        fit, plain = (vmm_iv("y ~ x | w", data, POINTS, band=band) for band in ("robust", "plain"))
    assert np.mean(fit.deriv_asy_se) > 5 * np.mean(plain.deriv_asy_se)
    assert (np.abs(fit.deriv - 2 * np.cos(2 * POINTS["x"])) < fit.cv_deriv * fit.deriv_asy_se).all()


def test_a_curve_declared_linear_gets_the_band_of_a_line(survey):
    data, line = survey.assign(w=survey.w > 0.5), SplineSieve(linear="x")
    fit = average_derivative("y ~ x | w", data, POINTS, sieve=line, estimator="p-ismd")
    assert_close(fit.deriv_asy_se, np.full(9, fit.avg_deriv.se), 0.02)


def test_with_many_regressors_it_says_what_it_leaves_out():
    rng = np.random.default_rng(0)
    data = make_survey(800).join(pd.DataFrame(rng.random((800, 3)), columns=list("abc")))
    data, formula = data.assign(y=data.y + data.a * data.b), "y ~ x + a + b + c | w + a + b + c"
    points = data[data.x.between(1.1, 1.9)][:40]
    fit = average_derivative(formula, data, points, controls="age + region + kids")
    truth = np.sin(2 * points.x) + points.a * points.b
    truth += (0.5 * data.age + 0.2 * (data.region == "north") + 0.2 * data.kids).mean()
    assert ((fit.h_lower < truth) & (truth < fit.h_upper)).all()
    assert "not for other interactions" in text(fit)
    network = average_derivative(formula, data, points, sieve="ann")
    assert network.h_lower is network.asy_se is None
    assert "no standard errors or bands" in text(network)


def test_a_network_has_no_plain_band(survey):
    fit = average_derivative("y ~ x | w", survey, sieve="ann", band="plain")
    assert fit.h_lower is fit.cv is None
    assert "no standard errors or bands" in text(fit)
    with pytest.raises(NPIVError, match="covariance"):
        fit.test("constant")


def test_a_given_sieve_is_told_of_a_band_that_it_can_have(survey):
    assert 'band="bias-aware"' in text(npiv("y ~ x | w", survey, J_x_segments=1))
    assert npiv("y ~ x | w", survey, J_x_segments=1, band="bias-aware").J_x_segments == 1
    with pytest.raises(NPIVError, match="band must be one of"):
        vmm_iv("y ~ x | w", survey, band="cck")


def test_a_smooth_regressor_does_not_vouch_for_a_rough_one():
    design, rng = robust.DESIGNS["second regressor, exogenous"], np.random.default_rng(0)
    samples = [design.draw(rng, "plateau") for _ in range(15)]
    found = [robust.judged(average_derivative, design, "plateau", item, 0) for item in samples]
    assert np.mean(found, axis=0)[1] >= 0.85  # with one pooled penalty, about 0.55


def test_an_interaction_given_as_a_column_is_fitted():
    """Where g is 1 the two regressors are equal, so the reference's basis loses rank."""
    rng = np.random.default_rng(0)
    (z, v, u), g = rng.normal(size=(3, 200)), rng.integers(0, 2, 200)
    x = z + 0.5 * v
    data = pd.DataFrame({"y": (1 + 2 * g) * x + 0.5 * v + 0.3 * u, "x": x, "z": z})
    data = data.assign(xg=x * g, zg=z * g)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", WeakInstrumentWarning)
        fit = vmm_iv("y ~ x + xg | z + zg", data)
    assert np.mean(np.abs(fit.h - (1 + 2 * g) * x) < fit.cv * fit.asy_se) > 0.95
