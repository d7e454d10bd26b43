"""The multiplier bootstrap of an average derivative."""

from collections.abc import Callable
from contextvars import Context
from functools import partial

import numpy as np

from pynpiv._call import track
from pynpiv._methods.average_derivative.estimators import AverageSolution
from pynpiv._threads import one_thread
from pynpiv._typing import Array

BATCH = 10


def refitted(solved: AverageSolution, multipliers: Array) -> float:
    """The estimate with u multiplied inside the criterion, and in the final mean."""
    problem = solved.criterion.problem
    fitted = solved.fitted.refit(solved.criterion, multipliers)
    scores = fitted.slopes(problem) + solved.in_estimate * fitted.residuals(problem)
    return reweighted(scores, problem.w, multipliers)


def reweighted(scores: Array, weights: Array, multipliers: Array) -> float:
    return float(np.average(scores, weights=weights * multipliers))


def draws(
    statistic: Callable[[Array], float], unit: Array, count: int, n_jobs: int, seed: int
) -> Array:
    """The statistic under Exp(1) multipliers, one for each unit. Every draw has its own seed."""
    from joblib import Parallel, cpu_count, delayed

    batches = [range(start, min(start + BATCH, count)) for start in range(0, count, BATCH)]
    workers = partial(Parallel, min(n_jobs, cpu_count()), return_as="generator")
    try:
        parallel = workers()
    except ValueError:  # the caller's backend cannot hand results back as they come
        parallel = workers(backend="loky")
    with parallel:
        results = parallel(delayed(_batch)(statistic, unit, seed, batch) for batch in batches)
        return np.concatenate(list(track(results, "Bootstrap", len(batches))))


def _batch(statistic: Callable[[Array], float], unit: Array, seed: int, numbers: range) -> Array:
    # One thread, since the order of a threaded sum would make the digits depend on n_jobs. The
    # empty context keeps refits from opening progress bars of their own.
    with one_thread():
        streams = (np.random.default_rng([seed, number]) for number in numbers)
        multipliers = (rng.exponential(size=unit.max() + 1)[unit] for rng in streams)
        return np.array([Context().run(statistic, item) for item in multipliers])
