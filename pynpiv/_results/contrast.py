"""The difference of a curve between two sets of points, with a uniform band."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pynpiv._bases.curves import Curve
from pynpiv._bases.local import Basis
from pynpiv._errors import DataError
from pynpiv._results.band_kinds import BandKind
from pynpiv._results.evaluation import Locations
from pynpiv._results.family import COLUMNS, Banded, family
from pynpiv._results.fit import Fit
from pynpiv._sample import Sample, points_at
from pynpiv._typing import Array


@dataclass(frozen=True, eq=False)
class Contrast:
    new: Array
    base: Array
    table: pd.DataFrame
    band_kind: BandKind

    @classmethod
    def of(cls, sample: Sample, fit: Fit, new: Any, base: Any) -> "Contrast":
        first = points_at(sample, new)
        second = points_at(sample, base)
        if len(second.X) not in (1, len(first.X)):
            raise DataError(
                f"new has {len(first.X):,} rows and base has {len(second.X):,}. Give base one row, "
                "or one for each of new's."
            )
        X = np.broadcast_to(second.X, first.X.shape)
        locations = Locations(np.hstack([first.X, X]), sample.regressors * 2)
        columns = differences(fit, locations.complete)
        table = pd.DataFrame(locations.in_place(columns).T, first.index, COLUMNS)
        return cls(first.X, X, table, Banded.of(fit).kind)


def differences(fit: Fit, pairs: Array) -> Array:
    """The `COLUMNS` of h(new) - h(base), where a row of `pairs` has new beside base."""
    if not len(pairs):
        return np.empty((4, 0))
    return family(fit, pairs, _loadings, *(_difference(c, pairs) for c in (fit.curve, fit.free)))


def _difference(curve: Curve, pairs: Array) -> Array:
    new, base = np.hsplit(pairs, 2)
    return curve.values(new) - curve.values(base)


def _loadings(basis: Basis, pairs: Array) -> Array:
    new, base = np.hsplit(pairs, 2)
    return basis.matrix(new).toarray() - basis.matrix(base).toarray()
