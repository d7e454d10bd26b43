"""Links on awkward data: offsets, separation, and counts that are zero over part of the range."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense import assert_close
from scipy.optimize import linprog
from scipy.special import expit

from pynpiv import DataError, NPIVError, NPIVWarning, compare, control_function

FORMULA = "y ~ x | w"
FRAMES = [pd.DataFrame, lambda data: dd.from_pandas(data, 3)]
pytestmark = pytest.mark.filterwarnings("ignore:The data reject the control")


def draw(family="poisson", n=2000, seed=0, confounding=0.2, level=0.0):
    rng = np.random.default_rng(seed)
    w, w2, v, c = rng.standard_normal((4, n))
    x = w + 0.5 * w2 + v
    days = np.exp(1 + 0.3 * rng.standard_normal(n) - 0.4 * w)
    index = level + 0.3 * x + 0.6 * c + confounding * v
    y = rng.poisson(np.exp(index)) if family == "poisson" else 1 * (rng.random(n) < expit(index))
    columns = {"y": y, "x": x, "w": w, "w2": w2, "v": v, "c": c, "days": days}
    site = rng.choice(["Alder", "Birch", "Cedar", "Elm"], n)
    return pd.DataFrame(columns).assign(visits=rng.poisson(days * np.exp(index)), site=site)


@pytest.mark.parametrize(
    ("family", "outcome", "offset"),
    [("poisson", "y", None), ("binomial", "y", None), ("poisson", "visits", "log(days)")],
)
def test_exogeneity_keeps_its_size_beside_a_control_or_an_offset(family, outcome, offset):
    def test(seed, confounding):
        data = draw(family, seed=seed, confounding=confounding)
        options = {"family": family, "offset": offset, "controls": "c"}
        return control_function(f"{outcome} ~ x | w + w2", data, **options).test("exogenous")

    assert sum(test(seed, 0.0).reject for seed in range(12)) <= 2
    assert test(0, 0.6).reject


def test_what_cannot_allow_for_an_offset_is_withheld():
    fit = control_function("visits ~ x | w + w2", draw(), family="poisson", offset="log(days)")
    summary = " ".join(str(fit.summary(details=True)).split())
    assert "linear 2SLS" not in summary + str(compare([fit]))
    assert "Reduced form" not in str(compare([fit]))
    assert "cannot allow for an offset" in summary
    assert "h is the rate of visits" in summary
    assert np.isnan([fit.linear.tsls.estimate, fit.linear.ols.estimate]).all()
    assert fit.linear.anderson_rubin is fit.linear.reduced_form is None
    assert fit.linear.first_stage.estimate["w"] == pytest.approx(1, abs=0.1)
    refused = (
        lambda: fit.test("valid_instruments"),
        lambda: fit.plot(linear=True),
        lambda: fit.plot(type="reduced_form"),
    )
    for call in refused:
        with pytest.raises(NPIVError, match="cannot allow for an offset"):
            call()


def test_an_offset_that_was_not_logged_is_named():
    data = draw().assign(people=lambda t: 1000 * t.days, exposure=lambda t: np.log(100 * t.days))
    with pytest.warns(NPIVWarning, match=r'not have been logged.*offset="log\(days\)"'):
        control_function("visits ~ x | w", data, family="poisson", offset="days")
    with pytest.raises(DataError, match=r'too far for a link.*offset="log\(people\)"'):
        control_function("visits ~ x | w", data, family="poisson", offset="people")
    control_function("visits ~ x | w", data, family="poisson", offset="exposure")


def test_counts_that_are_zero_below_a_threshold_have_a_sane_mean():
    data = draw(n=1000).assign(y=lambda t: t.y * (t.x > 0))
    fit = control_function(FORMULA, data, family="poisson", controls="c")
    truth = np.exp(0.3 * 2 + (0.6**2 + 0.2**2) / 2)
    assert fit.predict({"x": [2.0]})[0] == pytest.approx(truth, rel=0.15)
    assert fit.predict({"x": [-2.0]})[0] < 0.01


@pytest.mark.parametrize("frame", FRAMES)
def test_a_mean_that_would_rest_on_rows_beyond_a_choke_price_is_refused(frame):
    data = draw(n=20_000).assign(x=lambda t: t.w + t.v)
    data["y"] = np.random.default_rng(0).poisson(2 * np.maximum(1.5 - data.x + 0.3 * data.v, 0))
    with pytest.raises(DataError, match="always zero over part of the range of 'x'"):
        control_function(FORMULA, frame(data), family="poisson")


def test_a_logit_with_a_dummy_for_each_short_unit_is_warned_of():
    data = draw("binomial", 600).assign(unit=np.arange(600) // 4)
    data = data[data.groupby("unit").y.transform("std") > 0]
    with pytest.warns(NPIVWarning, match="biased away from zero"):
        control_function(FORMULA, data, family="binomial", controls="C(unit)")


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize(("family", "value"), [("poisson", 0), ("binomial", 0), ("binomial", 1)])
def test_a_separated_level_is_named_and_dropped_even_if_it_is_the_first(frame, family, value):
    data = draw(family).assign(y=lambda t: t.y.where(t.site != "Alder", value))
    options = {"family": family, "controls": "c + site"}
    with pytest.warns(NPIVWarning, match=r"never varies where site = Alder\. This is separation"):
        fit = control_function(FORMULA, frame(data), **options)
    expected = control_function(FORMULA, data[data.site != "Alder"], **options)
    assert_close(fit.effects, expected.effects, 1e-6)
    assert f"{(data.site == 'Alder').sum()} dropped for separation" in str(fit.summary())


@pytest.mark.filterwarnings("ignore:The control .* is constant")
def test_a_separated_cell_of_interacted_controls_is_named_and_dropped():
    data = draw().assign(old=lambda t: t.c > 0)
    data["y"] *= ~(data.old & (data.site == "Elm"))
    with pytest.warns(NPIVWarning, match="never varies where site = Elm and old = 1"):
        fit = control_function(FORMULA, data, family="poisson", controls="site * old")
    assert fit.nobs == np.sum(~(data.old & (data.site == "Elm")))


def test_an_effect_may_be_left_with_one_level():
    data = draw().assign(closed=lambda t: t.site == "Elm", y=lambda t: t.y * ~t.closed)
    fit = control_function(FORMULA, data, family="poisson", absorb="closed")
    expected = control_function(FORMULA, data[~data.closed], family="poisson")
    assert_close(fit.link.effects, expected.link.effects, 1e-6)


def test_rows_that_two_effects_separate_are_those_of_a_linear_programme():
    rng = np.random.default_rng(0)
    worker = np.arange(1500) // 5
    firm = np.where(rng.random(1500) < 0.2, rng.integers(60, size=1500), worker % 60)
    data = draw(n=1500, level=-1.8).assign(worker=worker, firm=firm)
    with pytest.warns(NPIVWarning, match="Together, 'firm' and 'worker' predict the outcome"):
        fit = control_function(FORMULA, data, family="poisson", absorb="worker + firm")

    # The most zeros at which some effects are below -1, while they are 0 at all positive counts.
    D = pd.get_dummies(data[["worker", "firm"]].astype(str)).to_numpy(float)
    is_zero = (data.y == 0).to_numpy()
    count = is_zero.sum()
    solution = linprog(
        np.r_[np.zeros(D.shape[1]), -np.ones(count)],
        A_ub=np.hstack([D[is_zero], np.eye(count)]),
        b_ub=np.zeros(count),
        A_eq=np.pad(D[~is_zero], ((0, 0), (0, count))),
        b_eq=np.zeros(len(D) - count),
        bounds=[(None, None)] * D.shape[1] + [(0, 1)] * count,
    )
    kept = data.drop(data.index[is_zero][solution.x[-count:] > 0.5])
    expected = control_function(FORMULA, kept, family="poisson", absorb="worker + firm")
    assert fit.to_frame().index.equals(expected.to_frame().index)


def test_separation_by_an_instrument_names_its_level():
    data = draw("binomial", 800).assign(offer=lambda t: 1 * (t.w > 0))
    data = data.assign(x=data.offer + data.v, y=data.y * data.offer)
    with pytest.raises(DataError, match=r"never varies where offer = 0\. This is separation"):
        control_function("y ~ x | offer", data, family="binomial")
