"""The difference of a curve between two sets of points, with a uniform band."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pynpiv._bases.curves import Curve, LinearCurve
from pynpiv._bases.local import Basis
from pynpiv._errors import DataError
from pynpiv._frames.chunks import chunks
from pynpiv._results.band_kinds import BIAS_AWARE, BandKind
from pynpiv._results.evaluation import Locations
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
        first, second = points_at(sample, new), points_at(sample, base)
        if len(second.X) not in (1, len(first.X)):
            raise DataError(
                f"new has {len(first.X):,} rows and base has {len(second.X):,}. Give base one row, "
                "or one for each of new's."
            )
        X = np.broadcast_to(second.X, first.X.shape)
        locations = Locations(np.hstack([first.X, X]), sample.regressors * 2)
        pairs, kind, curve = locations.complete, fit.request.band_kind, fit.for_functionals
        band, scale = fit.band, curve
        if (kind.lends_reference or kind.lends_only_margins) and fit.bias_aware_band:
            band, kind = fit.bias_aware_band, kind if kind.from_reference else BIAS_AWARE
            scale = band.processes[0].curve
        columns = np.full((4, len(pairs)), np.nan)
        if len(pairs):
            columns[0] = _difference(fit.curve, pairs)
        if len(pairs) and curve and scale and band:
            columns[1], centre = _errors(curve, pairs), _difference(curve, pairs)
            margin = band.over(pairs, _loadings, fit.alpha) * _errors(scale, pairs)
            columns[2:] = centre - margin, centre + margin
        names = ["estimate", "se", "lower", "upper"]
        table = pd.DataFrame(locations.in_place(columns).T, first.index, names)
        return cls(first.X, X, table, kind)


def _difference(curve: Curve, pairs: Array) -> Array:
    new, base = np.hsplit(pairs, 2)
    return curve.values(new) - curve.values(base)


def _loadings(basis: Basis, pairs: Array) -> Array:
    new, base = np.hsplit(pairs, 2)
    return basis.matrix(new).toarray() - basis.matrix(base).toarray()


def _errors(curve: LinearCurve, pairs: Array) -> Array:
    blocks = (_loadings(curve.basis, pairs[at]) for at in chunks(len(pairs), curve.basis.size))
    variances = [np.einsum("ij,ij->i", psi @ curve.covariance, psi) for psi in blocks]
    return np.sqrt(np.concatenate(variances).clip(0))
