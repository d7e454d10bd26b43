"""How a curve under a link is reported: its band's edges, and its lines in the summary."""

from pynpiv._families import OutcomeFamily, Poisson
from pynpiv._instruments.diagnostics import NO_OFFSET
from pynpiv._results.curves.fit import Fit
from pynpiv._sample import Sample
from pynpiv._typing import Array, Derivative


def edge(fit: Fit, derivative: Derivative | None, centre: Array, margin: Array) -> Array:
    """The centre plus a margin. For a mean outcome under a link it stays within the limits."""
    if fit.family is None or fit.is_on_link or derivative is not None:
        return centre + margin
    return fit.family.bound(centre, margin)


def on_the_link(fit: Fit) -> list[tuple[str, Fit]]:
    """The same fit on the link's scale, if there is one, with the label of its rows."""
    return [(f"  in {fit.family.link_of}", fit.link)] if fit.family and fit.link else []


def on_its_scale(heading: str, fit: Fit) -> str:
    """The heading of some coefficients, which under a link are on the link's scale."""
    return f"{heading} ({fit.family.link_of})" if fit.family else heading


def notes_of_a_link(sample: Sample, fit: Fit) -> list[str]:
    """There are none without a link."""
    if fit.family is None:
        return []
    lacks_lines = fit.lines is None and not fit.is_on_link
    return [_scale(sample, fit, fit.family), *[NO_OFFSET] * lacks_lines]


def _scale(sample: Sample, fit: Fit, family: OutcomeFamily) -> str:
    """What h is under a link."""
    if fit.is_on_link:
        return (
            f"h is the {sample.outcome} among rows with the same controls and confounding. Only "
            "its differences mean anything, so use contrast()."
        )
    names = " and ".join(item.name for item in sample.regressors)
    if sample.offset_name is not None and isinstance(family, Poisson):
        return (
            f"h is the rate of {sample.outcome} if everyone had the same {names}, times the rows' "
            f"own exposures. If those are times at risk, which change with {names}, then h is no "
            "probability. Ratios of rates or of hazards are in link."
        )
    held = "" if sample.offset_name is None else ", and kept their own offset"
    return (
        f"h is the mean of {sample.outcome} if everyone had the same {names}{held}. The curve of "
        f"the {family.link_of} is in link."
    )
