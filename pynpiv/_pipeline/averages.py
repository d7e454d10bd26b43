"""Decides which fit each average effect comes from."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from pynpiv._bases.curves import Curve
from pynpiv._inference.average import Average, own_average, plug_in
from pynpiv._inference.covariance import degrees_of_freedom
from pynpiv._inference.effects import average_effects, effects_in
from pynpiv._inference.estimate import Estimate, wald
from pynpiv._instruments.choice import Instruments
from pynpiv._pipeline.method import Estimated
from pynpiv._pipeline.reference import reference_for
from pynpiv._pipeline.skewed import finer_average, is_skewed
from pynpiv._results.deferred import Deferred
from pynpiv._results.fit import Report
from pynpiv._sample import Sample
from pynpiv._typing import Derivative

SKEWED = "The regressor is skewed, so its average is that of a fit with finer knots."


def averages(
    sample: Sample,
    instruments: Instruments | None,
    found: Estimated,
    curves: tuple[Curve, Curve],
    derivative: Derivative | None,
    alpha: float,
) -> tuple[Deferred[Average], Deferred[dict[str, Estimate]], Report]:
    """The average derivative, all the effects, and the report that names the first's source.

    The curves are the reported one and the free one.
    """
    scores, report = found.scores, found.report
    if found.undersmoothed is not None:
        curves, scores = (found.undersmoothed[0],) * 2, found.undersmoothed[1]
    if found.is_tuned and derivative is not None and is_skewed(sample, derivative):
        light = replace(found, scores=None, undersmoothed=None)
        reference = partial(reference_for, sample, instruments, light, derivative)
        average = Deferred(lambda: finer_average(reference(), derivative, alpha))
        report = replace(report, average="finer fit", notes=(*report.notes, SKEWED))
    elif found.plug_in is not None and found.constrained is None and scores is not None:
        average = Deferred.of(
            Average(wald(*found.plug_in, alpha, degrees_of_freedom(sample, scores)))
        )
    elif found.average is not None and scores is not None:
        average = Deferred(partial(own_average, sample, found.average, scores, alpha))
    else:
        average = Deferred(
            partial(plug_in, sample, *curves, found.basis, scores, derivative, alpha)
        )

    effects, known = effects_in(sample), {}
    if derivative is not None and derivative.order == 1 and not found.is_weighted:
        known = {sample.regressors[derivative.column].name: average}
    rest: Callable[[], list[Estimate]] = list
    if wanted := [effect for name, effect in effects.items() if name not in known]:
        rest = partial(average_effects, sample, wanted, curves, found.basis, scores, alpha)
    return average, Deferred(partial(_effects, list(effects), known, rest)), report


def _effects(
    names: list[str], known: dict[str, Deferred[Average]], rest: Callable[[], list[Estimate]]
) -> dict[str, Any]:
    others = iter(rest())
    return {name: known[name].get().estimate if name in known else next(others) for name in names}
