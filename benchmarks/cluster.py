"""Fits Parquet files on a local Dask cluster with capped workers, and kills one midway."""

import logging
import os
import signal
import tempfile
import threading
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
from common import header, peak_megabytes, row, run
from distributed import Client, LocalCluster

from pynpiv import npiv, simulate

ROWS_PER_FILE = 1_000_000
#: By default workers return freed memory at once, and fetch it again for each chunk of rows.
KEEP_MEMORY = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


def write(folder, k, seed):
    data = simulate.sieve_design(ROWS_PER_FILE, seed=np.random.default_rng([seed, k])).data
    data.to_parquet(Path(folder) / f"{k:04}.parquet", compression=None)


def timed_fit(folder):
    start = time.perf_counter()
    fit = npiv(
        "y ~ x | w", dd.read_parquet(folder), {"x": np.linspace(0.05, 0.95, 100)}, progress=False
    )
    return fit, time.perf_counter() - start


def parquet(args):
    files = int(float(args.rows or 1e8)) // ROWS_PER_FILE
    options = {"threads_per_worker": 1, "memory_limit": "2GB", "dashboard_address": None}
    with (
        dask.config.set(KEEP_MEMORY),
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=2, host="127.0.0.1", silence_logs=logging.CRITICAL, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        client.gather([client.submit(write, folder, k, args.seed) for k in range(files)])
        calm, elapsed = timed_fit(folder)
        peak = max(client.run(peak_megabytes).values())

        victim = next(iter(client.run(os.getpid).values()))
        timer = threading.Timer(elapsed / 2, os.kill, (victim, signal.SIGKILL))
        timer.start()
        shaken, longer = timed_fit(folder)
        timer.join()
        assert victim not in client.run(os.getpid).values()

    header(
        "rows",
        "J",
        "seconds",
        "peak MB of a worker",
        "seconds with a kill",
        "largest change in the band",
    )
    change = np.abs(np.append(calm.h_lower - shaken.h_lower, calm.h_upper - shaken.h_upper)).max()
    row(
        f"{calm.nobs:,}",
        calm.tuning.J,
        f"{elapsed:.0f}",
        f"{peak:.0f}",
        f"{longer:.0f}",
        f"{change:.1g}",
    )


if __name__ == "__main__":
    run(__doc__, {"parquet": parquet}, rows="how many rows; by default 1e8")
