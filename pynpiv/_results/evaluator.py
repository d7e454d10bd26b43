"""The one object that gives a fit's answers their errors, and a set of them their band."""

from functools import cached_property
from typing import Protocol

import numpy as np

from pynpiv._bases.curves import Curve, LinearCurve
from pynpiv._frames.chunks import chunks
from pynpiv._inference.bands import Band
from pynpiv._inference.bias_aware import Reference
from pynpiv._inference.blend import Average, AverageRule, Means
from pynpiv._inference.estimands import Estimand
from pynpiv._inference.estimate import Estimate, wald
from pynpiv._inference.joint_errors import JointErrors
from pynpiv._inference.means import Mean
from pynpiv._results.band_kinds import BandKind
from pynpiv._sample import Sample
from pynpiv._storage.deferred import Deferred
from pynpiv._storage.records import record
from pynpiv._typing import Array

COLUMNS = ["estimate", "se", "lower", "upper"]


class Functionals(Protocol):
    """Some functions of the curve at fixed points, such as contrasts, which share a band."""

    def values(self, curve: Curve) -> Array:
        """The value of each member."""

    def gradients(self, curve: LinearCurve, members: Array) -> Array:
        """A row for each of some members: its gradient in the curve's coefficients."""


@record("Evaluator", eq=False)
class Evaluator:
    """Estimates come from a curve's values, and errors from gradients in a basis.

    So the curve need not be linear in its coefficients. It is enough that the basis holds its
    derivatives in them, as the basis that a network borrows does.
    """

    #: The reported curve.
    curve: Curve
    #: The curve without any constraint, with its covariance unless it is a network or has none.
    free: Curve
    alpha: float
    #: The degrees of freedom of the t distribution that intervals take.
    dof: float
    #: The kinds of band for the curve itself, and for a family of functions of it.
    band_kind: BandKind
    family_kind: BandKind
    #: The method's band for the free curve.
    method_band: Band | None
    #: None if the caller gave the sieve, or if the method has no errors.
    reference: Reference | None
    rule: AverageRule
    #: None on Dask, and if the method has no errors.
    joint_errors: Deferred[JointErrors | None]

    # The curve

    @cached_property
    def bias_aware_band(self) -> Band | None:
        """The reference's band around the free curve."""
        return self.reference.around(self.free) if self.reference else None

    @property
    def band(self) -> Band | None:
        """The reported band."""
        return self._band(self.band_kind)

    @property
    def with_errors(self) -> LinearCurve | None:
        """The free curve, with the covariance that gives its reported errors."""
        return self._with_errors(self.band_kind)

    # Averages over the rows

    def average(self, sample: Sample, estimand: Estimand, means: Means | None = None) -> Average:
        """While the fit is being made, its scores give the `means`. Later they are worked out."""
        means = means or self._means(sample, estimand)
        crowded = 0.0
        if means.reference is not None:
            shares = (self.rule.crowded_share(sample, j) for j in estimand.columns)
            crowded = max(shares, default=0.0)
        return self.rule.blend(means, crowded, estimand.unevenness, self.alpha)

    def _means(self, sample: Sample, estimand: Estimand) -> Means:
        if (errors := self.joint_errors.get()) is not None:
            return errors.means(sample, estimand, (self.free, self.curve), self.reference)
        estimate = float(estimand.effects(self.curve, sample.rows).mean())
        return Means(Mean(estimate, estimate), estimate)

    # Functions of the curve at fixed points

    @property
    def has_family_errors(self) -> bool:
        return self._with_errors(self.family_kind) is not None

    def estimate(self, family: Functionals) -> Estimate:
        """The interval of a family's only member."""
        se = self._standard_errors(family, 1, self.family_kind)
        centre = family.values(self.free).item()
        return wald(family.values(self.curve).item(), se.item(), self.alpha, self.dof, centre)

    def uniform_band(self, family: Functionals) -> Array:
        """The `COLUMNS`, one to a row. A constrained fit has the band of the free one."""
        estimates = family.values(self.curve)
        columns = np.full((len(COLUMNS), len(estimates)), np.nan)
        columns[0] = estimates
        band = self._band(self.family_kind)
        if len(estimates) and band and self.has_family_errors:
            centre = estimates if self.free is self.curve else family.values(self.free)
            se = self._standard_errors(family, len(estimates), self.family_kind)
            margin = band.over(np.arange(len(estimates)), family.gradients, self.alpha) * se
            columns[1:] = se, centre - margin, centre + margin
        return columns

    def _standard_errors(self, family: Functionals, size: int, kind: BandKind) -> Array:
        curve = self._with_errors(kind)
        assert curve is not None
        members = np.arange(size)
        blocks = (family.gradients(curve, members[at]) for at in chunks(size, curve.basis.size))
        variances = [np.einsum("ij,ij->i", F @ curve.covariance, F) for F in blocks]
        return np.sqrt(np.concatenate(variances).clip(0))

    def _band(self, kind: BandKind) -> Band | None:
        return self.bias_aware_band if kind.from_reference else self.method_band

    def _with_errors(self, kind: BandKind) -> LinearCurve | None:
        if kind.from_reference:
            return self.bias_aware_band.processes[0].curve if self.bias_aware_band else None
        return self.free if isinstance(self.free, LinearCurve) else None
