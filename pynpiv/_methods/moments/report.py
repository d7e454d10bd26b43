"""The account of a `conditional_moments` fit, for the summary and the methods paragraph."""

from typing import Any, Protocol

from pynpiv import _references as works
from pynpiv._call import warnings_so_far
from pynpiv._gmm.critics import Regularizer
from pynpiv._methods.moments.tuning import MomentTuning
from pynpiv._results.curves.fit import Report

TITLES = {
    "kernel-vmm": "Kernel variational method of moments",
    "neural-vmm": "Neural variational method of moments",
    "mmr": "Maximum moment restriction",
    "smd": "Sieve minimum distance",
    "owgmm": "Optimally weighted GMM",
}
SOURCES = {
    "kernel-vmm": works.BENNETT_KALLUS,
    "neural-vmm": works.BENNETT_KALLUS,
    "mmr": works.MUANDET_AND_OTHERS,
    "smd": works.AI_CHEN,
    "owgmm": works.HANSEN,
}
#: The degree and interior knots of the methods that use B-splines.
SPLINES = {"smd": (2, 5), "owgmm": (3, 10)}


class MomentSettings(Protocol):
    """The options of `conditional_moments`, once they are checked."""

    method: str
    kernel: str
    regularization: float
    regularizer: str
    weighting: str
    steps: Any
    inference: str


def report_of(request: MomentSettings, tuning: MomentTuning) -> Report:
    method = request.method
    details = [("Kernel", f"{request.kernel}, rank {tuning.rank}")]
    if method in SPLINES:
        basis = "K = {} (degree {}, {} interior knots)".format(tuning.rank, *SPLINES[method])
        details = [("Instrument basis", basis)]
    if method == "smd":
        details.append(("Weighting", request.weighting))
    if method.endswith("vmm"):
        details.append(("Regularization", f"{request.regularization:g}"))
        details.append(("Covariance", f"from a {request.inference} critic"))
    steps = _steps(request, tuning)
    return Report(
        TITLES[method],
        tuple(details),
        notes=warnings_so_far(),
        steps=steps,
        software=works.SOFTWARE,
    )


def _steps(request: MomentSettings, tuning: MomentTuning) -> tuple[str, ...]:
    """The sentences for the methods paragraph."""
    method = request.method
    kernel = "Gaussian" if request.kernel == "gaussian" else request.kernel
    features = f"The instruments enter by a {kernel} kernel, of rank {tuning.rank}."
    if method in SPLINES:
        features = (
            f"The instruments enter by {tuning.rank} B-splines of degree {SPLINES[method][0]}."
        )
    title = TITLES[method]
    steps = [f"The estimator is the {title[0].lower()}{title[1:]} of {SOURCES[method]}."]
    if method == "neural-vmm":
        regularizer = Regularizer(request.regularizer, request.regularization)
        steps += ["The critic is a network of 50 and 20 units.", regularizer.sentence]
        steps.append(
            "The start from a kernel fit and the rule for stopping are this package's own."
        )
    else:
        steps.append(features)
    if method == "kernel-vmm":
        steps.append(
            f"Its weights were updated {request.steps} time{'s' * (request.steps > 1)}, with a "
            f"regularization of {request.regularization:g} times the residual's mean square."
        )
    if method == "smd":
        steps.append(f"Its weighting is {request.weighting}.")
    if method.endswith("vmm"):
        steps.append(f"The covariance comes from a {request.inference} critic.")
    return tuple(steps)
