"""The size and power of the tests that referees ask for, and the coverage of contrasts."""

from dataclasses import replace

import numpy as np
import robust
from cases import Case
from common import covers, header, replicate, row, run

from pynpiv import NPIVError, average_derivative, npiv, smoothing_spline_iv, vmm_iv

CASES = {
    "a wave": Case(instruments=3, curve="wave"),
    "an S, 4,000 rows": Case(n=4000, instruments=2, curve="s", r2=0.6),
    "skewed regressor": Case(instruments=3, marginal="skewed", curve="log"),
    "skewed instruments": Case(instruments="lognormal", curve="wave"),
    "curved first stage": Case(instruments="curved", marginal="uniform"),
    "uneven noise": Case(instruments=3, controls=2, spread=0.6),
    "150 rows": Case(n=150, instruments=2, r2=0.4),
    "50 judges": Case(n=2500, instruments="judges", r2=0.08),
    "30 clusters": Case(n=1500, instruments=3, clusters=30, r2=0.5),
    "absorbed effects": Case(n=1500, instruments=3, units=300, absorb=True),
    "exogenous regressors": Case(instruments=2, exogenous=2, r2=0.2),
}
ESTIMATORS = {
    item.__name__: item for item in (npiv, average_derivative, smoothing_spline_iv, vmm_iv)
}


def rejects(fit, null):
    try:
        return fit.test(null).pvalue <= 0.05
    except NPIVError:
        return np.nan


def one_specification(rng, name, endogeneity, direct):
    """One instrument, or every fifth judge, has a `direct` effect per standard deviation."""
    formula, data, options = replace(CASES[name], endogeneity=endogeneity).draw(rng)
    culprit = data.w2 if "w2" in data else data.judge.str[-1].isin(["0", "5"])
    data["y"] += direct * culprit / culprit.std()
    fit = npiv(formula, data, boot_num=2, seed=rng, **options)
    return [rejects(fit, "exogenous"), rejects(fit, "valid_instruments")]


def specification(args):
    header(
        "data",
        "exogenous: size",
        "exogenous: power",
        "valid_instruments: size",
        "valid_instruments: power",
    )
    for name in [args.case] if args.case else CASES:
        cells = ((0.0, 0.0), 600), ((0.3, 0.0), 100), ((0.6, 0.0), 600), ((0.6, 0.15), 100)
        rates = [replicate(one_specification, (name, *c), args, n).mean(axis=0) for c, n in cells]
        row(name, *(f"{rate[k // 2]:.{3 - k % 2}f}" for k, rate in enumerate(rates)))


SHAPED = {
    "normal": Case(),
    "skewed": Case(marginal="skewed"),
    "uneven noise": Case(spread=0.6),
    "300 rows": Case(n=300),
    "F near 30": Case(r2=0.03),
    "two instruments": Case(instruments=2, r2=0.15),
    "50 judges": Case(n=2000, instruments="judges"),
    "30 clusters": Case(n=1500, clusters=30, r2=0.5),
    "strong, 4,000 rows": Case(n=4000, r2=0.7, marginal="uniform"),
}
#: Each null is tried on a curve where it only just holds.
NULLS = {
    "flat": ("constant", "increasing", "decreasing"),
    "line": ("linear", "quadratic", "concave", "convex"),
}


def one_shape(rng, name, curve):
    """All the estimators test the same reference, so `npiv` stands for them."""
    formula, data, options = replace(SHAPED[name], curve=curve).draw(rng)
    fit = npiv(formula, data, seed=rng, boot_num=499, **options)
    return [rejects(fit, null) for null in NULLS.get(curve, ["linear"])]


def shapes(args):
    header("data", *NULLS["flat"], *NULLS["line"], "power on a parabola", "power on a wave")
    for name in SHAPED:
        sizes = (replicate(one_shape, (name, curve), args, 300).mean(axis=0) for curve in NULLS)
        power = (replicate(one_shape, (name, c), args, 60).mean() for c in ("concave", "wave"))
        row(name, *(f"{v:.3f}" for own in sizes for v in own), *(f"{v:.2f}" for v in power))


def one_contrast(rng, name, curve):
    """Against the middle of x or, with a second regressor, between its two ends."""
    design = robust.DESIGNS[name]
    formula, data, options, _ = design.draw(rng, curve)
    new = design.grid[design.grid.z == design.grid.z.max()]
    base = new.assign(z=0.1) if design.second else new.assign(x=new.x.median())
    truth = design.h(curve, new.x, new.z) - design.h(curve, base.x, base.z)
    covered = dict.fromkeys(ESTIMATORS, np.nan)
    for each in (each for each in ESTIMATORS if robust.applies(each, design)):
        gap = ESTIMATORS[each](formula, data, new, seed=rng, **options).contrast(new, base)
        covered[each] = covers(gap.lower, truth, gap.upper)
    return list(covered.values())


def contrasts(args):
    header("data", *ESTIMATORS)
    for name in ("normal", "skewed", "30 clusters", "second regressor, exogenous"):
        rates = [replicate(one_contrast, (name, curve), args, 100) for curve in robust.FRESH]
        row(name, *(f"{v:.2f}" if v >= 0 else "" for v in np.vstack(rates).mean(axis=0)))


if __name__ == "__main__":
    run(
        __doc__,
        {part.__name__: part for part in (specification, shapes, contrasts)},
        case="one kind of data, for the first part",
    )
