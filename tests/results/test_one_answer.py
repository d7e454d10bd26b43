"""One question has one answer, and a summary agrees with the numbers that it shows."""

import numpy as np
from dense import assert_close

from pynpiv import npiv


def plain(n=1500):
    w, v, e = np.random.default_rng(0).standard_normal((3, n))
    return {"y": w + 1.2 * v + 0.5 * e, "x": w + 0.7 * v, "w": w}


def test_the_choice_of_derivative_moves_no_effect():
    w1, w2, v1, v2, e = np.random.default_rng(1).standard_normal((5, 3000))
    x1, x2 = np.exp(0.7 * w1 + 0.3 * v1), 0.25 * w2 + v2
    data = {"y": np.log(x1) + x2 + 0.3 * (v1 + v2 + e), "x1": x1, "x2": x2, "w1": w1, "w2": w2}
    one, other = (npiv("y ~ x1 + x2 | w1 + w2", data, deriv_index=x) for x in ("x1", "x2"))
    assert_close(one.effects, other.effects, 1e-9)
