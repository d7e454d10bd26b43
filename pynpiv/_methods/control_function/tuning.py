"""The record of a control function's penalties."""

from pynpiv._storage.records import record


@record("ControlTuning")
class ControlTuning:
    """The `tuning` of a `control_function` fit.

    Attributes
    ----------
    penalty : float
        The weight of h's curvature. It has no units, and given as `penalty` it gives this curve.
    edf : float
        The effective degrees of freedom of h: 2 for a line in one regressor.
    transformed : bool
        Whether the first stage is that of an increasing transform of the regressor.
    """

    penalty: float
    edf: float
    transformed: bool
