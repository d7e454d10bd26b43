"""Ordinary data on which a control function may invent bends. In all of them E[u | W] = 0.

Each case makes the regressor x and the error u from four standard normal columns: the instrument w,
a spare c, the first stage's residual v, and noise e. h is a line unless the case names another.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from cases import CURVES

BENDS = {}
PANEL = {"absorb": "unit", "cluster": "unit"}


@dataclass(frozen=True)
class Ordinary:
    make: Callable
    n: int = 5000
    curve: str = "line"
    options: dict = field(default_factory=dict)

    def draw(self, seed):
        """A formula, a frame and the options to fit them with."""
        rng = np.random.default_rng(seed)
        w, c, v, e = rng.standard_normal((4, self.n))
        data = pd.DataFrame({"w": w, "c": c} | self.make(rng, w, c, v, e))
        data["y"] = CURVES[self.curve](data.x) + data.pop("u")
        return "y ~ x | w", data, self.options


def case(**settings):
    def register(make):
        BENDS[make.__name__.replace("_", "-")] = Ordinary(make, **settings)

    return register


def units(rng, n, periods):
    """Each row's unit, and that unit's effect."""
    unit = np.arange(n) // periods
    effect = rng.standard_normal(n // periods)
    return unit, (effect - effect.mean())[unit]


@case()
def normal_residual(rng, w, c, v, e):
    return {"x": 0.5 * w + v, "u": 0.7 * v + 0.7 * e}


@case()
def skewed_residual(rng, w, c, v, e):
    v = rng.exponential(size=len(w)) - 1
    return {"x": 0.25 * w + v, "u": 0.7 * v + 0.7 * e}


@case()
def uniform_residual(rng, w, c, v, e):
    v = rng.uniform(-1.73, 1.73, len(w))
    return {"x": 0.5 * w + v, "u": 0.7 * v + 0.7 * e}


@case()
def omitted_dummy(rng, w, c, v, e):
    hidden = (c > 0.8416) - 0.2
    return {"x": 0.4 * w + 2 * hidden + 0.7 * v, "u": 2 * hidden + 0.5 * e}


@case()
def proportional_measurement_error(rng, w, c, v, e):
    true = np.exp(0.25 * w + 0.5 * v)
    x = true * np.exp(0.3 * c - 0.045)
    return {"x": x, "u": true - x + 0.3 * e}


@case()
def skewed_residual_in_logs(rng, w, c, v, e):
    """Neither first stage is right: the shift is not additive, and no transform is normal."""
    v = rng.exponential(size=len(w)) - 1
    return {"x": np.exp(0.3 * w + 0.3 * v), "u": 0.7 * v + 0.7 * e}


@case(options={"controls": "d"})
def spread_differs_by_a_control(rng, w, c, v, e):
    d = 1.0 * (c > 0)
    x = 0.5 * w + (0.6 + 0.8 * d) * v + 1.5 * d
    return {"x": x, "u": 0.7 * v + 0.7 * e + d - 0.5, "d": d}


@case(options={"controls": "c"})
def spread_and_a_binary_instrument(rng, w, c, v, e):
    """Net of the control, the instrument still depends on it."""
    w = 1.0 * (w + 0.4 * c > 0)
    return {"x": 0.8 * w + np.exp(0.4 * c) * v + c, "u": 0.7 * v + 0.7 * e + c, "w": w}


@case(options={"controls": "d"})
def response_differs_by_a_control(rng, w, c, v, e):
    d = 1.0 * (c > 0)
    return {"x": (0.1 + 0.8 * d) * w + v + d, "u": 0.7 * v + 0.7 * e + d - 0.5, "d": d}


@case(options={"controls": "c + d"})
def interacting_controls(rng, w, c, v, e):
    d = rng.integers(2, size=len(w))
    x = 0.5 * w + v + 0.5 * c + 1.5 * d
    return {"x": x, "u": 0.7 * v + 0.7 * e + 0.8 * c * (d - 0.5), "d": d}


@case(options=PANEL)
def units_differ_in_scale(rng, w, c, v, e):
    unit, a = units(rng, len(w), 5)
    return {"x": np.exp(0.5 * a) * (3 + 0.5 * w + v), "u": a + 0.7 * v + 0.7 * e, "unit": unit}


@case(options=PANEL)
def two_periods(rng, w, c, v, e):
    unit, a = units(rng, len(w), 2)
    u = a + 0.7 * v + 0.3 * (v * v - 1) + 0.7 * e
    return {"x": 0.5 * w + v + 0.5 * a, "u": u, "unit": unit}


@case(n=20_000)
def half_at_zero(rng, w, c, v, e):
    return {"x": np.maximum(0.5 * w + v, 0), "u": 0.7 * v + 0.7 * e}


@case()
def hurdle(rng, w, c, v, e):
    return {"x": (0.5 * w + v > 0) * np.exp(0.5 * c), "u": 0.7 * v + 0.7 * e}


@case(n=50_000, curve="flat")
def sick_abstainers(rng, w, c, v, e):
    abstains = rng.random(len(w)) < 0.25
    x = np.where(abstains, 0, np.round(10 * np.exp(0.2 * w + 0.3 * c + 0.6 * v)))
    return {"x": x, "u": 0.3 * c + 0.4 * (abstains - 0.25) + e}


@case(n=20_000)
def few_abstainers_in_logs(rng, w, c, v, e):
    abstains = rng.random(len(w)) < 0.035
    x = np.where(abstains, 0, np.exp(0.3 * w + 0.5 * v))
    return {"x": x, "u": 0.5 * v * ~abstains + (abstains - 0.035) + 0.7 * e}


@case(n=10_000, curve="flat")
def abstainers_in_a_count(rng, w, c, v, e):
    abstains = rng.random(len(w)) < 0.3
    x = np.where(abstains, 0, np.round(4 * np.exp(0.25 * w + 0.4 * v)).clip(0, 20))
    return {"x": x, "u": 0.3 * v * ~abstains + 0.4 * (abstains - 0.3) + e}


@case(n=50_000, curve="flat")
def gene_score(rng, w, c, v, e):
    confounder = rng.exponential(size=len(w)) - 1
    return {"x": 0.29 * w + confounder + v, "u": confounder + e}


@case(n=50_000, curve="flat")
def gene_times_confounder(rng, w, c, v, e):
    return {"x": (0.3 - 0.1 * c) * w + 0.3 * c + v, "u": 0.3 * c + e}


@case(n=2000, options={"weights": "people"})
def populations(rng, w, c, v, e):
    return {"x": w + v, "u": 0.5 * v + e, "people": np.exp(1.5 * c)}


@case(options={"cluster": "state"})
def regressor_set_by_state(rng, w, c, v, e):
    state = np.arange(len(w)) % 50
    return {"x": (w + v)[state], "u": 0.5 * (v + c)[state] + e, "w": w[state], "state": state}


@case()
def slope_varies_with_the_residual(rng, w, c, v, e):
    """Each row has its own line, and h is their mean. The residual is skewed."""
    v = (np.exp(0.6 * v) - np.exp(0.18)) / np.sqrt(np.exp(0.72) - np.exp(0.36))
    x = 0.5 * w + v
    return {"x": x, "u": 0.5 * (v * x - 1) + 0.3 * e}


@case(n=1700, curve="wave")
def true_wave(rng, w, c, v, e):
    return {"x": 0.5 * w + v, "u": 0.7 * v + 0.7 * e}


@case(n=1700, curve="wave", options={"controls": "c"})
def true_wave_and_a_control(rng, w, c, v, e):
    return {"x": 0.5 * w + v + c, "u": 0.7 * v + 0.7 * e + c, "w": w + 0.3 * c}


@case(n=2500, curve="log")
def true_logarithm(rng, w, c, v, e):
    return {"x": np.exp(0.35 * w + 0.6 * v), "u": 0.7 * v + 0.7 * e}


@case(curve="jump")
def true_jump_at_a_mass_point(rng, w, c, v, e):
    """The fit takes h to be smooth, so it is wrong here."""
    return {"x": np.maximum(0.5 * w + v, 0), "u": 0.7 * v + 0.7 * e}


# Where the assumption holds only roughly, enough rows turn the small error into a finding.
for key in ("skewed-residual-in-logs", "units-differ-in-scale", "slope-varies-with-the-residual"):
    BENDS[f"{key}-50000"] = replace(BENDS[key], n=50_000)
