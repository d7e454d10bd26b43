"""What a result keeps of the rows' scores, so that it can give an error to any further average.

The scores themselves are too large to store. But the error of an average has only three parts:
that of the method's coefficients, that of the reference's, and that of averaging the rows' effects
d_i over a sample. The last is close to a combination of the sample means of a basis, since d_i is a
function of the regressors. So the joint covariance of those three vectors serves every average.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pynpiv._bases.curves import Curve
from pynpiv._bases.local import Basis
from pynpiv._inference.bias_aware import Reference
from pynpiv._inference.blend import Means
from pynpiv._inference.covariance import covariance_of, uncorrected
from pynpiv._inference.estimands import Estimand
from pynpiv._inference.means import Mean, gradient
from pynpiv._inference.reference_fit import ReferenceFit
from pynpiv._inference.scores import Scores
from pynpiv._linalg import inverse_root
from pynpiv._sample import Rows, Sample
from pynpiv._storage.records import record, stored
from pynpiv._typing import Array


@stored("CoefficientErrors")
class CoefficientErrors(NamedTuple):
    """The errors of one fit, as coefficients on a basis."""

    basis: Basis
    #: With the small-sample correction.
    covariance: Array
    #: The uncorrected joint covariance of the coefficients and the sample means.
    with_means: Array


@record("JointErrors", eq=False)
class JointErrors:
    method: CoefficientErrors
    reference: CoefficientErrors | None
    #: The covariance of the method's coefficients, the reference's and the sample means, if the
    #: subsample's rows were independent. It gives the correlation of the two fits' averages,
    #: and is None if there is only one fit, or if the two share their errors.
    by_row: Array | None
    dof: float

    @classmethod
    def of(
        cls,
        sample: Sample,
        basis: Basis,
        scores: Scores,
        reference: ReferenceFit | None,
        dof: float,
    ) -> "JointErrors":
        """`scores` are the method's, and their leading coefficients are those of `basis`."""
        shares_scores = reference is not None and reference.scores is scores
        scores = scores.along(np.eye(basis.size))
        if reference is None or shares_scores:
            errors = _errors_of(sample, basis, scores, basis)
            return cls(errors, errors if shares_scores else None, None, dof)
        fine = reference.curve.basis
        if basis.size > fine.size:  # a kernel or a smoothing spline, with far more than it uses
            rows = sample.subsample
            scores = scores.along(_projection(fine, rows, rows.weighted(_values(basis, rows))))
            basis = fine
        fine_scores = reference.scores.along(np.eye(fine.size))
        by_row = np.hstack(
            [
                scores.at(sample.subsample),
                fine_scores.at(reference.sample.subsample),
                _sample_means(fine, _unit(sample), sample.subsample),
            ]
        )
        of_method = _errors_of(sample, basis, scores, fine)
        of_reference = _errors_of(reference.sample, fine, fine_scores, fine)
        return cls(of_method, of_reference, by_row.T @ by_row, dof)

    def means(
        self,
        sample: Sample,
        estimand: Estimand,
        curves: Sequence[Curve],
        reference: Reference | None,
    ) -> Means:
        """`curves` are the method's curve without any constraint, and the reported one."""
        free, reported = curves
        fine = (self.reference or self.method).basis
        method, F, on_means = self._mean(sample, estimand, free, self.method, fine)
        plotted = float(estimand.effects(reported, sample.rows).mean())
        if self.reference is None or reference is None:
            return Means(method, plotted)
        with_bias = reference.with_bias.curve
        other, G, other_on_means = self._mean(sample, estimand, with_bias, self.reference, fine)
        bias = math.sqrt(max(G @ (with_bias.covariance - self.reference.covariance) @ G, 0.0))
        if self.by_row is None:
            return Means(method, plotted, method._replace(estimate=other.estimate), bias, 1.0)
        directions = np.block([[F, 0 * G, on_means], [0 * F, G, other_on_means]])
        correlation = correlation_in(directions @ self.by_row @ directions.T)
        return Means(method, plotted, other, bias, correlation)

    def _mean(
        self,
        sample: Sample,
        estimand: Estimand,
        curve: Curve,
        errors: CoefficientErrors,
        fine: Basis,
    ) -> tuple[Mean, Array, Array]:
        """The average, and its gradients in the coefficients and in the sample means of `fine`.

        Its variance is s_c^2 + s_d^2 + 2 rho s_c s_d. Here s_c is the error that comes from the
        coefficients, s_d that from averaging d_i, and rho their correlation.
        """
        rows = sample.rows
        effects = estimand.effects(curve, rows)
        estimate = float(effects.mean())
        deviations = effects - estimand.population(rows) * estimate
        F = gradient(sample, estimand, errors.basis)
        on_means = _projection(fine, sample.subsample, sample.subsampled(deviations))
        on_means /= sample.y_scale
        directions = np.block([[F, 0 * on_means], [0 * F, on_means]])
        parts = directions @ errors.with_means @ directions.T
        rho = correlation_in(parts)
        of_averaging = Scores.given(rows, deviations[:, None] / sample.nobs)
        s_d = math.sqrt(max(uncorrected(sample, of_averaging).item(), 0.0))

        def total(variance_of_coefficients: float) -> float:
            s_c = math.sqrt(max(variance_of_coefficients, 0.0))
            return math.sqrt(max(s_c**2 + s_d**2 + 2 * rho * s_c * s_d, 0.0))

        se = total(F @ errors.covariance @ F)
        return Mean(estimate, estimate, se, total(parts[0, 0]), self.dof), F, on_means


def _errors_of(sample: Sample, basis: Basis, scores: Scores, fine: Basis) -> CoefficientErrors:
    of_means = Scores.of_columns(partial(_sample_means, fine, _unit(sample)), fine.size)
    with_means = uncorrected(sample, scores, of_means)
    with_means = (with_means + with_means.T) / 2
    J = basis.size
    covariance = covariance_of(sample, scores, plain=with_means[:J, :J])
    return CoefficientErrors(basis, covariance, with_means)


def _unit(sample: Sample) -> float:
    return sample.y_scale / sample.nobs


def _sample_means(basis: Basis, unit: float, rows: Rows) -> Array:
    """Each row's part of the basis's sample means, in the outcome's units like the coefficients."""
    return unit * rows.weighted(_values(basis, rows))


def _values(basis: Basis, rows: Rows) -> Array:
    return basis.matrix(rows.X).toarray()


def _projection(basis: Basis, rows: Rows, weighted_targets: Array) -> Array:
    """The coefficients of the weighted least-squares fit of some targets on the basis."""
    psi = _values(basis, rows)
    root = inverse_root(psi.T @ rows.weighted(psi))
    return root @ (root.T @ (psi.T @ weighted_targets))


def correlation_in(V: Array) -> float:
    return float(V[0, 1] / math.sqrt(V[0, 0] * V[1, 1])) if V[0, 0] > 0 and V[1, 1] > 0 else 0.0
