"""A marginal treatment effect's sentences for the methods paragraph."""

from pynpiv import _references as works
from pynpiv._methods.treatment.tuning import TreatmentTuning
from pynpiv._sample import Sample

SHAPES = {
    "spline": "a cubic spline in the resistance to treatment",
    "linear": "a line in the resistance to treatment",
    "normal": "a line in the normal quantile of the resistance to treatment",
}


def steps_of(sample: Sample, tuning: TreatmentTuning) -> tuple[str, ...]:
    shape = SHAPES.get(
        tuning.shape, f"a polynomial of degree {tuning.degree} in the resistance to treatment"
    )
    approach = (
        "We fit it by the separate approach of "
        f"{works.BRINCH_MOGSTAD_WISWALL}, which regresses the outcome in each arm."
    )
    if tuning.approach == "local_iv":
        approach = (
            f"We fit it by local instrumental variables, as in {works.HECKMAN_URZUA_VYTLACIL}: "
            "it is the derivative of the outcome's regression on the propensity."
        )
    return (
        *_propensity(sample, tuning),
        f"The effect is {shape}.",
        approach,
        *_penalties(tuning),
        "The errors count the estimation of the propensity.",
    )


def _propensity(sample: Sample, tuning: TreatmentTuning) -> list[str]:
    is_published = tuning.approach is not None
    controls = " and the controls" * bool(sample.control_names)
    sentences = [f"The propensity is a {tuning.propensity} in the instruments{controls}."]
    if tuning.shape == "spline":
        sentences.append("It may bend by penalised terms, which are this package's own.")
    if sample.effect_names and is_published:
        sentences.append("It has a free coefficient for each level of the fixed effects.")
    elif sample.effect_names:
        sentences.append(
            "The fixed effects enter it as random ones, which is this package's own step."
        )
    if sample.effect_names:
        sentences.append("In the outcome, they are the same for the treated and the untreated.")
    return sentences


def _penalties(tuning: TreatmentTuning) -> list[str]:
    sentences = []
    if tuning.shape == "spline":
        sentences.append(
            f"Restricted likelihood chose its penalty, which leaves {tuning.edf:.1f} effective "
            "degrees of freedom. The penalties, and the errors' allowance for their bias, are this "
            "package's own."
        )
    elif tuning.approach is None:
        sentences.append(
            "Very wide priors settle any coefficient that the data leave open, which is this "
            "package's own step."
        )
    if tuning.flexible_controls:
        selection = ", and selection may differ with them" * (tuning.shape == "spline")
        sentences.append(f"The controls may bend{selection}, by terms that are this package's own.")
    return sentences
