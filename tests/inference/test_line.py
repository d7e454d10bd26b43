"""The test of a line where OLS bends, and where h does.

So few samples can show only a gross fault. `benchmarks/referee.py` measures the size.
"""

import numpy as np

from pynpiv import npiv


def rejections(draw, samples, formula="y ~ x | w", **options):
    frames = (draw(np.random.default_rng(seed)) for seed in range(samples))
    fits = (npiv(formula, data, boot_num=199, **options) for data in frames)
    return sum(fit.test("linear").reject for fit in fits)


def test_a_skewed_confounder_does_not_pass_for_a_bend():
    """On all of the reference's instruments, the test rejects in over a quarter of the samples."""

    def draw(rng):
        w, v, e = rng.standard_normal((3, 100_000))
        hidden = rng.exponential(size=100_000) - 1
        return {"y": hidden + e, "x": 0.29 * w + hidden + v, "w": w}

    assert rejections(draw, 40) <= 6  # the 99.6th percentile if the size is 0.05


def test_the_noise_in_the_index_of_judges_does_not_pass_for_a_bend():
    """Without an allowance for it, the test rejects in about a quarter of the samples."""

    def draw(rng):
        judge = rng.integers(50, size=1000)
        v, e = rng.standard_normal((2, 1000))
        x = 0.55 * np.linspace(-1.7, 1.7, 50)[judge] + 0.84 * v
        return {"y": x + 0.8 * v + 0.6 * e, "x": x, "w": judge}

    assert rejections(draw, 60, "y ~ x | C(w)") <= 8  # the 99.7th percentile if the size is 0.05


def test_many_dummies_among_the_controls_do_not_shrink_the_tests_variance():
    """They take half of the residuals' variance, which would give a size of about 0.25."""

    def draw(rng):
        w, v, e = rng.standard_normal((3, 240))
        return {"y": w + v + e, "x": w + v, "w": w, "pair": np.arange(240) // 2}

    assert rejections(draw, 60, controls="C(pair)") <= 8


def test_a_mild_parabola_is_often_found():
    """The best test of this one alternative has a power of about 0.5."""

    def draw(rng):
        w, v, e = rng.standard_normal((3, 1000))
        x = 0.3**0.5 * w + 0.7**0.5 * v
        return {"y": x - 0.15 * x**2 + 0.6 * v + 0.8 * e, "x": x, "w": w}

    assert rejections(draw, 150) >= 45


def test_a_flat_curve_in_several_regressors_is_seldom_rejected_under_a_skewed_confounder():
    """Their reference has hundreds of instruments, which pull it toward OLS.

    On all of those, a constant is rejected in 22 of the 30 samples. Without the allowance for that
    pull, a quadratic is rejected in 19.
    """
    nulls = ("constant", "linear", "quadratic")
    rejected = np.zeros(len(nulls))
    for seed in range(30):
        rng = np.random.default_rng(seed)
        w1, w2, v1, v2, e = rng.standard_normal((5, 2000))
        hidden = rng.exponential(size=2000) - 1
        x1 = 0.7 * w1 + hidden + 0.5 * v1
        x2 = 0.7 * w2 + hidden + 0.5 * v2
        data = {"y": hidden + 0.5 * e, "x1": x1, "x2": x2, "w1": w1, "w2": w2}
        fit = npiv("y ~ x1 + x2 | w1 + w2", data, boot_num=199, seed=seed)
        rejected += [fit.test(null).reject for null in nulls]
    assert rejected.max() <= 8  # the 99.8th percentile if the size is 0.1


def test_a_line_is_seldom_rejected_when_a_skewed_confounder_makes_most_of_the_error():
    """With the fit's own residuals in place of the line's, about 0.13 are."""
    rejected = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        w, v, e = rng.standard_normal((3, 2000))
        hidden = rng.exponential(size=2000) - 1
        x = 0.7 * w + hidden + 0.5 * v
        data = {"y": x + hidden + 0.5 * e, "x": x, "w": w, "g": rng.integers(2, size=2000)}
        fit = npiv("y ~ x + C(g) | w + C(g)", data, boot_num=199, seed=seed)
        rejected += fit.test("linear").reject
    assert rejected <= 19  # the 99.7th percentile if the size is 0.05
