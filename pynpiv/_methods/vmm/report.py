"""The account of a `vmm_iv` fit, for the summary and the methods paragraph."""

from typing import Protocol

from pynpiv import _references as works
from pynpiv._gmm.critics import Regularizer
from pynpiv._methods.vmm.tuning import VMMTuning
from pynpiv._results.curves.fit import Report
from pynpiv._sample import Sample
from pynpiv._typing import Array

BORROWED = "The errors of the averages and the controls borrow the kernel fit's linearisation."


class VMMSettings(Protocol):
    """The options of `vmm_iv`, once they are checked."""

    critic: str
    optimal_weighting: bool
    quantile: float | None
    regularization: float
    regularizer: str
    penalty: float | None


def report_of(
    method: VMMSettings, tuning: VMMTuning, sample: Sample, stretch: Array | None
) -> Report:
    target = "the mean" if method.quantile is None else f"the {method.quantile:g} quantile"
    weighting = "optimal" if method.optimal_weighting else "constant"
    details = [("Curve", target), ("Weighting", weighting)]
    if method.critic == "neural":
        name = "DeepGMM" if method.optimal_weighting else "Adversarial GMM"
        details.append(("Critic and h", "networks of 50 and 20 units"))
    else:
        name = "Kernel VMM"
        how = "given" if method.penalty else "by repeated cross-validation"
        details.append(("Critic", f"Gaussian kernel, rank {tuning.rank}"))
        if stretch is not None:
            pairs = zip(sample.regressors, stretch, strict=True)
            widths = ", ".join(f"{item.name} {1 / factor:.2g}" for item, factor in pairs)
            details.append(("Relative bandwidths", widths))
        details.append(("Penalty", f"{tuning.penalty:.3g} ({how})"))
    suffix = "" if method.quantile is None else f", quantile {method.quantile:g}"
    is_neural = method.critic == "neural"
    steps = _of_networks(method) if is_neural else _of_kernels(method, tuning, stretch is not None)
    if method.quantile is not None:
        steps.append(
            "The quantile's step is smoothed, and the errors of its averages are enlarged by a "
            "factor from simulation. Both are this package's own."
        )
    steps.append(
        "That work has no standard errors or bands for a curve, so adding them is this package's "
        "own step."
    )
    return Report(name + suffix, tuple(details), asides=(BORROWED,) * is_neural, steps=tuple(steps))


def _of_kernels(method: VMMSettings, tuning: VMMTuning, is_stretched: bool) -> list[str]:
    weighting = "optimal" if method.optimal_weighting else "constant"
    how = "given" if method.penalty else "chosen by repeated cross-validation"
    own = ["form of the curve", *["choice of penalty"] * (not method.penalty)]
    own += ["separate bandwidth for each regressor"] * is_stretched
    return [
        f"The estimator is the variational method of moments of {works.BENNETT_KALLUS}, with a "
        f"Gaussian kernel critic and {weighting} weighting.",
        "The curve is a line plus a function in a Gaussian kernel's space, whose penalty of "
        f"{tuning.penalty:.3g} was {how}.",
        f"This package's own additions are the {works.listed(own)}.",
    ]


def _of_networks(method: VMMSettings) -> list[str]:
    estimator = f"the adversarial GMM of {works.DIKKALA_AND_OTHERS}"
    if method.optimal_weighting:
        estimator = (
            f"the DeepGMM of {works.BENNETT_KALLUS_SCHNABEL}, which is the neural form of the "
            f"variational method of {works.BENNETT_KALLUS}"
        )
    return [
        f"The estimator is {estimator}.",
        "The curve and its critic are networks of 50 and 20 units.",
        Regularizer(method.regularizer, method.regularization).sentence,
        "The start from a kernel fit and the rule for stopping are this package's own.",
    ]
