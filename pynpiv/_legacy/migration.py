"""Brings a fit stored in an earlier format to today's records. Its numbers stay as they were."""

import math
from contextlib import suppress
from dataclasses import fields, replace
from types import SimpleNamespace
from typing import Any

from pynpiv._dependence import Errors, IndependentRows, Periods, clustered
from pynpiv._dependence.base import FEW_UNITS
from pynpiv._errors import NPIVError, stored_early
from pynpiv._inference.bias_aware import WithGap
from pynpiv._inference.blend import Average, AverageRule
from pynpiv._instruments.choice import choose
from pynpiv._instruments.diagnostics import Diagnostics, diagnose
from pynpiv._instruments.strength import measure
from pynpiv._legacy.evaluators import EarlierEvaluator, EarlierReference
from pynpiv._results.band_kinds import BIAS_AWARE, CCK, FINER_FIT, FIXED_J, PLAIN, BandKind
from pynpiv._results.curves.effects_table import (
    LEVEL,
    SLOPE,
    STEP,
    EffectRow,
    EffectsTable,
    kind_of_derivative,
)
from pynpiv._results.curves.fit import Fit, Request
from pynpiv._sample import Sample
from pynpiv._storage.deferred import Deferred

RETIRED_NAMES = "Fit", "Diagnostics", "CurveFit", "Request", "BandKind", "Sample", "Errors"
#: By how format 2's name of the band starts, or the line that format 1 had in its report.
KINDS = {
    ("CCK", "Chen"): CCK,
    "fixed": FIXED_J,
    "robust": FINER_FIT,
    "bias-aware": BIAS_AWARE,
    "": PLAIN,
}


class Retired:
    """The fields of a record of an earlier format."""


def migrated_state(state: dict[str, Any]) -> dict[str, Any]:
    """The fields of any kind of result, with today's records in place of retired ones."""
    sample = _migrated_sample(state["_sample"])
    state = state | {"_sample": sample}
    if isinstance(old := state.get("_fit"), Retired):
        state["_fit"] = _migrated_fit(sample, old)
    return state


def _migrated_sample(old: Any) -> Sample:
    """Up to format 3, the kind of errors was spread over three of a sample's fields."""
    if isinstance(old, Sample):
        return old
    kept = {item.name for item in fields(Sample)} & vars(old).keys()
    state: Any = {name: getattr(old, name) for name in kept}
    return Sample(**state | {"errors": _migrated_errors(old)})


def _migrated_errors(sample: Any) -> Errors:
    """Format 1 had only `nclusters`, and format 2 no effective counts."""
    old = vars(sample.errors) if hasattr(sample, "errors") else {}
    units = old.get("units") or (sample.nclusters or sample.nobs,)
    effective = old.get("effective", ())
    small_sample = old.get("small_sample", "none")
    if small_sample == "auto" and not effective and min(units) <= FEW_UNITS:
        small_sample = "jackknife"  # the default of format 2
    if not sample.nclusters and old.get("lags") is None:
        return IndependentRows(units, effective, small_sample)
    names = tuple((sample.cluster_name or "given").split(" and ", len(units) - 1))
    if old.get("lags") is None:
        return clustered(units, effective, small_sample, names)
    chooses_lags = old.get("chooses_lags", False)
    return Periods(units, effective, small_sample, names, old["lags"], chooses_lags)


def _migrated_fit(sample: Sample, old: Any) -> Fit:
    """`old` has the fields of a retired record."""
    return _from_format_3(sample, old if "request" in vars(old) else _as_format_3(sample, old))


def _from_format_3(sample: Sample, old: Any) -> Fit:
    request = old.request
    flags = request.band_kind
    kind = BandKind(flags.label, flags.from_reference, flags.caveat)
    lent = kind if kind.from_reference else BIAS_AWARE
    can_lend = old.reference is not None and old.reference.with_bias is not None
    lends = flags.lends_reference or (flags.lends_only_margins and can_lend)
    control = vars(old).get("control")
    evaluator = EarlierEvaluator(
        curve=old.curve,
        free=old.free,
        alpha=request.alpha,
        dof=old.dof,
        band_kind=kind,
        family_kind=lent if lends else kind,
        method_band=old.own_band,
        reference=old.reference,
        rule=AverageRule(reference_gives_errors=control is not None),
        joint_errors=Deferred.of(None),
        derivative=request.derivative,
        influence=old.average.influence,
        errors_kind=lent if flags.lends_reference else kind,
    )
    return Fit(
        evaluator=evaluator,
        controls=old.controls,
        answers=_answers(sample, old),
        diagnostics=old.diagnostics,
        request=Request(request.derivative, request.ucb_h, request.ucb_deriv),
        tuning=old.tuning,
        report=old.report,
        control=control,
    )


def _answers(sample: Sample, old: Any) -> EffectsTable:
    effects = old.effects.get()
    numbers = [item.name for item in sample.regressors if not item.is_category]
    of_terms = tuple(
        EffectRow(term, SLOPE if term in numbers else LEVEL, Average(estimate))
        for term, estimate in effects.items()
    )
    asked = None
    step = None
    if (derivative := old.request.derivative) is not None:
        term = sample.regressors[derivative.column].name
        kind = kind_of_derivative(derivative, old.average.estimate != effects.get(term))
        asked = EffectRow(term, kind, old.average) if old.average.estimate else None
        if vars(old).get("step"):
            step = EffectRow(term, STEP, old.step)
    return EffectsTable(asked, step, Deferred.of(of_terms), Deferred.of(None))


def _as_format_3(sample: Sample, old: Any) -> Any:
    """The fields that format 3 gave a fit of format 1 or 2. Format 1 lacks some of its own."""
    fields = vars(old)
    details = dict(old.report.details)
    name = fields.get("band_name") or details.get("Band", "")
    kind = next(kind for start, kind in KINDS.items() if name.startswith(start))
    free = old.free or old.curve
    method_band = old.band
    finer = _value(old.finer)
    if isinstance(getattr(free, "basis", None), WithGap):
        free = free.basis.curve
        method_band = _value(old.plain)
    if kind is FINER_FIT and free is not old.free:
        kind = BIAS_AWARE
    of_method = method_band.processes if method_band else ()
    of_finer = (finer,) if finer else ()
    reference = EarlierReference(
        _value(fields.get("reference")) or finer,
        of_method or of_finer,
        of_method if kind is PLAIN else of_finer or of_method,
        of_finer or (() if kind is PLAIN else of_method),
    )
    average = _value(old.average)
    effects = _value(fields.get("effects"))
    derivative = old.derivative
    if effects is None:  # format 1 kept only the average derivative
        is_effect = derivative and derivative.order == 1 and "Weight function" not in details
        effects = {sample.regressors[derivative.column].name: average.estimate} if is_effect else {}
    flags = SimpleNamespace(
        **kind._asdict(), lends_reference=kind.from_reference, lends_only_margins=kind is CCK
    )
    request = SimpleNamespace(
        derivative=derivative,
        alpha=old.alpha,
        band_kind=flags,
        ucb_h=old.ucb_h,
        ucb_deriv=old.ucb_deriv,
    )
    return SimpleNamespace(
        curve=old.curve,
        free=free,
        controls=old.controls,
        dof=fields.get("dof", math.inf),
        own_band=method_band,
        reference=reference,
        average=average,
        effects=Deferred.of(effects),
        diagnostics=_diagnostics(sample, old),
        request=request,
        tuning=old.tuning,
        report=replace(old.report, segments=old.segments),
    )


def _diagnostics(sample: Sample, old: Any) -> Diagnostics | None:
    if kept := vars(old).get("diagnostics"):
        lost: Any = {k: str(stored_early("this test")) for k in ("exogenous", "valid_instruments")}
        first, linear, tests = map(_value, (kept.first_stage, kept.linear, kept.tests))
        return Diagnostics(first, linear, tests or lost, _value(kept.bins) or ())
    if sample.endogenous and sample.in_memory:  # format 1 had no first stage, but it kept the rows
        with suppress(NPIVError):
            instruments = choose(sample, measure(sample, 0), "basis", lambda _: 0.0, 0.0)
            return diagnose(sample, instruments, old.derivative, old.alpha)
    return None


def _value(deferred: Any) -> Any:
    """What a stored `Deferred` holds: nothing, if it waited for a Dask frame that had gone."""
    return None if deferred is None else vars(deferred).get("_value")
