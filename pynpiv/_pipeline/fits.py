"""Fits a method and the reference, and diagnoses the instruments, in shared passes."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

from pynpiv._bases.curves import Expansion
from pynpiv._inference.estimands import Slope
from pynpiv._inference.reference_fit import ReferenceFit
from pynpiv._instruments.choice import Instruments
from pynpiv._instruments.curved_controls import curved_controls, warn_of_curved_controls
from pynpiv._instruments.diagnostics import Diagnostics, diagnose
from pynpiv._instruments.running_variable import running_variable, warn_of_running_variable
from pynpiv._pipeline.method import Estimated, Method
from pynpiv._pipeline.options import Options
from pynpiv._pipeline.preamble import instruments_for
from pynpiv._pipeline.reference import fit_reference
from pynpiv._sample import Sample
from pynpiv._typing import Derivative


class Fits(NamedTuple):
    #: With the instruments that were used.
    sample: Sample
    #: Both are None in a regression.
    instruments: Instruments | None
    diagnostics: Diagnostics | None
    #: The average derivative that was asked for.
    slope: Slope | None
    estimated: Estimated
    reference: ReferenceFit | None


def fitted(method: Method, given: Sample, options: Options, derivative: Derivative | None) -> Fits:
    slope = Slope(*derivative, weight=method.weight(given)) if derivative else None
    instruments = instruments_for(method, given, options) if given.endogenous else None
    sample = instruments.sample if instruments else given
    checks_controls = bool(sample.control_names) and method.is_linear_in_controls
    one_for_each = sample
    if instruments and (method.has_reference or checks_controls):
        one_for_each = instruments.one_for_each

    tasks: dict[str, Callable[[], Any]] = {}
    if instruments:
        tasks["diagnostics"] = partial(diagnose, given, instruments, derivative, options.alpha)
    tasks["fit"] = cache(partial(method.fit, sample, derivative, options))
    if checks_controls:
        tasks["curved"] = partial(curved_controls, one_for_each)
    if method.has_reference:
        tasks["reference"] = partial(fit_reference, one_for_each, instruments, method, tasks["fit"])
    done = dict(zip(tasks, given.together(*tasks.values()), strict=True))

    estimated = done["fit"]
    can_bend = estimated.basis.size > 1 + sum(item.ncolumns for item in given.regressors)
    if can_bend and (control := running_variable(given)):
        warn_of_running_variable(given, control)  # a spline in it would absorb the instrument
    elif can_bend and checks_controls:
        warn_of_curved_controls(done["curved"], options.is_lazy)
    reference = done.get("reference")
    # Without every interaction the reference cannot stand for what a network fits.
    if reference and not (reference.is_complete or isinstance(estimated.curve, Expansion)):
        reference = None
    return Fits(sample, instruments, done.get("diagnostics"), slope, estimated, reference)
