"""npiv() beside moderndid, the fastest other port of R's npiv, and its growth with n.

The part "peer" needs `pip install moderndid`, and so Python 3.12.
"""

import compileall
import subprocess
import sys
import tracemalloc

import numpy as np
from common import header, row, run, seconds

import pynpiv
from pynpiv import load_engel95, npiv, simulate

X = np.linspace(0.05, 0.95, 100)


def whole_call(*arguments):
    fit = npiv(*arguments, progress=False)
    return fit.h_lower, fit.h_upper, fit.h_lower_deriv, fit.h_upper_deriv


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
    # In turns, so that a slow spell of the machine falls on both.
    pairs = [(once("pynpiv"), once("pandas, scipy.interpolate, formulaic")) for _ in range(15)]
    ours, base = np.median(pairs, axis=0)
    print(f"pynpiv: {ours:.2f} s. pandas, scipy.interpolate and formulaic: {base:.2f} s.")


if __name__ == "__main__":
    run(__doc__, {"peer": peer, "growth": growth, "imports": imports})
