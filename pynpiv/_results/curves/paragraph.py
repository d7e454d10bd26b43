"""The methods paragraph of a fitted curve."""

from pynpiv._references import listed
from pynpiv._results import paragraph
from pynpiv._results.curves.fit import Fit
from pynpiv._sample import Sample


def sentences(sample: Sample, fit: Fit) -> list[str]:
    regressors = paragraph.named([item.name for item in sample.regressors], "regressors")
    has_errors = fit.controls.covariance is not None
    return [
        paragraph.software(fit.report),
        f"We estimate the {_noun(fit)} that relates {sample.outcome} to {regressors}.",
        *paragraph.of_the_sample(sample),
        *paragraph.of_the_instruments(sample, fit.diagnostics),
        *_assumption(sample, fit),
        *paragraph.steps_of(fit.report),
        *_constraint(fit),
        *(paragraph.of_the_errors(sample) if has_errors else ["It has no standard errors."]),
        *_bands_and_tests(fit),
        *_averages(fit),
        *[paragraph.BEST_LINE] * (fit.answers.of_best_line is not None),
    ]


def _noun(fit: Fit) -> str:
    return "function" if fit.derivative is None else "curve"


def _assumption(sample: Sample, fit: Fit) -> list[str]:
    if fit.control is not None:
        return [
            f"We assume that {sample.endogenous[0].name} is endogenous only through the part of "
            "it that the instruments do not move."
        ]
    given = "instruments" if sample.endogenous else "regressors"
    moment = "mean zero"
    if fit.report.is_of_a_quantile:
        moment = f"its {fit.report.method.rpartition(' ')[2]} quantile at zero"
    return [f"We assume that the error is additive, and has {moment} given the {given}."]


def _constraint(fit: Fit) -> list[str]:
    if not fit.is_constrained:
        return []
    return ["Errors and bands are those of the fit without the constraint."]


def _bands_and_tests(fit: Fit) -> list[str]:
    evaluator = fit.evaluator
    if fit.derivative is None:
        return []
    has_band = fit.request.ucb_h or fit.request.ucb_deriv
    found = paragraph.of_the_band(evaluator) if has_band else []
    if evaluator.reference is not None:
        questions = ["tests of shape", *["contrasts"] * evaluator.family_kind.from_reference]
        found.append(
            f"Any {listed(questions)} rest on a finer, lightly penalised fit, which is this "
            "package's own."
        )
    return found


def _averages(fit: Fit) -> list[str]:
    """Whether the leading average allows for the bias of smoothing, and how far that moved it."""
    headline = fit.answers.headline
    if headline is None or not (fit.blends_averages or headline.average.weight):
        return []
    if fit.control is not None:
        return ["The errors of average effects make the same allowance for bias."]
    weight = headline.average.weight
    moved = (
        f"moved the leading one {weight:.0%} of the way"
        if weight
        else "did not move the leading one"
    )
    return [
        "Average effects are moved toward those of that finer fit where the two disagree, and "
        f"their errors allow for it. That rule is this package's own, and here it {moved}."
    ]
