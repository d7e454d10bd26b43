"""Several linear functions of the curve, with a band that is uniform over them."""

from typing import NamedTuple

import numpy as np

from pynpiv._bases.curves import LinearCurve
from pynpiv._frames.chunks import chunks
from pynpiv._inference.bands import Band, Loadings
from pynpiv._results.band_kinds import BIAS_AWARE, BandKind
from pynpiv._results.fit import Fit
from pynpiv._typing import Array

COLUMNS = ["estimate", "se", "lower", "upper"]


class Banded(NamedTuple):
    """The band of such functions. It allows for bias where the fit has a reference to lend."""

    band: Band | None
    kind: BandKind
    #: The curve whose errors the band is a multiple of.
    scale: LinearCurve | None

    @classmethod
    def of(cls, fit: Fit) -> "Banded":
        kind = fit.request.band_kind
        if (kind.lends_reference or kind.lends_only_margins) and (band := fit.bias_aware_band):
            return cls(band, kind if kind.from_reference else BIAS_AWARE, band.processes[0].curve)
        return cls(fit.band, kind, fit.for_functionals)


def family(fit: Fit, items: Array, loadings: Loadings, estimate: Array, centre: Array) -> Array:
    """The `COLUMNS`, one to a row, of the functions that `loadings` makes of some items.

    `centre` has their values for the curve without any constraint.
    """
    band, _, scale = Banded.of(fit)
    curve = fit.for_functionals
    columns = np.full((4, len(items)), np.nan)
    columns[0] = estimate
    if len(items) and curve and scale and band:
        columns[1] = _errors(curve, items, loadings)
        errors = columns[1] if scale is curve else _errors(scale, items, loadings)
        margin = band.over(items, loadings, fit.alpha) * errors
        columns[2:] = centre - margin, centre + margin
    return columns


def _errors(curve: LinearCurve, items: Array, loadings: Loadings) -> Array:
    blocks = (loadings(curve.basis, items[at]) for at in chunks(len(items), curve.basis.size))
    variances = [np.einsum("ij,ij->i", psi @ curve.covariance, psi) for psi in blocks]
    return np.sqrt(np.concatenate(variances).clip(0))
