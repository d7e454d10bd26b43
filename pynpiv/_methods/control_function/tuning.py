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
    degree, control_degree : int or None
        Under `compat="paper"`, those of the two polynomials. The penalty is then zero.
    """

    penalty: float
    edf: float
    transformed: bool
    degree: int | None = None
    control_degree: int | None = None
