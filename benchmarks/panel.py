"""npiv() with absorbed workers and firms, beside pyfixest's linear IV on the same rows."""

import numpy as np
from common import header, in_fresh_process, peak_megabytes, row, run, seconds
from speed import whole_call

from pynpiv import simulate

GRID = {"x": np.linspace(0.05, 0.95, 100)}


def draw(n, movers, seed):
    """Ten rows a worker and 200 a firm. `movers` is the share of rows away from the usual firm."""
    rng = np.random.default_rng(seed)
    data, worker = simulate.sieve_design(n, seed=rng).data, rng.integers(n // 10, size=n)
    usual, other = rng.integers(n // 200, size=n // 10)[worker], rng.integers(n // 200, size=n)
    firm = np.where(rng.random(n) < movers, other, usual)
    effects = rng.standard_normal(n // 10)[worker] + rng.standard_normal(n // 200)[firm]
    return data.assign(y=data.y + effects, worker=worker, firm=firm)


def ours(data, cluster):
    return whole_call("y ~ x | w", data, GRID, absorb="worker + firm", cluster=cluster)


def theirs(data, cluster):
    import pyfixest

    return pyfixest.feols("y ~ 1 | worker + firm | x ~ w", data, vcov={"CRV1": cluster})


def timed(fit, n, movers, cluster, seed):
    fit(draw(10_000, movers, seed), cluster)  # so that neither pays for loading
    data = draw(n, movers, seed)
    return seconds(lambda: fit(data, cluster), 1), peak_megabytes()


def table(args, cells):
    header(
        "rows",
        "away from the usual firm",
        "clustered by",
        "seconds",
        "over pyfixest's",
        "peak MB of the process",
    )
    for cell in cells:
        (elapsed, peak), (peer, _) = (
            in_fresh_process(timed, fit, *cell, args.seed) for fit in (ours, theirs)
        )
        row(
            f"{cell[0]:,}",
            f"{cell[1]:.0%}",
            cell[2],
            f"{elapsed:.1f}",
            f"{elapsed / peer:.1f}",
            f"{peak:.0f}",
        )


def million(args):
    by_worker = [(10**5, 1.0, "worker"), (10**6, 1.0, "worker"), (10**6, 0.1, "worker")]
    table(args, [*by_worker, (10**6, 1.0, "firm")])


def tenfold(args):
    table(args, [(10**7, 1.0, "worker")])


if __name__ == "__main__":
    run(__doc__, {"million": million, "tenfold": tenfold})
