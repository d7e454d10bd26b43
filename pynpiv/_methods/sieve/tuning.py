"""The records of how J was chosen."""

from dataclasses import asdict

import pandas as pd

from pynpiv._storage.records import record


@record("Candidate")
class Candidate:
    J_x_segments: int
    K_w_segments: int
    J: int
    K: int
    strength: float
    contrast: float
    chosen: bool
    reason: str


@record("JChoice")
class JChoice:
    """What `npiv_choose_J` returns: the fields of R's function of that name.

    Attributes
    ----------
    J_hat_max : int
        J of the last candidate.
    J_hat_n : int
        The cap that the second-to-last candidate sets.
    J_hat : int
        J of the first candidate that no finer one contradicts.
    J_tilde : int
        The smaller of `J_hat` and `J_hat_n`.
    J_x_seg, K_w_seg : int
        The chosen segments.
    J_x_segments_set, K_w_segments_set : list of int
        The segments of every candidate.
    theta_star : float
        The bootstrap threshold for the contrasts between candidates.
    """

    J_hat_max: int
    J_hat_n: int
    J_hat: int
    J_tilde: int
    J_x_seg: int
    K_w_seg: int
    J_x_segments_set: list[int]
    K_w_segments_set: list[int]
    theta_star: float


@record("SieveTuning")
class SieveTuning:
    """The `tuning` of an `npiv` fit.

    Attributes
    ----------
    J, K : int
        The dimensions of the fitted bases, without the controls.
    strength : float
        The smallest canonical correlation between them.
    choice : JChoice or None
        The data-driven choice; None if the segments were given.
    """

    J: int
    K: int
    strength: float
    choice: JChoice | None
    _candidates: tuple[Candidate, ...]

    @property
    def candidates(self) -> pd.DataFrame:
        """Each level tried, its largest contrast with finer ones, and the verdict on it."""
        return pd.DataFrame([asdict(item) for item in self._candidates])

    def __repr__(self) -> str:
        table = self.candidates.to_string(index=False, float_format="{:.3f}".format, na_rep="")
        return f"SieveTuning(J={self.J}, K={self.K}, strength={self.strength:.3f})\n{table}"
