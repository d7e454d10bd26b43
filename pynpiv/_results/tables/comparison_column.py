"""What a table of several fits reads from each kind of result."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from pynpiv._inference.estimate import Estimate
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.diagnostics import Diagnostics
from pynpiv._results.bounds.fit import BoundsFit
from pynpiv._results.bounds.result import BoundsResult
from pynpiv._results.curves.effects_table import BEST_LINE, LEVEL, SLOPE, STEP, TITLES
from pynpiv._results.curves.polynomial import powers_to_print
from pynpiv._results.curves.result import NPIVResult
from pynpiv._results.curves.summary import TESTS, test_of_a_line
from pynpiv._results.facts import labels_of
from pynpiv._results.powers import term_of_power
from pynpiv._results.treatments.fit import MARGIN
from pynpiv._results.treatments.result import TreatmentResult
from pynpiv._sample import Sample

Compared = NPIVResult | TreatmentResult | BoundsResult
#: What the table's note says of each kind of effect that is in it.
SLOPES = "Slopes are average derivatives."
OF_KINDS = {
    STEP: "A step is from a row's value to the next, per unit.",
    LEVEL: "A level's effect is its average difference from the first.",
    BEST_LINE: "The best line has the slope that OLS would find without confounding.",
}
OF_TREATMENTS = (
    "The margin reached is the mean effect over the bulk of the propensities. The ATE, ATT and "
    "ATU are the effects on everyone, the treated and the untreated."
)
OF_POWERS = "Coefficients are those of a polynomial curve, on the link's scale if it has one."
NOTES = SLOPES, *OF_KINDS.values(), OF_POWERS, OF_TREATMENTS


class Effect(NamedTuple):
    #: Its row's heading, given a function that turns a term's name into its label.
    title: Callable[[Callable[[str], str]], str]
    estimate: Estimate
    note: str
    #: OLS and 2SLS, if they belong beneath it.
    lines: tuple[Estimate, Estimate] | None


class Column(NamedTuple):
    sample: Sample
    method: str
    #: By their titles without any labels.
    effects: dict[str, Effect]
    controls: dict[str, Estimate]
    diagnostics: Diagnostics | None
    tests: dict[str, ShapeTest | str | None]
    family: str = ""
    is_on_link: bool = False
    #: The name of a binary treatment, with its treated level.
    treatment: str = ""
    bounds: BoundsFit | None = None


def column_of(result: Compared) -> Column:
    if isinstance(result, BoundsResult):
        return _of_bounds(result)
    return _of_curve(result) if isinstance(result, NPIVResult) else _of_treatment(result)


def _of_curve(result: NPIVResult) -> Column:
    sample = result._sample
    fit = result._fit
    endogenous = labels_of(sample.endogenous)
    effects = {}
    for item in fit.answers.reported:
        lines = None
        if fit.lines and item.is_like_a_coefficient and item.term in endogenous:
            lines = fit.lines._rows[item.term]
        note = OF_KINDS.get(item.kind, SLOPES)
        effects[item.title()] = Effect(item.title, item.estimate, note, lines)
    if best := fit.answers.best_line:
        effects[best.title()] = Effect(best.title, best.estimate, OF_KINDS[BEST_LINE], None)
    for power, estimate in powers_to_print(sample, fit).items():
        title = partial(_coefficient_on, sample.regressors[0].name, power)
        effects[title(str)] = Effect(title, estimate, OF_POWERS, None)
    of_model = fit.diagnostics.tests if fit.diagnostics else {}
    return Column(
        sample=sample,
        method=fit.report.label,
        effects=effects,
        controls=result._estimates(),
        diagnostics=fit.diagnostics,
        tests={
            "Test of a line": test_of_a_line(sample, fit, result._test_points),
            **{label: of_model.get(null) for null, label in TESTS.items()},
            "Valid control": fit.control.test if fit.control else None,
        },
        family=fit.family.name if fit.family else "",
        is_on_link=fit.is_on_link,
    )


def _of_treatment(result: TreatmentResult) -> Column:
    fit = result._fit
    lines = {MARGIN: (result.linear.ols, result.linear.tsls)}
    effects = {
        name: Effect(partial(_as_it_is, name), estimate, OF_TREATMENTS, lines.get(name))
        for name, estimate in fit.estimates().items()
    }
    return Column(
        sample=result._sample,
        method=fit.title,
        effects=effects,
        controls={},
        diagnostics=fit.diagnostics,
        tests={"Constant effect": fit.test},
        treatment=result._sample.regressors[0].label(1),
    )


def _of_bounds(result: BoundsResult) -> Column:
    fit = result._fit
    regressor = result._sample.regressors[0]
    lines = result.linear.ols, result.linear.tsls
    effects = {}
    kinds = STEP if regressor.values else SLOPE, BEST_LINE
    for kind, estimate in zip(kinds, fit.estimates.values(), strict=True):
        title = partial(_of_kind, kind, regressor.name)
        beneath = None if kind == BEST_LINE else lines
        effects[title(str)] = Effect(title, estimate, OF_KINDS.get(kind, SLOPES), beneath)
    return Column(result._sample, "Bounds", effects, {}, fit.diagnostics, {}, bounds=fit)


def _of_kind(kind: str, name: str, spell: Callable[[str], str]) -> str:
    return f"{TITLES[kind]} {spell(name)}"


def _coefficient_on(name: str, power: int, spell: Callable[[str], str]) -> str:
    return f"Coefficient on {term_of_power(spell(name), power)}"


def _as_it_is(title: str, _: Callable[[str], str]) -> str:
    return title
