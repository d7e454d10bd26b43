"""Treatments whose selection on the unobserved differs with the controls.

That is so for any binary, count or censored outcome that has a control. The effect is the same for
everyone, so 2SLS is right, and a curve that varies is a false finding.
"""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from common import covers, header, replicate, row, run

from pynpiv import NPIVError, marginal_treatment_effect


@dataclass(frozen=True)
class Design:
    #: "binary", "rare", "levels", "count", "censored", or selection in "one group" alone.
    outcome: str = "binary"
    n: int = 10_000
    #: "normal", "binary", "judges", or "correlated" with the control.
    instrument: str = "normal"
    strength: float = 0.4
    #: "normal", "skewed", "several", or an "absorbed" effect.
    control: str = "normal"
    #: Added to a binary outcome's index. The effect on its probability then differs by person.
    shift: float = 0.0

    def draw(self, rng):
        """A formula, a frame and the options. The frame has each row's own gain."""
        w, c, other, v, e = rng.standard_normal((5, self.n))
        judge = rng.integers(50, size=self.n)
        town = rng.integers(100, size=self.n)
        urban = 1.0 * (town < 40)
        if self.outcome == "one group":
            c = 1.4 * (c > 0) - 0.7
        c = {"skewed": np.exp(0.6 * c) - 1.2, "absorbed": rng.standard_normal(100)[town]}.get(
            self.control, c
        )
        w = {
            "binary": np.sign(w),
            "judges": 1.4 * np.cos(2.4 * judge),
            "correlated": 0.8 * w + 0.6 * c,
        }.get(self.instrument, w)
        in_choice = in_outcome = c
        if self.control == "several":
            in_choice = 0.7 * c + 0.7 * other + urban - 0.4
            in_outcome = c - 0.4 * other + urban - 0.4
        d = 1 * (v < self.strength * w + 0.7 * in_choice)
        index = 0.7 * in_outcome - 0.6 * v + 0.8 * e
        untreated = {
            "binary": 1.0 * (index > 1),
            "rare": 1.0 * (index > 2.2),
            "levels": np.exp(0.6 * index),
            "count": rng.poisson(np.exp(0.6 * index)),
            "censored": np.maximum(index - 0.5, 0),
            "one group": 0.8 * (c > 0) * v + 0.8 * e + c,
        }[self.outcome]
        gain = 1.0 * (index + self.shift > 1) - (index > 1)
        data = pd.DataFrame({"y": untreated + d * gain, "d": d, "w": w, "gain": gain})
        data = data.assign(c=c, other=other, urban=urban, judge=judge, town=town)
        options = {
            "several": {"controls": "c + other + urban"},
            "absorbed": {"absorb": "town"},
        }.get(self.control, {"controls": "c"})
        return "y ~ d | C(judge)" if self.instrument == "judges" else "y ~ d | w", data, options


DESIGNS = {
    "binary outcome": Design(),
    "earnings in levels": Design("levels"),
    "selection in one group": Design("one group"),
    "a count": Design("count"),
    "censored at zero": Design("censored"),
    "rare events": Design("rare"),
    "binary, 2,000 rows": Design(n=2000),
    "binary, 100,000 rows": Design(n=100_000),
    "binary, binary instrument": Design(instrument="binary"),
    "binary, judges": Design(instrument="judges"),
    "binary, correlated instrument": Design(instrument="correlated"),
    "binary, several controls": Design(control="several"),
    "binary, absorbed effects": Design(control="absorbed"),
    "count, skewed control": Design("count", control="skewed"),
    "censored, faint instrument, 100,000 rows": Design("censored", 100_000, strength=0.1),
    "levels, strong instrument, 100,000 rows": Design("levels", 100_000, strength=1.0),
    "binary, with an effect on its index": Design(shift=0.5),
}


def one_sample(rng, design, **options):
    formula, data, of_data = design.draw(rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = marginal_treatment_effect(formula, data, progress=False, **of_data, **options)
    curve = fit.to_frame()
    att = fit.effects.loc["ATT"]
    try:
        rejects = fit.test("constant").reject
    except NPIVError:
        rejects = False
    return (
        np.nan if design.shift else covers(curve.lower, 0.0, curve.upper),
        covers(att.lower, data.gain[data.d == 1].mean(), att.upper),
        np.nan if design.shift else rejects,
        bool(caught),
        att.se / fit.linear.tsls.se,
    )


def table(samples, args, **options):
    shares = "band covers", "ATT covers", "rejects a constant", "warns"
    header("design", *shares, "ATT's error over 2SLS's")
    for name, design in DESIGNS.items():
        results = replicate(one_sample, (design,), args, samples, **options)
        figures = *results[:, :4].mean(axis=0), np.median(results[:, 4])
        row(name, *("" if np.isnan(value) else f"{value:.2f}" for value in figures))


if __name__ == "__main__":
    textbook = partial(table, 40, shape="linear", flexible_controls=False)
    run(__doc__, {"default": partial(table, 100), "textbook": textbook})
