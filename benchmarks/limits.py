"""The time near a limit of size, and to be refused beyond each, with memory capped at 3 GB."""

import resource
import time
from functools import partial

import numpy as np
from common import header, row, run, seconds

from pynpiv import (
    NeuralSieve,
    NPIVError,
    SplineSieve,
    gsl_bs,
    marginal_treatment_effect,
    npiv,
    simulate,
)
from pynpiv import average_derivative as average
from pynpiv import series_iv as series
from pynpiv import smoothing_spline_iv as spline
from pynpiv import tikhonov_iv as tikhonov
from pynpiv import vmm_iv as vmm

ROWS, HUGE = 30_000, 10**9
MANY = " + ".join(f"I(z + {j})" for j in range(30))


def calls():
    """Each call, under words that its error must have."""
    i, z = np.arange(ROWS), np.random.default_rng(1).random(ROWS)
    data = simulate.sieve_design(ROWS).data.assign(z=z, a=i % 1500, b=i // 20, big=i // 5)

    def call(function=npiv, formula="y ~ x | w", **options):
        return partial(function, formula, data, **options)

    return [
        *(("boot_num", call(each, boot_num=HUGE)) for each in (npiv, average, spline, vmm)),
        ("boot_num", call(boot_num=10**6, J_x_segments=100, K_w_segments=100)),
        ("grid_num", call(grid_num=HUGE)),
        ("J_x_degree", call(J_x_degree=500, K_w_degree=500)),
        ("K_w_degree", call(K_w_degree=500)),
        ("K_w_smooth", call(K_w_smooth=10**10)),
        ("J_x_segments", call(J_x_segments=HUGE)),
        ("K_w_segments", call(J_x_segments=2, K_w_segments=HUGE)),
        ("segments", call(formula="y ~ x + z | w + z", J_x_segments=500)),
        ("deriv_order", call(vmm, deriv_order=HUGE)),
        ("hac_lags", call(hac="a", hac_lags=HUGE)),
        ("cross_fit", call(average, estimator="es", cross_fit=HUGE)),
        ("neighbours", call(average, neighbours=HUGE)),
        ("knots", call(average, instrument_sieve=SplineSieve(knots=4999))),
        ("knots", lambda: call(average, sieve=SplineSieve(knots=HUGE))()),
        ("knots", lambda: call(average, sieve=SplineSieve(knots=4999))()),
        ("degree", lambda: call(average, sieve=SplineSieve(degree=500))()),
        ("hidden", lambda: call(average, sieve=NeuralSieve(hidden=(4000, 4000)))()),
        ("terms", call(series, terms=HUGE)),
        ("solver", call(spline, solver="exact")),
        ("tikhonov_iv", call(tikhonov)),
        ("nbreak", partial(gsl_bs, z, nbreak=HUGE)),
        ("df", call(controls="bs(z, df=10**7)")),
        ("degree", call(controls="poly(z, 10**6)")),
        ("categories", call(controls="C(big)")),
        ("categories", call(vmm, formula="y ~ x + C(a) | w + C(a)")),
        ("controls", call(controls="C(a):C(b)")),
        ("instruments", call(formula="y ~ x | C(big)")),
        ("combinations", call(formula="y ~ x | C(a):C(b)")),
        ("terms", call(controls=f"({MANY})^30")),
        ("counts from", call(subset="a %in% 1:1e10")),
        ("operators", call(controls="I(z" + " + z" * 2000 + ")")),
        ("brackets", call(controls="(" * 2000 + "z" + ")" * 2000)),
        ("characters", call(controls="z + " * 10**6 + "z")),
    ]


def refusals(args):
    everything = calls()
    resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9, 3 * 10**9))
    header("limit", "seconds")
    for words, call in everything:
        start = time.perf_counter()
        try:
            call()
        except NPIVError:
            row(words, f"{time.perf_counter() - start:.2f}")
        else:
            raise SystemExit(f"{words} was not refused.")


def controls(args):
    """A treatment, whose effect each control may change, with ten rows to each dummy."""
    header("controls", "seconds")
    for count in (250, 500, 1000):
        w, v, e = np.random.default_rng(args.seed).standard_normal((3, 10 * count))
        data = {"y": v + e, "d": w > v, "w": w, "group": np.arange(len(w)) % count}
        call = partial(marginal_treatment_effect, "y ~ d | w", data, controls="C(group)")
        row(f"{count:,}", f"{seconds(call, 1):.0f}")


if __name__ == "__main__":
    run(__doc__, {"controls": controls, "refusals": refusals})
