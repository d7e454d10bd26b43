"""The record of what `vmm_iv` chose."""

from dataclasses import field

from pynpiv._storage.records import record
from pynpiv._tuning.cross_validation import CrossValidated, PenaltyPath


@record("VMMTuning")
class VMMTuning(CrossValidated):
    """The `tuning` of a `vmm_iv` fit.

    Attributes
    ----------
    penalty : float
        The weight of the norm of h in the kernel fit, which is also the prior of a neural one.
    rank : int
        The number of kernel features of the instruments.
    bandwidth : float or None
        For a quantile, the width over which its step is smoothed, in the outcome's units.
    loss : tuple of float
        For the neural critic, the held-out MMR criterion during training.
    converged : bool
        Whether the search settled.
    """

    penalty: float
    rank: int
    bandwidth: float | None
    loss: tuple[float, ...] = field(repr=False)
    converged: bool
    _path: PenaltyPath | None = field(repr=False)
