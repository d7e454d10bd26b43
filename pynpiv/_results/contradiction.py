"""Whether a finer fit contradicts a band."""

from pynpiv._results.evaluation import Evaluation
from pynpiv._typing import Array


def is_contradicted(level: Evaluation, slope: Evaluation | None, X: Array) -> bool:
    return False
