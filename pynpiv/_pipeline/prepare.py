"""Judges the instruments, then fits a method and the reference, in as few passes as can be."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from pynpiv._bases.curves import Expansion
from pynpiv._frames.containers import is_dask
from pynpiv._inference.estimands import Slope
from pynpiv._inference.reference_fit import ReferenceFit
from pynpiv._instruments.choice import Instruments, choose
from pynpiv._instruments.curved_controls import curved_controls, warn_of_curved_controls
from pynpiv._instruments.diagnostics import Diagnostics, diagnose
from pynpiv._instruments.identification import require_independent
from pynpiv._instruments.running_variable import running_variable, warn_of_running_variable
from pynpiv._pipeline.method import Estimated, Method, UsesInstruments
from pynpiv._pipeline.options import Options
from pynpiv._pipeline.reference import fit_reference, within_cubic
from pynpiv._sample import Sample
from pynpiv._typing import Derivative


class Prepared(NamedTuple):
    #: With the instruments to use.
    sample: Sample
    #: Both None in a regression.
    instruments: Instruments | None = None
    diagnostics: Diagnostics | None = None


def prepared(
    sample: Sample, method: UsesInstruments, options: Options, derivative: Derivative | None = None
) -> Prepared:
    """Measure and choose the instruments. The method must have checked the sample."""
    if not sample.endogenous:
        return Prepared(sample)
    asked = "basis" if method.keeps_basis and options.first_stage == "auto" else options.first_stage
    rule = partial(choose, sample, asked=asked, surplus=method.surplus, max_bias=method.max_bias)
    instruments, diagnostics = diagnose(sample, rule, derivative, options.alpha, options.fold_seed)
    return Prepared(instruments.sample, instruments, diagnostics)


def fitted(
    sample: Sample, method: Method, options: Options, derivative: Derivative | None
) -> tuple[Prepared, Slope | None, Estimated, ReferenceFit | None]:
    """The instruments, the average that was asked for, the method's fit, and the reference."""
    method.check(sample)
    if not method.checks_rank:
        require_independent(sample)
    slope = Slope(*derivative, weight=method.weight(sample)) if derivative else None

    def fits(ready: Prepared) -> tuple[Estimated, ReferenceFit | None]:
        fit = cache(partial(method.fit, ready.sample, derivative, options))
        checks_controls = bool(sample.control_names) and not method.bends_controls
        one_for_each = ready.sample
        if ready.instruments and (method.has_reference or checks_controls):
            one_for_each = ready.instruments.one_for_each
        tasks: dict[str, Callable[[], Any]] = {"fit": fit}
        if checks_controls:
            tasks["curved"] = partial(curved_controls, one_for_each)
        if method.has_reference:
            tasks["reference"] = partial(
                fit_reference, one_for_each, method, within_cubic(slope), fit
            )
        done = dict(zip(tasks, sample.together(*tasks.values()), strict=True))
        estimated = done["fit"]
        can_bend = estimated.basis.size > 1 + sum(item.ncolumns for item in sample.regressors)
        if can_bend and (control := running_variable(sample)):
            warn_of_running_variable(sample, control)  # a spline in it would absorb the instrument
        elif can_bend and checks_controls:
            warn_of_curved_controls(done["curved"], is_dask(options.data))
        reference = done.get("reference")
        # Without every interaction the reference cannot stand for what a network fits.
        is_fair = reference and (reference.is_complete or isinstance(estimated.curve, Expansion))
        return estimated, reference if is_fair else None

    # One instrument nearly always keeps the basis, so on Dask that fit shares the first passes.
    # But a fit that is thrown away would have advanced a generator.
    is_likely = sample.has_one_numeric_instrument and options.first_stage != "index"
    if is_likely and not isinstance(options.seed, np.random.Generator):
        prepare = partial(prepared, sample, method, options, derivative)
        judged, early = sample.in_case(prepare, partial(fits, Prepared(sample)))
        if (ready := judged()).sample is sample:
            estimated, reference = early()
            return ready, slope, estimated, reference
    else:
        ready = prepared(sample, method, options, derivative)
    return ready, slope, *fits(ready)
