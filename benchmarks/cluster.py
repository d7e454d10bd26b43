"""Fits data beyond memory on two local Dask workers of 2 GB each."""

import logging
import os
import signal
import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from common import header, peak_megabytes, row, run
from distributed import Client, LocalCluster

from pynpiv import npiv, simulate

ROWS_PER_PART = 1_000_000
#: What the manual advises, so that workers keep freed memory.
KEEP_MEMORY = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


@contextmanager
def workers():
    options = {"threads_per_worker": 1, "memory_limit": "2GB", "dashboard_address": None}
    options |= {"host": "127.0.0.1", "silence_logs": logging.CRITICAL}
    with (
        dask.config.set(KEEP_MEMORY),
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def drawn(k, seed):
    return simulate.sieve_design(ROWS_PER_PART, seed=np.random.default_rng([seed, k])).data


def write(folder, k, seed):
    drawn(k, seed).to_parquet(Path(folder) / f"{k:04}.parquet", compression=None)


def drawn_cheaply(k, seed):
    """From uniforms, since every pass draws it again."""
    w, v, e = np.random.default_rng([seed, k]).random((3, ROWS_PER_PART))
    x = 0.6 * w + 0.4 * v
    return pd.DataFrame({"y": 4 * x * (1 - x) * (1 - x) + v + e, "x": x, "w": w}, copy=False)


def timed_fit(frame):
    start = time.perf_counter()
    fit = npiv("y ~ x | w", frame, {"x": np.linspace(0.05, 0.95, 100)}, progress=False)
    return fit, time.perf_counter() - start


def parquet(args):
    header("fit", "rows", "seconds", "peak MB of a worker", "largest change in the band")
    with tempfile.TemporaryDirectory() as folder, workers() as client:
        parts = range(int(float(args.rows or 1e8)) // ROWS_PER_PART)
        client.gather([client.submit(write, folder, k, args.seed) for k in parts])
        calm, elapsed = timed_fit(dd.read_parquet(folder))
        rows, peak = f"{calm.nobs:,}", max(client.run(peak_megabytes).values())
        row("Parquet", rows, f"{elapsed:.0f}", f"{peak:.0f}", "")

        victim = next(iter(client.run(os.getpid).values()))
        timer = threading.Timer(elapsed / 2, os.kill, (victim, signal.SIGKILL))
        timer.start()
        shaken, longer = timed_fit(dd.read_parquet(folder))
        timer.join()
        assert victim not in client.run(os.getpid).values()
        change = np.abs([calm.h_lower - shaken.h_lower, calm.h_upper - shaken.h_upper]).max()
        row("Parquet, a worker killed midway", rows, f"{longer:.0f}", "", f"{change:.1g}")


def generated(args):
    header("fit", "rows", "seconds", "peak MB of a worker", "peak MB of the client")
    with workers() as client:
        parts = range(int(float(args.rows or 1e9)) // ROWS_PER_PART)
        fit, elapsed = timed_fit(
            dd.from_map(drawn_cheaply, parts, seed=args.seed, meta=drawn(0, 0)[:0])
        )
        peaks = max(client.run(peak_megabytes).values()), peak_megabytes()
    row("Drawn afresh in each pass", f"{fit.nobs:,}", *(f"{v:.0f}" for v in (elapsed, *peaks)))


if __name__ == "__main__":
    rows = "how many rows; by default 1e8 of Parquet, and 1e9 generated"
    run(__doc__, {"parquet": parquet, "generated": generated}, rows=rows)
