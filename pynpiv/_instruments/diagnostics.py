"""What is asked of any model with instruments, whatever its curve."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.bins import binned
from pynpiv._instruments.choice import Instruments
from pynpiv._instruments.features import Features
from pynpiv._instruments.index import instrument_as_index
from pynpiv._instruments.lines import linear_fits
from pynpiv._instruments.records import Bins, FirstStage, LinearFits
from pynpiv._instruments.shapes import shape_strength, shown_regressor
from pynpiv._instruments.specification import specification_tests
from pynpiv._instruments.strength import Stage, Strength, measure
from pynpiv._instruments.weights import line_weights
from pynpiv._sample import Net, Sample
from pynpiv._storage.deferred import Deferred
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative


@record("InstrumentDiagnostics", eq=False)
class Diagnostics:
    first_stage: FirstStage
    linear: Deferred[LinearFits]
    #: Each test of the specification, or why there is none.
    tests: Deferred[dict[str, ShapeTest | str]]
    bins: Deferred[tuple[Bins, ...]]


def diagnose(
    sample: Sample,
    choose: Callable[[Strength], Instruments],
    derivative: Derivative | None,
    alpha: float,
    seed: int,
) -> tuple[Instruments, Diagnostics]:
    """Measure the instruments, and choose those to use. A Dask frame is never read again."""
    weights = Deferred(partial(line_weights, sample))
    rest = partial(_diagnose, sample, choose, derivative, alpha, seed, weights)
    found, settled = sample.together(rest, weights.get)
    result = found()
    if not sample.in_memory:
        settled()
    return result


def _diagnose(
    sample: Sample,
    choose: Callable[[Strength], Instruments],
    derivative: Derivative | None,
    alpha: float,
    seed: int,
    weights: Deferred[Array | None],
) -> tuple[Instruments, Diagnostics]:
    f, regressor = Features(sample), shown_regressor(sample, derivative)
    columns = Net.of(sample, f, f.size)
    stage = Deferred(partial(Stage.of, sample, f, columns, seed))
    if sample.has_one_numeric_instrument:  # its checks can share the pass that fits the index
        index, count, for_errors = instrument_as_index(sample, f, columns), 1, sample
    else:
        index, count = stage.get().index, stage.get().count
        for_errors = stage.get().for_errors(sample)
    tests = Deferred(partial(specification_tests, sample, f, index, count, alpha))
    linear = Deferred(
        lambda: replace(linear_fits(sample, stage.get(), derivative, alpha), _weights=weights)
    )
    bins = Deferred(lambda: binned(sample, stage.get()))

    def measured() -> Strength:
        return sample.together(partial(measure, sample, stage.get()), linear.get, bins.get)[0]()

    shapes = partial(shape_strength, for_errors, f, index, regressor)
    strength, shape_F = (task() for task in sample.together(measured, shapes, tests.get)[:2])
    if not sample.in_memory:  # raise any error of those passes now
        linear.get(), tests.get(), bins.get()
    instruments = choose(strength)
    # A category is as strong as the weakest of its dummies.
    owners = np.unique(f.regressor)
    first_stage = FirstStage(
        "index" if instruments.sample.indexed else "basis",
        tuple(sample.regressors[j].name for j in owners),
        tuple(tuple(strength.figures[f.regressor == j].min(axis=0).tolist()) for j in owners),
        instruments.reason,
        shape_F,
    )
    return instruments, Diagnostics(first_stage, linear, tests, bins)
