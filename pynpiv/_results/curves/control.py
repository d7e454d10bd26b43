"""What a summary says of a control function's assumption."""

from pynpiv._results.curves.fit import Fit, FittedControl
from pynpiv._results.tables.text import verdict
from pynpiv._sample import Sample


def facts_of_a_control(sample: Sample, fit: Fit) -> list[tuple[str, str]]:
    """There are none for any other estimator."""
    if fit.control is None:
        return []
    name = sample.endogenous[0].name
    return [
        ("Assumes", f"{name} is endogenous only through what the instruments do not move"),
        ("Valid control", verdict(fit.control.test)),
    ]


def proviso(fit: Fit) -> str:
    """What a control function's tests of shape rest on, if the data reject that."""
    is_unfounded = fit.control is not None and fit.control.is_rejected
    return ", but it needs a valid control" if is_unfounded else ""


def note_of_assumed_bends(control: FittedControl, is_far: bool, advice: str) -> str | None:
    """For bends that the instruments cannot see, or whose assumption the data reject.

    `is_far` says that the average slope is far from that of 2SLS, and `advice` how to look at why.
    """
    if not control.is_rejected:
        note = "The instruments can hardly see a bend, so any in the plot rests on the assumption"
        return note + (f", as does the average's gap from 2SLS.{advice}" if is_far else ".")
    if not is_far:
        return None
    return (
        "The average's gap from 2SLS comes from bends in the fitted curve, and those rest on the "
        "rejected assumption."
    )
