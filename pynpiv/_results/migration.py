"""Brings a fit stored in format 1 or 2 to today's records. Its numbers stay as they were."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from pynpiv._bases.curves import Curve
from pynpiv._errors import NPIVError
from pynpiv._inference.bands import Band, Process
from pynpiv._inference.reference import WithGap, band_around
from pynpiv._instruments.choice import choose
from pynpiv._instruments.diagnostics import Diagnostics, diagnose
from pynpiv._results.band_kinds import BIAS_AWARE, CCK, FINER_FIT, FIXED_J, PLAIN, ROBUST
from pynpiv._results.fit import Fit, Request
from pynpiv._sample import Sample
from pynpiv._storage.deferred import Deferred
from pynpiv._storage.records import record

EARLIER_CCK = CCK._replace(lends_reference=False, lends_only_margins=True)
#: By how format 2's name of the band starts, or the line that format 1 had in its report.
KINDS = {
    ("CCK", "Chen"): EARLIER_CCK,
    "fixed": FIXED_J,
    "robust": FINER_FIT,
    "bias-aware": BIAS_AWARE,
    "": PLAIN,
}


@record("EarlierReference", eq=False)
class EarlierReference:
    """The several fits that those formats kept in place of one reference."""

    with_bias: Process | None
    #: What each null was tested on. It is empty if the fit did not keep that.
    of_lines: tuple[Process, ...]
    of_slopes: tuple[Process, ...]
    of_bends: tuple[Process, ...]

    def tested(self, null: str) -> tuple[Process, ...]:
        by_null = dict.fromkeys(("constant", "linear"), self.of_lines)
        by_null |= dict.fromkeys(("increasing", "decreasing"), self.of_slopes)
        if processes := by_null.get(null, self.of_bends):
            return processes
        raise stored_early(f"test({null!r})")

    def around(self, curve: Curve) -> Band | None:
        return band_around(curve, self.with_bias) if self.with_bias else None

    def contradicts(self, *_: Any) -> bool:
        return False


def stored_early(what: str) -> NPIVError:
    return NPIVError(
        f"This fit was stored by an earlier pynpiv, without what {what} needs. Fit it again."
    )


def migrated(sample: Sample, old: Any) -> Fit:
    """`old` has the fields of the retired record. Format 1 lacks some of them."""
    fields = vars(old)
    details = dict(old.report.details)
    name = fields.get("band_name") or details.get("Band", "")
    kind = next(kind for start, kind in KINDS.items() if name.startswith(start))
    free = old.free or old.curve
    own = old.band
    finer = _value(old.finer)
    if isinstance(getattr(free, "basis", None), WithGap):
        free = free.basis.curve
        own = _value(old.plain)
    if kind is FINER_FIT and free is not old.free:
        kind = ROBUST
    of_own = own.processes if own else ()
    of_finer = (finer,) if finer else ()
    reference: Any = EarlierReference(
        _value(fields.get("reference")) or finer,
        of_own or of_finer,
        of_own if kind is PLAIN else of_finer or of_own,
        of_finer or (() if kind is PLAIN else of_own),
    )
    average = _value(old.average)
    effects = _value(fields.get("effects"))
    derivative = old.derivative
    if effects is None:  # format 1 kept only the average derivative
        is_effect = derivative and derivative.order == 1 and "Weight function" not in details
        effects = {sample.regressors[derivative.column].name: average.estimate} if is_effect else {}
    return Fit(
        curve=old.curve,
        free=free,
        controls=old.controls,
        dof=fields.get("dof", math.inf),
        own_band=own,
        reference=reference,
        average=average,
        effects=Deferred.of(effects),
        diagnostics=_diagnostics(sample, old),
        request=Request(derivative, old.alpha, kind, old.ucb_h, old.ucb_deriv),
        tuning=old.tuning,
        report=replace(old.report, segments=old.segments),
    )


def _diagnostics(sample: Sample, old: Any) -> Diagnostics | None:
    if kept := vars(old).get("diagnostics"):
        lost: Any = {k: str(stored_early("this test")) for k in ("exogenous", "valid_instruments")}
        first, linear, tests = map(_value, (kept.first_stage, kept.linear, kept.tests))
        return Diagnostics(first, linear, tests or lost, _value(kept.bins) or ())
    if sample.endogenous and sample.in_memory:  # format 1 had no first stage, but it kept the rows
        basis = partial(choose, sample, asked="basis", surplus=lambda _: 0.0, max_bias=0.0)
        with suppress(NPIVError):
            return diagnose(sample, basis, old.derivative, old.alpha, 0)[1]
    return None


def _value(deferred: Any) -> Any:
    """What a stored `Deferred` holds: nothing, if it waited for a Dask frame that had gone."""
    return None if deferred is None else vars(deferred).get("_value")
