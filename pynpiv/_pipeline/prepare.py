"""Judges the instruments and lets a method fit on those chosen, in as few passes as can be."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pynpiv._instruments.choice import Instruments, choose
from pynpiv._instruments.identification import require_independent
from pynpiv._instruments.lines import linear_fits
from pynpiv._instruments.records import LinearFits
from pynpiv._instruments.strength import Stage, measure
from pynpiv._pipeline.method import Estimated, Method
from pynpiv._pipeline.options import Options
from pynpiv._results.deferred import Deferred
from pynpiv._sample import Sample
from pynpiv._typing import Derivative


class Prepared(NamedTuple):
    #: With the instruments to use.
    sample: Sample
    #: Both None in a regression.
    instruments: Instruments | None = None
    linear: Deferred[LinearFits] | None = None


def prepared(
    sample: Sample, method: Method, options: Options, derivative: Derivative | None = None
) -> Prepared:
    """The method must have checked the sample."""
    if not sample.endogenous:
        return Prepared(sample)
    asked = "basis" if method.keeps_basis and options.first_stage == "auto" else options.first_stage
    stage = Stage.of(sample, options.fold_seed)
    linear = Deferred(partial(linear_fits, sample, stage, derivative, options.alpha))
    strength = sample.together(partial(measure, sample, stage), linear.get)[0]()
    instruments = choose(sample, strength, asked, method.surplus, method.max_bias)
    return Prepared(instruments.sample, instruments, linear)


def fitted(
    sample: Sample, method: Method, options: Options, derivative: Derivative | None
) -> tuple[Prepared, Estimated]:
    """One instrument nearly always keeps the basis, so on Dask that fit shares the first passes."""
    method.check(sample)
    if not method.checks_rank:
        require_independent(sample)
    prepare: Callable[[], Prepared] = partial(prepared, sample, method, options, derivative)
    is_likely = (
        sum(item.ncolumns for item in sample.excluded) == 1 and options.first_stage != "index"
    )
    # A fit that is thrown away would have advanced a generator.
    if is_likely and not isinstance(options.seed, np.random.Generator):
        prepare, early = sample.together(prepare, partial(method.fit, sample, derivative, options))
        if (ready := prepare()).sample is sample:
            return ready, early()
    else:
        ready = prepare()
    return ready, method.fit(ready.sample, derivative, options)
