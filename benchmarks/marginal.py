"""Binary treatments: the marginal treatment effect's coverage, precision, test and speed."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from common import covers, header, replicate, row, run, seconds
from scipy import special

from pynpiv import NPIVError, marginal_treatment_effect

#: The effect on those whose resistance to the treatment is u.
EFFECTS = {
    "flat": lambda u: 0.5 + 0 * u,
    "normal": lambda u: 0.5 - 0.6 * special.ndtri(u),
    "line": lambda u: 1.3 - 1.6 * u,
    "hump": lambda u: 1 - 6 * (u - 0.5) ** 2,
    "step": lambda u: 1.0 * (u < 0.5),
}


@dataclass(frozen=True)
class Case:
    effect: str = "normal"
    n: int = 5000
    #: "normal", "binary", "skewed", "judges", or an "offer" without which nobody is treated.
    instrument: str = "normal"
    strength: float = 0.6
    judges: int = 100
    #: "linear" or "curved" in the outcome. A control also moves the propensity and the effect.
    #: With "several", two more interact with it in both stages, and one predicts the instrument.
    control: str = ""
    #: The levels of an absorbed effect, and how far it moves the propensity's index.
    levels: int = 0
    spread: float = 0.3
    #: How the propensity departs from a probit: "linear", "bent" or "interacted".
    departure: str = ""
    #: "skewed" noise and selection, a "binary" outcome, "weighted" rows, or 50 "clusters".
    outcome: str = ""

    def draw(self, rng):
        """A formula, a frame and the options. The frame has each row's propensity."""
        n = self.n
        u = rng.random(n)
        w, c, e, noise, income = rng.standard_normal((5, n))
        judge = rng.integers(self.judges, size=n)
        level = (judge if self.instrument == "judges" else np.arange(n)) % (self.levels or 1)
        shift = rng.standard_normal(self.levels or 1)[level] * bool(self.levels)
        town = rng.integers(50, size=n)
        urban = 1.0 * (town < 20)
        if self.outcome == "clusters":
            w = (w + 3 * rng.standard_normal(50)[town]) / 10**0.5
            e = e + 0.4 * rng.standard_normal(50)[town]
        if self.control == "several":
            w = 0.8 * w + 0.6 * income
            shift = shift + urban * (2 + c) + np.abs(income) - 1.6
        w = {
            "normal": w,
            "skewed": np.exp(0.8 * w) - 1.4,
            "judges": 1.7 * np.cos(2.4 * judge) / 1.2,
        }.get(self.instrument, np.sign(w))
        c = c * bool(self.control)
        p = self.propensity(w, c, shift)
        d = 1 * (u < p)
        confounding = 0.6 * special.ndtri(u)
        if self.outcome == "skewed":
            confounding = 0.6 * (-np.log(u) - 1)
            e = rng.standard_t(3, n) * (1 + d) / 2
        bend = 0.5 * (c * c - 1) * (self.control in ("curved", "several"))
        effect = EFFECTS[self.effect](u)
        y = confounding + 0.8 * e + c + bend + shift + d * (effect + 0.3 * noise + 0.4 * c)
        if self.outcome == "binary":  # a unit of the effect is then a probability of 0.3
            y = (rng.random(n) < 0.1 + 0.3 * u + 0.3 * d * effect) / 0.3
        data = pd.DataFrame({"y": y, "d": d, "w": w, "judge": judge, "p": p})
        data = data.assign(c=c, income=income, urban=urban, level=level, town=town)
        data["weight"] = np.exp(0.7 * rng.standard_normal(n))
        options = {
            "controls": {"": None, "several": "c + income + urban"}.get(self.control, "c"),
            "absorb": "level" if self.levels else None,
            "weights": "weight" if self.outcome == "weighted" else None,
            "cluster": "town" if self.outcome == "clusters" else None,
        }
        return "y ~ d | C(judge)" if self.instrument == "judges" else "y ~ d | w", data, options

    def propensity(self, w, c, shift):
        index = self.strength * w - 0.1 + 0.6 * c + self.spread * shift
        if self.departure == "linear":
            return (0.5 + 0.3 * index).clip(0.02, 0.98)
        if self.departure == "bent":
            index += 0.5 * (np.abs(w) - 0.8) + 0.3 * (c * c - 1) * bool(self.control)
        if self.departure == "interacted":
            index += 0.4 * w * np.tanh(c)
        return special.ndtr(index) * (w > 0 if self.instrument == "offer" else 1)

    def averages(self, data, low, high):
        """The true margin from `low` to `high`, ATE, ATT and ATU. The control has mean zero."""
        grid = (np.arange(20_000) + 0.5) / 20_000
        integral = np.cumsum(EFFECTS[self.effect](grid)) / len(grid)
        below = np.interp(data.p, grid, integral) + 0.4 * data.c * data.p
        margin = np.diff(np.interp([low, high], grid, integral)).item() / (high - low)
        treated = data.p.mean()
        ate = integral[-1]
        return margin, ate, below.mean() / treated, (ate - below.mean()) / (1 - treated)


CASES = {
    **{name: Case(name) for name in ("flat", "normal", "line", "hump")},
    "1,000 rows": Case(n=1000),
    "modest instrument": Case("hump", strength=0.2),
    "a control": Case(control="linear"),
    "flat, curved control": Case("flat", control="curved"),
    "flat, binary instrument": Case("flat", instrument="binary", strength=0.3, control="curved"),
    "offer": Case("line", instrument="offer", control="linear"),
    "judges": Case(n=20_000, instrument="judges", strength=0.3),
    "flat, judges": Case("flat", n=20_000, instrument="judges", strength=0.3),
    "judges in courts": Case("line", n=20_000, instrument="judges", strength=0.3, levels=20),
}
HARD = {
    "flat, linear probability": Case("flat", departure="linear", control="linear"),
    "flat, bent propensity": Case("flat", departure="bent", control="curved"),
    "flat, interacted propensity": Case("flat", departure="interacted", control="curved"),
    "flat, skewed instrument and noise": Case("flat", instrument="skewed", outcome="skewed"),
    "flat, several controls": Case("flat", control="several"),
    "the same, 50,000 rows, faint instrument": Case(
        "flat", 50_000, strength=0.1, control="several"
    ),
    "flat, offer, several controls": Case("flat", instrument="offer", control="several"),
    "flat, 300 judges with 30 cases": Case("flat", 9000, "judges", 0.3, judges=300),
    "flat, 5 rows to a level": Case("flat", levels=1000, spread=0.6),
    "5 rows to a level": Case("line", levels=1000, spread=0.6),
    "flat, 50 clusters": Case("flat", outcome="clusters", control="linear"),
    "flat, weights": Case("flat", outcome="weighted", control="curved"),
    "binary outcome": Case("line", outcome="binary"),
    "flat, 300 rows": Case("flat", n=300, control="curved"),
    "flat, 50,000 rows, curved control": Case("flat", n=50_000, control="curved"),
    "flat, 50,000 rows, linear probability": Case(
        "flat", 50_000, departure="linear", control="linear"
    ),
    "flat, 50,000 rows, 5 to a level": Case("flat", n=50_000, levels=10_000, spread=0.6),
    "a step in the effect": Case("step"),
}


def one_sample(rng, case, **options):
    formula, data, of_data = case.draw(rng)
    fit = marginal_treatment_effect(formula, data, progress=False, **of_data, **options)
    curve = fit.to_frame()
    effects = fit.effects
    truths = case.averages(data, curve.u.min(), curve.u.max())
    try:
        rejects = fit.test("constant").reject
    except NPIVError:
        rejects = False
    return (
        covers(curve.lower, EFFECTS[case.effect](curve.u), curve.upper),
        *((effects.lower <= truths) & (truths <= effects.upper)),
        rejects,
        (curve.upper - curve.lower).median() / 2,
        effects.se["ATE"],
        effects.se.iloc[0] / fit.linear.tsls.se,
    )


def table(cases, args, **options):
    covered = [f"{name} covers" for name in ("band", "margin", "ATE", "ATT", "ATU")]
    widths = "band's half-width", "ATE's error", "margin's error over 2SLS's"
    header("case", *covered, "rejects a constant", *widths)
    for name, case in cases.items():
        results = replicate(one_sample, (case,), args, 100, **options)
        figures = *results[:, :6].mean(axis=0), *np.median(results[:, 6:], axis=0)
        row(name, *(f"{value:.2f}" for value in figures))


def textbook(args):
    """A line in the resistance and straight controls, as most studies take them."""
    cases = {name: CASES[name] for name in ("line", "hump", "flat, curved control")}
    table(cases, args, shape="linear", flexible_controls=False)


def speed(args):
    from linearmodels import IV2SLS

    def ours(formula, data, options):
        fit = marginal_treatment_effect(formula, data, progress=False, **options)
        return str(fit.summary()), fit.to_frame()

    def theirs(formula, data):
        return IV2SLS.from_formula(formula, data).fit().summary.as_text()

    header("controls", "rows", "seconds", "2SLS, seconds", "ratio")
    for control, formula in (("", "y ~ 1 + [d ~ w]"), ("linear", "y ~ 1 + c + [d ~ w]")):
        drawn = Case(n=100_000, control=control).draw(np.random.default_rng(args.seed))
        calls = partial(ours, *drawn), partial(theirs, formula, drawn[1])
        own, other = np.median([[seconds(call, 1) for call in calls] for _ in range(11)], 0)
        row(int(bool(control)), "100,000", f"{own:.3f}", f"{other:.3f}", f"{own / other:.1f}")


if __name__ == "__main__":
    parts = {"coverage": partial(table, CASES), "hard": partial(table, HARD)}
    run(__doc__, parts | {"textbook": textbook, "speed": speed})
