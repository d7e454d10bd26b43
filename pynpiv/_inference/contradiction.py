"""Whether a finer fit contradicts a band."""

from collections.abc import Sequence

import numpy as np

from pynpiv._inference.bands import Process
from pynpiv._typing import Array, Derivative

#: The level at which a finer fit must differ from the reported one.
LEVEL = 0.1


def contradicts(
    own: Process,
    rivals: Sequence[Process],
    X: Array,
    bands: Sequence[tuple[Derivative | None, float]],
) -> bool:
    """Whether a rival both leaves a band and differs by more than its own noise explains.

    The processes share their multipliers. Each band is a derivative, or None for h, and its cv.
    """

    def leaves(rival: Process, derivative: Derivative | None, cv: float) -> bool:
        estimate, se = own.curve.values_and_errors(X, derivative)
        return bool((np.abs(rival.curve.values(X, derivative) - estimate) > cv * se).any())

    outside = (rival for rival in rivals if any(leaves(rival, *band) for band in bands))
    return any(_pvalue(own, rival, X) < LEVEL for rival in outside)


def _pvalue(own: Process, rival: Process, X: Array) -> float:
    """Of the sup-t test that the two fits estimate the same curve."""
    first, second = (item.curve.basis.matrix(X) @ item.stacked for item in (own, rival))
    contrast = np.abs(first - second)
    se = np.sqrt(np.mean(contrast[:, 1:] ** 2, axis=1, keepdims=True))
    suprema = (contrast / np.maximum(se, np.finfo(float).tiny)).max(axis=0)
    return float(np.mean(suprema >= suprema[0]))
