"""What is asked of any model with instruments, whatever its curve."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from pynpiv._inference.estimate import wald
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.bins import binned
from pynpiv._instruments.choice import Instruments
from pynpiv._instruments.coefficients import instrument_coefficients
from pynpiv._instruments.features import Features
from pynpiv._instruments.index import instrument_as_index
from pynpiv._instruments.interacted import slopes_by_level
from pynpiv._instruments.lines import linear_fits
from pynpiv._instruments.records import Bins, FirstStage, LinearFits
from pynpiv._instruments.shapes import shape_strength, shown_regressor
from pynpiv._instruments.specification import specification_tests
from pynpiv._instruments.strength import Stage, Strength, measure
from pynpiv._instruments.weights import line_weights
from pynpiv._sample import Net, Remembered, Sample
from pynpiv._storage.deferred import Deferred
from pynpiv._storage.records import record
from pynpiv._typing import Derivative

Chooser = Callable[[Strength], Instruments]
NO_OFFSET = (
    "OLS, 2SLS, the reduced form and the test that the instruments agree are left out, since they "
    "cannot allow for an offset."
)


@record("InstrumentDiagnostics", eq=False)
class Diagnostics:
    first_stage: FirstStage
    linear: LinearFits
    #: Each test of the specification, or why there is none.
    tests: dict[str, ShapeTest | str]
    bins: tuple[Bins, ...]


def diagnose(
    sample: Sample, choose: Chooser, derivative: Derivative | None, alpha: float, seed: int
) -> tuple[Instruments, Diagnostics]:
    """Measure the instruments, and choose those to use. A Dask frame is never read again."""
    shown = shown_regressor(sample, derivative)
    leading = derivative.column if derivative else shown
    later: dict[str, Any] = {
        "_weights": Deferred(partial(line_weights, sample)),
        "_regressions": Deferred(partial(instrument_coefficients, sample, shown, alpha)),
        "_by_level": Deferred(partial(slopes_by_level, sample, leading)),
    }
    checks, *settlers = sample.in_case(
        partial(_checks, sample, derivative, alpha, seed), *(item.get for item in later.values())
    )
    strength, linear, bins, shape_F, tests = checks()
    if not sample.in_memory:
        for settle in settlers:
            settle()
    instruments = choose(strength)
    f = strength.features
    # A category is as strong as the weakest of its dummies.
    owners = np.unique(f.regressor)
    method = "index" if instruments.sample.indexed else "basis"
    names = tuple(sample.regressors[j].name for j in owners)
    figures = tuple(tuple(strength.figures[f.regressor == j].min(axis=0).tolist()) for j in owners)
    first_stage = FirstStage(
        method, names, figures, instruments.reason, shape_F, strength.effective_F
    )
    diagnostics = Diagnostics(first_stage, replace(linear, **later), tests, bins)
    return instruments, diagnostics if sample.offset_name is None else _for_an_offset(diagnostics)


def _for_an_offset(diagnostics: Diagnostics) -> Diagnostics:
    """The diagnostics without those that regress the outcome, since they know of no offset."""
    unknown = wald(math.nan, math.nan, 0.05, math.inf)
    linear = replace(
        diagnostics.linear,
        ols=unknown,
        tsls=unknown,
        anderson_rubin=None,
        _rows=dict.fromkeys(diagnostics.linear._rows, (unknown, unknown)),
        _set=None,
        _ignores_an_offset=True,
    )
    bins = tuple(replace(item, of_outcome=None) for item in diagnostics.bins)
    tests: dict[str, ShapeTest | str] = dict.fromkeys(diagnostics.tests, NO_OFFSET)
    return replace(diagnostics, linear=linear, tests=tests, bins=bins)


def _checks(sample: Sample, derivative: Derivative | None, alpha: float, seed: int) -> list[Any]:
    """The strength, the lines, the bins, the F of each shape, and the tests. They share columns."""
    f = Features(sample)
    regressor = shown_regressor(sample, derivative)
    columns = Remembered(Net.of(sample, f, f.size), f.size)
    stage = cache(partial(Stage.of, sample, f, columns, seed))
    if sample.has_one_numeric_instrument:  # its checks can share the pass that fits the index
        index = instrument_as_index(sample, f, columns)
        count = 1
        for_errors = sample
    else:
        index = stage().index
        count = stage().count
        for_errors = stage().for_errors(sample)

    def of_the_stage() -> list[Any]:
        tasks = measure, partial(linear_fits, derivative=derivative, alpha=alpha), binned
        return sample.together(*(partial(task, sample, stage()) for task in tasks))

    shapes = partial(shape_strength, for_errors, f, index, regressor)
    tests = partial(specification_tests, sample, f, index, count, alpha)
    of_stage, *others = sample.together(of_the_stage, shapes, tests)
    return [*of_stage, *others]
