"""The steps of a curve between the neighbouring values of a discrete regressor."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pynpiv._bases.local import Basis
from pynpiv._results.family import COLUMNS, family
from pynpiv._results.fit import Fit
from pynpiv._sample import Sample
from pynpiv._typing import Array


def steps_of(sample: Sample, fit: Fit, column: int) -> pd.DataFrame:
    """Each step is averaged over the other regressors of the rows that it starts from."""
    item = sample.regressors[column]
    rows = sample.subsample
    values = np.array(item.values)
    starts = []
    for value in values[:-1]:
        own = rows[rows.X[:, column] == value] if len(sample.regressors) > 1 else rows[:1]
        own = own if len(own) else rows  # a rare value may be missing from the subsample
        starts.append((own.X, own.weights / own.weights.sum()))

    def rises(evaluate: Callable[[Array, Array], Array], steps: Array) -> Array:
        found = []
        for k in steps.ravel().astype(int):
            X, w = starts[k]
            is_own = np.arange(len(sample.regressors)) == column
            low, high = (evaluate(np.where(is_own, value, X), w) for value in values[k : k + 2])
            found.append((high - low) / (values[k + 1] - values[k]))
        return np.array(found)

    def loadings(basis: Basis, steps: Array) -> Array:
        return rises(lambda X, w: basis.matrix(X).column_sums(w), steps)

    every = np.arange(len(starts))[:, None]
    estimate = rises(lambda X, w: w @ fit.curve.values(X), every)
    centre = rises(lambda X, w: w @ fit.free.values(X), every)
    columns = dict(zip(COLUMNS, family(fit, every, loadings, estimate, centre), strict=True))
    steps = {"start": values[:-1], "end": values[1:], "share": item.shares[:-1]}
    return pd.DataFrame(steps | columns)


def step_name(sample: Sample, fit: Fit) -> str:
    """What the average step is called in tables."""
    assert fit.derivative is not None
    return f"{sample.regressors[fit.derivative.column].name} (average step)"
