"""A narrower kernel along an exogenous regressor in which h plainly has finer detail.

One bandwidth for all cannot follow a season's peaks. The instruments say nothing new about such
a regressor, so a plain regression on a few hundred rows can tell.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pynpiv._bases import kernels
from pynpiv._bases.coordinates import Coordinates, content_order
from pynpiv._linalg import eigen
from pynpiv._sample import Net, Sample, continuous
from pynpiv._typing import Array

ROWS = 300
LEAST_ROWS = 150
#: A kernel a quarter as wide must cut the regression's error to this share, or nothing changes.
FIRST_GAIN = 0.6
#: A further halving or doubling must cut it to this share.
FURTHER_GAIN = 0.95


class Stretch(NamedTuple):
    """By how much each standardised regressor and instrument is multiplied."""

    X: Array
    W: Array


def stretch_for(sample: Sample) -> Stretch | None:
    shared = dict(sample.exogenous)
    axes = continuous(sample.regressors)
    free = [j for j in axes if j in shared]
    if not free or len(sample.regressors) < 2 or sample.nobs < LEAST_ROWS:
        return None
    subsample = sample.subsample
    on_X = Coordinates.of(sample, "X").whitened()
    ranks = np.unique(np.linspace(0, len(subsample) - 1, ROWS).astype(np.intp))
    rows = subsample[content_order(subsample)[ranks]]
    y = Net.of(sample, lambda rows: rows.y[:, None], 1)(rows)[:, 0]
    Z = on_X(rows.X)
    error = partial(_error, Z / kernels.median_distance(Z), on_X.column, y - y.mean())
    unit = np.eye(len(sample.regressors))
    trials = [(error(4.0 ** unit[j]), j) for j in free]
    if not (best := min(trials)[0]) < FIRST_GAIN * error(np.ones(len(unit))):
        return None
    stretch = 4.0 ** unit[min(trials)[1]]
    improved = True
    while improved:
        improved = False
        for j, factor in ((j, factor) for j in axes for factor in (0.5, 2.0)):
            trial = stretch * factor ** unit[j]
            # The instruments may not resolve an endogenous regressor more finely.
            is_allowed = 1 / 8 <= trial[j] <= (32 if j in shared else 1)
            if is_allowed and (e := error(trial)) < FURTHER_GAIN * best:
                stretch = trial
                best = e
                improved = True
    W = np.full(len(sample.instruments), np.delete(stretch, list(shared)).max(initial=1 / 8))
    W[list(shared.values())] = stretch[list(shared)]
    return Stretch(stretch, W)


def _error(Z: Array, owner: Array, y: Array, stretch: Array) -> float:
    """The least leave-one-out error of a ridge regression on the kernel and a line."""
    values, vectors = eigen(kernels.gaussian(V := Z * stretch[owner], V) + Z @ Z.T)
    inverse = 1 / (values.clip(0)[:, None] + np.logspace(-7, 2, 19))
    left_out = vectors @ (inverse * (y @ vectors)[:, None]) / (vectors**2 @ inverse)
    # Absolute errors, so that one far row does not decide. The floor is for an exact fit.
    return float(np.abs(left_out).mean(axis=0).min() + 1e-4 * y.std())
