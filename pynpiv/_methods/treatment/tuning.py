"""The record of a marginal treatment effect's model."""

from pynpiv._storage.records import record


@record("TreatmentTuning")
class TreatmentTuning:
    """The `tuning` of a `marginal_treatment_effect` fit.

    Attributes
    ----------
    shape, propensity : str
        The options of the same names. Under `compat="paper"` the shape may be "polynomial".
    flexible_controls : bool
        Whether the controls were allowed to bend. It is False if there are none.
    edf : float
        The effective degrees of freedom of the curve: 2 for a line.
    approach : str or None
        Under `compat="paper"`, "separate" or "local_iv".
    degree : int or None
        The degree of a published polynomial.
    """

    shape: str
    propensity: str
    flexible_controls: bool
    edf: float
    approach: str | None = None
    degree: int | None = None
