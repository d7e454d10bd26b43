"""What is reported of any model with instruments, whatever its curve. No estimate reads it."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pynpiv._inference.estimate import wald
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.bins import binned
from pynpiv._instruments.choice import Instruments
from pynpiv._instruments.coefficients import instrument_coefficients
from pynpiv._instruments.index import instrument_as_index
from pynpiv._instruments.interacted import slopes_by_level
from pynpiv._instruments.lines import linear_fits
from pynpiv._instruments.records import Bins, FirstStage, LinearFits
from pynpiv._instruments.running_variable import running_variable
from pynpiv._instruments.shapes import shape_strength, shown_regressor
from pynpiv._instruments.specification import specification_tests
from pynpiv._instruments.weights import line_weights
from pynpiv._sample import Sample
from pynpiv._storage.deferred import Deferred
from pynpiv._storage.records import record
from pynpiv._typing import Derivative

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
    #: In a regression kink or discontinuity, that control's name. Before 1.4 it was not stored.
    running_variable: str | None = None


def diagnose(
    sample: Sample, instruments: Instruments, derivative: Derivative | None, alpha: float
) -> Diagnostics:
    """`sample` has the instruments as they were given. A Dask frame is never read again."""
    strength = instruments.strength
    shown = shown_regressor(sample, derivative)
    leading = derivative.column if derivative else shown
    later: dict[str, Any] = {
        "_weights": Deferred(partial(line_weights, sample)),
        "_regressions": Deferred(partial(instrument_coefficients, sample, shown, alpha)),
        "_by_level": Deferred(partial(slopes_by_level, sample, leading)),
    }
    index = strength.index
    if sample.has_one_numeric_instrument:
        index = instrument_as_index(sample, strength.features, index.columns)
    linear, bins, shape_F, tests, *_ = sample.together(
        partial(linear_fits, sample, strength, derivative, alpha),
        partial(binned, sample, strength),
        lambda: shape_strength(strength.for_errors(sample), strength.features, index, shown),
        partial(specification_tests, sample, strength.features, index, strength.count, alpha),
        *(item.get for item in later.values() if not sample.in_memory),
    )
    f = strength.features
    # A category is as strong as the weakest of its dummies.
    owners = np.unique(f.regressor)
    method = "index" if instruments.sample.indexed else "basis"
    names = tuple(sample.regressors[j].name for j in owners)
    figures = tuple(tuple(strength.figures[f.regressor == j].min(axis=0).tolist()) for j in owners)
    first_stage = FirstStage(
        method, names, figures, instruments.reason, shape_F, strength.effective_F
    )
    diagnostics = Diagnostics(
        first_stage, replace(linear, **later), tests, bins, running_variable(sample)
    )
    return diagnostics if sample.offset_name is None else _for_an_offset(diagnostics)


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
