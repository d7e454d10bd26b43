"""The sentences of a methods paragraph that every kind of result shares."""

from pynpiv import _references as works
from pynpiv._instruments.diagnostics import Diagnostics
from pynpiv._references import listed
from pynpiv._results.band_kinds import BIAS_AWARE, CCK, FINER_FIT, FIXED_J
from pynpiv._results.curves.fit import Report
from pynpiv._results.evaluator import Evaluator
from pynpiv._results.tables.coefficients import term_of
from pynpiv._results.tables.text import percent
from pynpiv._sample import Sample

#: With more names than this, a sentence gives their number.
MOST_NAMES = 6
UNRECORDED_RELEASE = f"We use the Python package pynpiv, by {works.PYNPIV}."
BEST_LINE = (
    f"The best line is the curve's linear approximation, as {works.ESCANCIANO_LI} define it."
)
#: For a fit that was stored without its sentences: the source of its method, by that one's name.
ORIGINS = {
    "Sieve": works.CHEN_CHRISTENSEN_KANKANALA,
    "Control function": works.NEWEY_POWELL_VELLA,
    "Marginal treatment effect": works.HECKMAN_VYTLACIL,
    "Average derivative": works.CHEN_CHEN_TAMER,
    "Smoothing-spline": works.BEYHUM_LAPENTA_LAVERGNE,
    "Tikhonov": works.DAROLLES_AND_OTHERS,
    "Series": works.HOROWITZ,
    "Adversarial GMM": works.DIKKALA_AND_OTHERS,
    "Kernel": works.BENNETT_KALLUS,
    "Neural": works.BENNETT_KALLUS,
    "DeepGMM": works.BENNETT_KALLUS_SCHNABEL,
    "Maximum moment": works.MUANDET_AND_OTHERS,
    "Optimally weighted": works.HANSEN,
    "Sieve minimum distance": works.AI_CHEN,
}


def software(report: Report) -> str:
    return report.software or UNRECORDED_RELEASE


def steps_of(report: Report) -> list[str]:
    """The method's sentences, or what can be said of a fit that was stored without them."""
    if report.steps:
        return list(report.steps)
    origin = max((name for name in ORIGINS if report.method.startswith(name)), key=len)
    details = "; ".join(f"{label}: {value}" for label, value in report.details)
    return [
        f"The estimator ({report.method}) is built on that of {ORIGINS[origin]}.",
        "An earlier release stored this fit without a record of every step, and some of those may "
        "be this package's own.",
        *[f"It recorded the following ({details})."] * bool(details),
    ]


def named(names: list[str], noun: str) -> str:
    """Some variables by their names, or by their number if they are many."""
    return listed(names) if len(names) <= MOST_NAMES else f"{len(names):,} {noun}"


def of_the_sample(sample: Sample) -> list[str]:
    weighted = f", weighted by {sample.weights_name}" if sample.weights_name else ""
    counted = f", counting each row {sample.frequency_name} times" if sample.frequency_name else ""
    sentences = [f"The sample has {sample.nobs:,} observations{counted}{weighted}."]
    terms = list(dict.fromkeys(map(term_of, sample.control_names)))
    held = [named(terms, "terms")] * bool(terms)
    if sample.effect_names:
        held.append(f"the fixed effects of {listed(list(sample.effect_names))}")
    if held:
        sentences.append(f"We control for {', and for '.join(held)}.")
    if sample.offset_name:
        sentences.append(f"The offset is {sample.offset_name}.")
    return sentences


def of_the_instruments(sample: Sample, diagnostics: Diagnostics | None) -> list[str]:
    if not sample.endogenous:
        return []
    endogenous = named([item.name for item in sample.endogenous], "regressors")
    excluded = named([item.name for item in sample.excluded], "variables")
    sentence = f"We instrument {endogenous} by {excluded}"
    if diagnostics is None:
        return [f"{sentence}."]
    F = diagnostics.first_stage.F.dropna()
    strength = f", with a first-stage F of {'at least ' * (len(F) > 1)}{F.min():,.1f}"
    sentences = [f"{sentence}{strength * bool(len(F))}."]
    if diagnostics.first_stage.method == "index":
        sentences.append(
            "The instruments enter through a cross-fitted index, which predicts each row's "
            "regressor from the other rows. That step is this package's own."
        )
    return sentences


def of_the_errors(sample: Sample) -> list[str]:
    return sample.errors.sentences(bool(sample.effect_names))


def of_the_band(evaluator: Evaluator) -> list[str]:
    if (band := evaluator.band) is None:
        return []
    opening = f"The {percent(1 - evaluator.alpha)} uniform band"
    draws = f"{band.processes[0].errors.shape[1]:,} draws"
    by_label = {
        CCK.label: f"is that of {works.CHEN_CHRISTENSEN_KANKANALA}, from {draws} of a multiplier "
        "bootstrap.",
        FIXED_J.label: f"is that of {works.CHEN_CHRISTENSEN}, from {draws} of a multiplier "
        "bootstrap, and makes no allowance for bias.",
        FINER_FIT.label: f"takes {draws}, and allows for the bias of that penalty. It is this "
        "package's own, and rests on simulation and not on a proof.",
        BIAS_AWARE.label: f"takes {draws}, and is widened for the bias of smoothing by comparison "
        "with a lightly penalised fit. It is this package's own, and rests on simulation and not "
        "on a proof.",
    }
    plain = (
        f"is the sup-t band of {works.MONTIEL_OLEA_PLAGBORG_MOLLER}, from {draws}, and makes no "
        "allowance for bias."
    )
    return [f"{opening} {by_label.get(evaluator.band_kind.label, plain)}"]
