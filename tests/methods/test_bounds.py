"""`bounds`, against brute force, dense formulas and known truths."""

import itertools
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pynpiv
from pynpiv import DataError, FormulaError, NPIVError, NPIVWarning, bounds, compare, npiv

FORMULA = "y ~ x | w"
DIMINISHING = {"monotone": "increasing", "convexity": "concave"}
ENDS = ["lower", "upper"]


def returns(x):
    return 2 * np.log1p(x)


def sample(seed=0, n=1500, h=returns, strength=0.7):
    rng = np.random.default_rng(seed)
    w, v, e, c = rng.standard_normal((4, n))
    x = np.exp(0.6 * (strength * w + 0.6 * v + 0.2 * c))
    columns = {"x": x, "w": w, "c": c, "g": np.arange(n) % 30, "k": rng.uniform(0.5, 2, n)}
    return pd.DataFrame({"y": h(x) + 0.3 * (v + e), "t": np.arange(n), **columns})


def discrete(values, instrument_values, n=4000):
    rng = np.random.default_rng(len(values))
    v, e = rng.standard_normal((2, n))
    w = rng.integers(instrument_values, size=n)
    latent = 2 * w / (instrument_values - 1) + v
    cuts = np.quantile(latent, np.linspace(0, 1, len(values) + 1)[1:-1])
    x = np.array(values)[np.digitize(latent, cuts)]
    return pd.DataFrame({"y": returns(x) + 0.5 * v + e, "x": x, "w": w})


def dense_test(data, count):
    """The whitened moments of any residuals, and their critical values, by the manual's formula."""
    t = ((data.w - data.w.mean()) / data.w.std(ddof=0)).to_numpy()
    Z = np.column_stack([t**0, t, np.tanh(t / 2) ** 2, np.tanh(t / 2) ** 3])[:, : count + 1]
    Q = np.linalg.qr(Z)[0]
    u = (data.y - data.x * (Q[:, 1] @ data.y) / (Q[:, 1] @ data.x)).to_numpy()
    scores = Q[:, 1:] * (u - Q @ (Q.T @ u))[:, None]
    whiten = np.linalg.solve(np.linalg.cholesky(scores.T @ scores), Q[:, 1:].T)
    shares = np.array({1: [1], 2: [0.8, 0.2], 3: [0.8, 0.1, 0.1]}[count])
    return whiten, stats.norm.isf(0.025 * shares)


@pytest.mark.parametrize(
    ("values", "instrument_values", "shape"),
    [
        ([0.0, 1, 3], 2, {"monotone": "increasing"}),
        ([0.0, 1, 3], 3, {"convexity": "concave", "slope_gap": 1.0}),
        ([0.0, 1, 3, 4], 2, DIMINISHING),
        ([0.0, 1, 3, 4], 2, {"slope_gap": 0.8}),
        ([0.0, 1, 3, 4], 2, {"convexity": "convex", "slope_gap": 0.5}),
        ([0.0, 1, 3, 4], 6, DIMINISHING),
    ],
)
def test_the_ends_are_those_of_a_search_over_a_grid_of_slopes(values, instrument_values, shape):
    data = discrete(values, instrument_values)
    fit = bounds(FORMULA, data, small_sample="none", **shape)

    step = 0.004 if len(values) == 3 else 0.025
    axes = [np.arange(-0.25, 4.5, step, dtype=np.float32).round(4)] * (len(values) - 1)
    slopes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    if "monotone" in shape:
        slopes = slopes[slopes.min(axis=1) >= 0]
    if "convexity" in shape:
        sign = 1 if shape["convexity"] == "convex" else -1
        slopes = slopes[(sign * np.diff(slopes) >= 0).all(axis=1)]
    slopes = slopes[np.ptp(slopes, axis=1) <= shape.get("slope_gap", np.inf) + 1e-6]
    heights = np.pad(np.cumsum(slopes * np.diff(values), axis=1), ((0, 0), (1, 0)))
    dummies = (data.x.to_numpy()[:, None] == values).astype(float)
    whiten, critical = dense_test(data, min(instrument_values - 1, 3))
    kept = (np.abs(whiten @ data.y - heights @ (whiten @ dummies).T) <= critical).all(axis=1)

    shares = dummies.mean(axis=0)
    centred = (data.x - data.x.mean()).to_numpy()
    answers = [
        slopes[kept] @ shares[:-1] / shares[:-1].sum(),
        heights[kept] @ (centred @ dummies) / (centred @ centred),
        *(heights[kept] - (heights[kept] @ shares)[:, None]).T,
        heights[kept, -1] - heights[kept, 1],
    ]
    searched = np.array([(answer.min(), answer.max()) for answer in answers])
    contrast = fit.contrast({"x": values[-1:]}, {"x": values[1:2]})
    solved = np.vstack([fit.effects[ENDS], fit.to_frame()[ENDS], contrast])
    assert not fit.rejected
    assert ((solved - searched) * [1, -1] <= 1e-5).all()  # no curve on the grid lies outside
    assert_allclose(solved, searched, atol=3 * step)


def test_with_one_moment_and_no_gap_the_interval_is_that_of_2sls():
    data = sample().assign(w=lambda d: d.w > 0)
    options = {"controls": "c", "weights": "k", "cluster": "g", "small_sample": "none"}
    fit = bounds(FORMULA, data, slope_gap=0, **options)
    tsls = fit.linear.tsls
    # The reduced form's residuals are those of 2SLS, since the instrument explains none of them.
    assert_allclose(fit.effects[ENDS], [[tsls.lower, tsls.upper]] * 2, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"controls": "c", "weights": "k"},
        {"absorb": "g", "cluster": "g"},
        {"cluster": "g", "small_sample": "jackknife"},
        {"hac": "t", "small_sample": "stata"},
        {"spatial": ["k", "c"], "spatial_km": 20},
    ],
    ids=str,
)
def test_a_line_is_nearly_2sls_with_every_kind_of_errors(options):
    fit = bounds(FORMULA, sample(h=lambda x: x), slope_gap=0, **options)
    lower, upper = fit.effects.loc["Best line", ENDS]
    tsls = fit.linear.tsls
    assert lower < tsls.estimate < upper
    assert 0.7 < (upper - lower) / (tsls.upper - tsls.lower) < 1.15


def test_the_true_curve_and_its_answers_lie_within_the_bounds():
    data = sample(n=20_000)
    fit = bounds(FORMULA, data, controls="c", **DIMINISHING)
    band = fit.to_frame()
    design = np.column_stack([data.x, data.c, np.ones(len(data))])
    truths = [
        (
            fit.effects,
            [np.mean(2 / (1 + data.x)), np.linalg.lstsq(design, returns(data.x), rcond=None)[0][0]],
        ),
        (band, returns(band.x) - returns(data.x).mean()),
        (fit.contrast({"x": [2.0]}, {"x": [1.0]}), returns(2.0) - returns(1.0)),
        (
            fit.policy_effect(lambda d: d.clip(1.0)),
            np.mean(returns(data.x.clip(1)) - returns(data.x)),
        ),
    ]
    for ends, truth in truths:
        assert np.all((ends.lower < truth) & (truth < ends.upper))
    assert np.ptp(fit.effects.loc["Best line", ENDS]) < 0.25


def test_beyond_the_data_only_the_shape_bounds_the_curve():
    data = sample()
    fit = bounds(FORMULA, data, monotone="increasing")
    with pytest.warns(pynpiv.ExtrapolationWarning):
        ends = fit.contrast({"x": [data.x.max() + 1, np.nan]}, {"x": [data.x.max()]})
    assert_allclose(ends, [[0, np.inf], [np.nan, np.nan]])


def test_a_monotone_curve_may_jump_between_two_knots():
    def step(x):
        return 3.0 * (x > 1.2)

    data = sample(n=20_000, h=step)
    near = {"x": [1.199, 1.201]}
    fit = bounds(FORMULA, data, near, monotone="increasing")
    band = fit.to_frame()
    truth = step(band.x) - step(data.x).mean()
    assert ((band.lower <= truth) & (truth <= band.upper)).all()
    (_, same), (lower, upper) = fit.contrast(near, {"x": [1.199]}).to_numpy()
    assert same == lower == 0
    assert upper >= 3


def test_a_band_at_many_points_holds_the_exact_one():
    data = sample()
    joined = bounds(FORMULA, data, data, **DIMINISHING).to_frame()[:15]
    exact = bounds(FORMULA, data, data[:15], **DIMINISHING).to_frame()
    slack = (exact[ENDS] - joined[ENDS]) * [1, -1]
    assert slack.min(axis=None) > -1e-7
    assert slack.max(axis=None) < 0.05


@pytest.mark.parametrize("shape", [{}, {"convexity": "concave"}], ids=str)
def test_the_breakdown_value_is_where_the_interval_reaches_zero(shape):
    fit = bounds(FORMULA, sample(strength=0.3), **shape)
    finite = fit.effects.breakdown[np.isfinite(fit.effects.breakdown)]
    assert len(finite)
    for name, gap in finite.items():
        table = fit.sensitivity([0.99 * gap, 1.01 * gap])
        before, after = table.lower[table.effect == name]
        assert before > 0 > after


def test_nothing_need_be_overturned_if_2sls_is_not_significant():
    fit = bounds(FORMULA, sample(h=lambda x: 0 * x))
    assert fit.linear.tsls.pvalue > 0.05
    assert fit.effects.breakdown.tolist() == [0, 0]
    assert "its slope may be zero" in " ".join(fit.summary().as_text().split())


@pytest.mark.parametrize("shape", [{"monotone": "decreasing"}, {"slope_gap": 0}], ids=str)
def test_a_false_shape_is_rejected_and_its_interval_is_not_narrow(shape):
    with pytest.warns(NPIVWarning, match="The data reject at 5% that h is"):
        fit = bounds(FORMULA, sample(n=30_000), **shape)
    assert fit.rejected
    assert "The data reject these assumptions." in fit.methods()
    assert np.ptp(fit.effects.loc["Best line", ENDS]) > fit.linear.tsls.se


def test_the_summary_says_when_the_data_reject_the_gaps_that_a_sign_needs():
    fit = bounds(FORMULA, sample(n=30_000))
    least = float(" ".join(str(fit.summary()).split()).split("at least ")[1].split()[0][:-1])
    assert fit.sensitivity([0.99 * least, 1.01 * least]).rejected.tolist() == [1, 1, 0, 0]


@settings(max_examples=12, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10_000), gap=st.floats(0.1, 5))
@pytest.mark.filterwarnings("ignore::pynpiv.NPIVWarning")
def test_a_stronger_assumption_never_widens_an_interval_unless_nearly_rejected(seed, gap):
    data = sample(seed, 300)
    shapes = [{}, {"monotone": "increasing"}, DIMINISHING, DIMINISHING | {"slope_gap": gap}]
    for weaker, stronger in itertools.pairwise(bounds(FORMULA, data, **s) for s in shapes):
        if (stronger._fit.kept.limits == stronger._fit.moments.critical_values).all():
            assert (stronger.effects.lower >= weaker.effects.lower - 1e-7).all()
            assert (stronger.effects.upper <= weaker.effects.upper + 1e-7).all()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(powers=st.tuples(*[st.integers(-9, 9)] * 3), is_mirrored=st.booleans())
def test_units_and_signs_change_nothing(powers, is_mirrored):
    data = sample(n=300)
    of_y, of_x, of_w = 10.0 ** np.array(powers)
    sign = -1 if is_mirrored else 1
    scaled = data.assign(y=sign * of_y * (data.y + 5), x=of_x * (data.x - 3), w=-of_w * data.w)
    shape = {"monotone": "decreasing", "convexity": "convex"} if is_mirrored else DIMINISHING
    expected = bounds(FORMULA, data, slope_gap=2, **DIMINISHING).effects
    found = bounds(FORMULA, scaled, slope_gap=2 * of_y / of_x, **shape).effects * of_x / of_y
    assert_allclose(np.sort(sign * found[ENDS]), expected[ENDS], rtol=1e-5)
    assert_allclose(found.breakdown, expected.breakdown, rtol=1e-4)


def test_absorbed_effects_give_the_bounds_of_their_dummies():
    options = {"small_sample": "none", "cluster": "g", "slope_gap": 2}
    absorbed = bounds(FORMULA, sample(), absorb="g", **options)
    dummies = bounds(FORMULA, sample(), controls="C(g)", **options)
    assert_allclose(absorbed.effects, dummies.effects, rtol=1e-5)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x | w + k", "y ~ x | w:C(g)"])
def test_dask_gives_the_same_bounds_and_they_can_be_stored(formula):
    data = sample()
    options = {"controls": "c", "slope_gap": 3, "convexity": "concave"}
    expected = bounds(formula, data, **options)
    lazy = pickle.loads(pickle.dumps(bounds(formula, dd.from_pandas(data, 3), **options)))
    assert_allclose(lazy.effects, expected.effects, rtol=1e-5)
    assert_allclose(lazy.to_frame(), expected.to_frame(), rtol=1e-5)


def test_judges_enter_by_their_index():
    rng = np.random.default_rng(0)
    judge = rng.integers(60, size=3000)
    v, e = rng.standard_normal((2, 3000))
    x = 0.3 * np.linspace(-1.7, 1.7, 60)[judge] + v
    fit = bounds("y ~ x | C(j)", {"y": x + 0.9 * v + 0.4 * e, "x": x, "j": judge}, slope_gap=0)
    assert fit.first_stage.method == "index"
    assert fit.effects.lower["Best line"] < 1 < fit.effects.upper["Best line"]


def test_an_instrument_that_is_strong_only_through_a_curve_is_used():
    w, v, e = np.random.default_rng(0).standard_normal((3, 2000))
    fit = bounds(FORMULA, {"y": w**2 + 2 * v + e, "x": w**2 + v, "w": w}, slope_gap=0)
    assert 0.85 < fit.effects.lower["Best line"] < 1 < fit.effects.upper["Best line"] < 1.15


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        (FORMULA, {"slope_gap": -1}, NPIVError, "slope_gap must be zero or a positive number"),
        (FORMULA, {"slope_gap": np.nan}, NPIVError, "slope_gap must be"),
        (FORMULA, {"convexity": "round"}, NPIVError, "convexity must be one of"),
        ("y ~ x + c | w + c", {}, FormulaError, "one regressor"),
        ("y ~ I(x > 1) | w", {}, DataError, "marginal_treatment_effect"),
        ("y ~ x | x", {}, FormulaError, "nothing to bound"),
        ("I(2 * x) ~ x | w", {}, DataError, "exactly a line"),
    ],
)
def test_bad_input_is_refused_by_its_cause(formula, options, error, message):
    with pytest.raises(error, match=message):
        bounds(formula, sample(n=300), **options)


def test_weak_instruments_and_a_curved_control_warn():
    with pytest.warns(pynpiv.WeakInstrumentWarning, match="are weak"):
        bounds(FORMULA, sample(strength=0.02))
    data = sample(n=4000).assign(w=lambda d: d.w + d.c, y=lambda d: d.y + d.c**2)
    with pytest.warns(NPIVWarning, match="not linear in the control 'c'"):
        bounds(FORMULA, data, controls="c")


def test_the_solver_is_never_asked_to_prove_that_no_curve_fits(monkeypatch):
    """It fails at that now and then, on ordinary data."""
    solutions = []
    solve = optimize.linprog
    monkeypatch.setattr(
        optimize, "linprog", lambda *a, **k: solutions.append(solve(*a, **k)) or solutions[-1]
    )
    assert np.isinf(bounds(FORMULA, sample(), **DIMINISHING).effects.breakdown).all()
    assert {item.status for item in solutions} == {0}


def test_a_failed_solver_gives_no_number(monkeypatch):
    failure = optimize.OptimizeResult(status=4, fun=1.0, message="Numerical trouble.")
    monkeypatch.setattr(optimize, "linprog", lambda *_, **__: failure)
    with pytest.raises(NPIVError, match=r"not solved.*Numerical trouble"):
        bounds(FORMULA, sample(n=300))


def test_the_summary_the_paragraph_and_the_table_say_what_was_assumed():
    data = sample()
    free, stated = bounds(FORMULA, data), bounds(FORMULA, data, **DIMINISHING)
    text = " ".join(free.summary().as_text().split())
    assert "Average slope -inf inf" in text
    assert "To bound it, state monotone and convexity, or slope_gap" in text
    assert f"unless the slope varies by more than {free.effects.breakdown.iloc[1]:.4g}" in text
    assert "h is increasing and concave in x" in stated.methods()
    assert "The inference is not theirs." in stated.methods()
    assert "freybergerhorowitz2015" in stated.cite()
    table = compare({"Sieve": npiv(FORMULA, data), "Bounds": stated}, digits=3)
    assert "[{:.3f}, {:.3f}]".format(*stated.conf_int().loc["Best line"]) in table.as_text()
    assert "increasing, concave" in table.as_latex()
    with pytest.raises(NPIVError, match="only beside other bounds"):
        table.plot()


def test_the_plots_show_the_band_and_mark_the_breakdown_values():
    fit = bounds(FORMULA, sample(), convexity="concave", slope_gap=3)
    (band,) = fit.plot(ax=Figure().subplots()).collections
    assert band.get_paths()[0].vertices[:, 1].max() == fit.to_frame().upper.max()
    free = bounds(FORMULA, sample())
    ax = free.plot("sensitivity", Figure().subplots())
    marks = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "o"]
    assert marks == free.effects.breakdown.tolist()
    ax = free.plot(ax=Figure().subplots())
    assert np.abs(ax.get_ylim()).max() < 10
    assert "The band goes beyond the axis" in ax.get_legend_handles_labels()[1]


def test_a_refusal_for_too_few_instrument_values_points_to_bounds():
    with pytest.raises(pynpiv.IdentificationError, match=r"bounds\(\) gives"):
        npiv(FORMULA, sample().assign(w=lambda d: d.w > 0))
