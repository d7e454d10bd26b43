"""The record of a `conditional_moments` fit."""

from dataclasses import field

from pynpiv._storage.records import record


@record("MomentTuning")
class MomentTuning:
    """The `tuning` of a `conditional_moments` fit.

    Attributes
    ----------
    rank : int
        The number of features of the instruments, for each component of the residual.
    objective : float
        The criterion at the estimate; for "neural-vmm", that of kernel VMM.
    converged : bool
        Whether every search converged.
    loss : tuple of float
        For "neural-vmm", the held-out MMR criterion during training.
    """

    rank: int
    objective: float
    converged: bool
    loss: tuple[float, ...] = field(repr=False)
