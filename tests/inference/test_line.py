"""The test of a line: its size where OLS bends, and its power where h does."""

import numpy as np

from pynpiv import npiv


def rejections(draw, samples):
    fits = (npiv("y ~ x | w", draw(np.random.default_rng(k)), boot_num=199) for k in range(samples))
    return sum(fit.test("linear").reject for fit in fits)


def test_a_skewed_confounder_does_not_pass_for_a_bend():
    """On all of the reference's instruments, the test rejects in over a quarter of the samples."""

    def draw(rng):
        w, v, e = rng.standard_normal((3, 100_000))
        hidden = rng.exponential(size=100_000) - 1
        return {"y": hidden + e, "x": 0.29 * w + hidden + v, "w": w}

    assert rejections(draw, 40) <= 6  # the 99.6th percentile if the size is 0.05


def test_a_mild_parabola_is_often_found():
    """The best test of this one alternative has a power of about 0.5."""

    def draw(rng):
        w, v, e = rng.standard_normal((3, 1000))
        x = 0.3**0.5 * w + 0.7**0.5 * v
        return {"y": x - 0.15 * x**2 + 0.6 * v + 0.8 * e, "x": x, "w": w}

    assert rejections(draw, 150) >= 45
