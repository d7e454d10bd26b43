"""Type aliases used across the package."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pynpiv._storage.records import stored

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator
#: A pandas, polars or Arrow frame, or a mapping from names to columns.
Frame: TypeAlias = Any


@stored("Derivative")
class Derivative(NamedTuple):
    """Which derivative of a curve is meant; `column` counts from zero."""

    column: int
    order: int
