"""The difference of a curve between two sets of points, with a uniform band."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pynpiv._bases.curves import Curve, LinearCurve
from pynpiv._errors import DataError
from pynpiv._results.band_kinds import BandKind
from pynpiv._results.curves.evaluation import Locations
from pynpiv._results.evaluator import COLUMNS, Evaluator
from pynpiv._sample import Points, Sample, points_at
from pynpiv._typing import Array


@dataclass(frozen=True, eq=False)
class Contrast:
    new: Array
    base: Array
    table: pd.DataFrame
    band_kind: BandKind

    @classmethod
    def of(cls, sample: Sample, evaluator: Evaluator, new: Any, base: Any) -> "Contrast":
        first, X = paired_points(sample, new, base)
        locations = Locations(np.hstack([first.X, X]), sample.regressors * 2)
        family = Differences(*np.hsplit(locations.complete, 2))
        columns = locations.in_place(evaluator.uniform_band(family))
        return cls(first.X, X, pd.DataFrame(columns.T, first.index, COLUMNS), evaluator.family_kind)


def paired_points(sample: Sample, new: Any, base: Any) -> tuple[Points, Array]:
    """The new points, and the regressors of the base for each."""
    first = points_at(sample, new)
    second = points_at(sample, base)
    if len(second.X) not in (1, len(first.X)):
        raise DataError(
            f"new has {len(first.X):,} rows and base has {len(second.X):,}. Give base one row, "
            "or one for each of new's."
        )
    return first, np.broadcast_to(second.X, first.X.shape)


@dataclass(frozen=True, eq=False)
class Differences:
    """The family h(new) - h(base), with a member for each row of those."""

    new: Array
    base: Array

    def values(self, curve: Curve) -> Array:
        return curve.values(self.new) - curve.values(self.base) if len(self.new) else np.empty(0)

    def gradients(self, curve: LinearCurve, members: Array) -> Array:
        matrix = curve.basis.matrix
        return matrix(self.new[members]).toarray() - matrix(self.base[members]).toarray()
