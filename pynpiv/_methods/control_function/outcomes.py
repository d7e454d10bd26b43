"""Checks that the family suits the outcome and the options."""

from pynpiv._call import warn
from pynpiv._errors import DataError, NPIVError
from pynpiv._families import Binomial, OutcomeFamily
from pynpiv._methods.control_function.offset import check_offset
from pynpiv._results.curves.evaluation import Evaluation, Locations
from pynpiv._results.curves.fit import Fit
from pynpiv._results.curves.outcome_range import family_for, is_binary
from pynpiv._results.curves.questions import test_points
from pynpiv._sample import Sample
from pynpiv._sample.encoder import PANEL_PERIODS, PANEL_UNITS

#: An outcome that rests on fewer rows than this is warned of.
FEW_EVENTS = 20


def require_suitable(sample: Sample, family: OutcomeFamily | None) -> None:
    if family is None:
        if sample.offset_name is not None:
            raise NPIVError(
                'offset is on the scale of a link, so it needs family="poisson" or "binomial". '
                f"Without a link, write the outcome as I({sample.outcome} - {sample.offset_name})."
            )
        return
    outcome = sample.outcome_values
    assert outcome is not None
    low, high = family.limits
    if outcome.low < low or outcome.high > high:
        value, side, limit = outcome.high, "above", high
        if outcome.low < low:
            value, side, limit = outcome.low, "below", low
        raise DataError(
            f'The outcome {outcome.name!r} holds {value:,g}, but family="{family.name}" takes none '
            f"{side} {limit:g}. {family.advice}"
        )
    if isinstance(family, Binomial) and sample.effect_names:
        terms = (":".join(f"C({part})" for part in name.split(":")) for name in sample.effect_names)
        raise NPIVError(
            'family="binomial" cannot absorb effects, since a logit with few rows to each level is '
            f'biased. If the levels have many rows, add "{" + ".join(terms)}" to controls. '
            "Otherwise leave out family for a linear probability model, which is the usual choice, "
            'or use family="poisson" for ratios of risks. Both can absorb them.'
        )
    count = len(sample.control_names)
    if isinstance(family, Binomial) and count >= max(PANEL_UNITS, sample.nobs / PANEL_PERIODS):
        warn(
            f"The logit has {count:,} controls for {sample.nobs:,} rows. With so few rows to each, "
            "as with a dummy for each unit of a short panel, its log odds are biased away from "
            'zero: by half with four rows. Use fewer controls, or family="poisson", which has no '
            "such bias, can absorb effects, and gives ratios of risks."
        )
    check_offset(sample, family)
    # Kish's count of the outcome's distances from its nearer limit. For 0 and 1 it counts events.
    distance = min(sample.y_mean - low, high - sample.y_mean)
    events = sample.nobs * distance**2 / (distance**2 + sample.y_scale**2)
    if events < FEW_EVENTS:
        warn(
            f"The outcome {outcome.name!r} rests on about {events:.0f} of the rows, since events "
            f"are so few or some values so large. Below about {FEW_EVENTS}, the curve is "
            "unreliable and its band can be absurdly wide."
        )


def warn_of_a_bounded_outcome(sample: Sample, fit: Fit) -> None:
    """The fit has no link, and its band is judged over the bulk of the sample.

    In the thin tails most bands are wide enough to cross zero, so there only the curve counts.
    """
    outcome = sample.outcome_values
    assert outcome is not None
    if (family := family_for(sample)) is None:
        return
    bulk = test_points(sample, sample.subsample.X, at_sample=True)
    curve = Evaluation(fit, Locations(bulk, sample.regressors), None)
    if is_binary(outcome):
        cause = "is 0 or 1, but the default family takes it to be unbounded and additive"
    elif fit.curve.values(sample.subsample.X).min() < 0:
        cause = "is never negative, but the curve goes below zero"
    elif curve.lower is not None and curve.lower.min(initial=0) < 0:
        cause = "is never negative, but the curve's band goes below zero"
    else:
        return
    warn(
        f"The outcome {outcome.name!r} {cause}. An additive model of such an outcome can bend the "
        f'wrong way, with a band that misses. Use family="{family}".'
    )
