"""Each estimator beside linear 2SLS; npiv beside moderndid, the fastest other port; its growth.

The part "peer" needs `pip install moderndid`, and so Python 3.12.
"""

import compileall
import itertools
import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from common import header, row, run, seconds

import pynpiv
from pynpiv import average_derivative, load_engel95, npiv, simulate, smoothing_spline_iv, vmm_iv

X = np.linspace(0.05, 0.95, 100)


def whole_call(*arguments, estimator=npiv, **options):
    fit = estimator(*arguments, progress=False, **options)
    return str(fit.summary()), fit.h_lower, fit.h_upper, fit.h_lower_deriv, fit.h_upper_deriv


def line(args):
    from linearmodels import IV2SLS

    header("estimator", "rows", "seconds", "2SLS, seconds", "ratio")
    for estimator, n, turns in (
        (npiv, 1000, 60),
        (npiv, 10**6, 5),
        (average_derivative, 10**5, 11),
        (smoothing_spline_iv, 2000, 30),
        (smoothing_spline_iv, 10**5, 11),
        (vmm_iv, 10**5, 11),
        (pynpiv.control_function, 1000, 30),
        (pynpiv.control_function, 10**5, 11),
    ):
        data = simulate.sieve_design(n, seed=args.seed).data
        calls = (
            partial(whole_call, "y ~ x | w", data, {"x": X}, estimator=estimator),
            lambda d=data: IV2SLS.from_formula("y ~ 1 + [x ~ w]", d).fit().summary.as_text(),
        )
        # In turns, so that a slow spell of the machine falls on both.
        ours, theirs = np.median([[seconds(call, 1) for call in calls] for _ in range(turns)], 0)
        row(estimator.__name__, f"{n:,}", f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.2f}")


def census(args):
    """Angrist and Krueger's 329,509 men, with thirty instruments."""
    if not args.census:
        print("This part needs --census.")
        return
    import pyfixest

    data = pd.read_parquet(args.census)
    cells = itertools.product(sorted(data.qob.unique())[1:], data.yob.unique())
    dummies = {f"q{q}_{year}": ((data.qob == q) & (data.yob == year)) * 1.0 for q, year in cells}
    ours = "lwage ~ education | C(qob):C(yob)", data, {"education": np.arange(6, 19)}
    theirs = f"lwage ~ 1 | yob | education ~ {' + '.join(dummies)}", data.assign(**dummies)
    calls = (
        partial(whole_call, *ours, controls="C(yob)"),
        partial(pyfixest.feols, *theirs, vcov="hetero"),
    )
    own, other = np.median([[seconds(call, 1) for call in calls] for _ in range(7)], 0)
    header("rows", "seconds", "pyfixest, seconds", "ratio")
    row(f"{len(data):,}", f"{own:.2f}", f"{other:.2f}", f"{own / other:.2f}")


def peer(args):
    import moderndid

    small, large = (simulate.sieve_design(n, seed=args.seed).data for n in (10**4, 10**5))
    z = np.random.default_rng([args.seed, 1]).random(len(small))
    engel = load_engel95().query("nkids == 1")
    work = {
        "Engel95 food, 1,000 points": (
            "food ~ logexp | logwages",
            engel,
            {"logexp": np.linspace(4.75, 6.25, 1000)},
            9,
        ),
        "One regressor, n = 1e5": ("y ~ x | w", large, {"x": X}, 1),
        "Regression, n = 1e4": ("y ~ x | x", small, {"x": X}, 1),
        "Two regressors, n = 1e4": (
            "y ~ x + z | w + z",
            small.assign(z=z, y=small.y + z**2),
            {"x": X, "z": X},
            1,
        ),
    }
    header("work", "pynpiv, seconds", "moderndid, seconds", "ratio")
    for name, (formula, data, grid, repeats) in work.items():
        y, x, w = (
            data[side.split(" + ")].to_numpy() for side in formula.replace("~", "|").split(" | ")
        )
        arrays = {"y": y[:, 0], "x": x, "w": w, "x_eval": np.column_stack(list(grid.values()))}
        ours = seconds(lambda a=(formula, data, grid): whole_call(*a), 9)
        theirs = seconds(lambda a=arrays: moderndid.npiv(**a, seed=0), repeats)
        row(name, f"{ours:.3f}", f"{theirs:.2f}", f"{theirs / ours:.0f}")


def growth(args):
    header("n", "seconds", "over the row above", "MB beyond the data", "without `newdata`")
    before = None
    for n in (10**5, 10**6, 10**7):
        data = simulate.sieve_design(n, seed=args.seed).data
        elapsed = seconds(lambda d=data: whole_call("y ~ x | w", d, {"x": X}))
        at_sample = seconds(lambda d=data: whole_call("y ~ x | w", d))
        tracemalloc.start()
        whole_call("y ~ x | w", data, {"x": X})
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        step = "" if before is None else f"{elapsed / before:.1f}"
        row(
            f"{n:,}",
            f"{elapsed:.2f}",
            step,
            f"{peak:.0f}",
            f"{at_sample / elapsed:.1f} times as long",
        )
        before = elapsed


def imports(args):
    def once(modules):
        command = [sys.executable, "-c", f"import {modules}"]
        return seconds(lambda: subprocess.run(command, check=True), 1)

    # As pip did for the others. A checkout may have no bytecode.
    compileall.compile_dir(pynpiv.__path__[0], quiet=1)
    pairs = [(once("pynpiv"), once("pandas, scipy.interpolate, formulaic")) for _ in range(15)]
    ours, base = np.median(pairs, axis=0)
    print(f"pynpiv: {ours:.2f} s. pandas, scipy.interpolate and formulaic: {base:.2f} s.")


if __name__ == "__main__":
    parts = {"line": line, "census": census, "peer": peer, "growth": growth, "imports": imports}
    run(__doc__, parts, census="a Parquet file with the columns lwage, education, qob and yob")
