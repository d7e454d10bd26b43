"""Exactly identified IV on Legendre polynomials, truncated where the noise outweighs the signal."""

from dataclasses import replace

import numpy as np

from pynpiv import _options
from pynpiv._bases.curves import Expansion, in_units
from pynpiv._errors import IdentificationError, NPIVError
from pynpiv._instruments.identification import require_instrument_values
from pynpiv._methods.series.legendre import Legendre, polynomials, ranks
from pynpiv._methods.series.tuning import MAX_TERMS, SeriesTuning, fitted_terms, kept_terms
from pynpiv._pipeline.method import Comparator, Estimated
from pynpiv._pipeline.options import Options
from pynpiv._references import HOROWITZ
from pynpiv._results.curves.fit import Controls, Report
from pynpiv._sample import Sample
from pynpiv._typing import Array, Derivative

NOTE = (
    "There are no standard errors or bands: the series drops terms that it cannot tell from zero, "
    'so they would not cover. For inference use npiv(band="bias-aware").'
)


class Series(Comparator):
    name = "series_iv"

    def __init__(self, terms: int | None) -> None:
        self.terms = None if terms is None else _options.integer("terms", terms, 2, 100)
        if self.terms and self.terms > MAX_TERMS:
            raise NPIVError(f"terms is {terms}, and the limit is {MAX_TERMS}.")

    def check(self, sample: Sample) -> None:
        sample.require_one_regressor(self.name)
        require_instrument_values(sample, self.terms or 3)
        super().check(sample)

    def fit(self, sample: Sample, derivative: Derivative | None, options: Options) -> Estimated:
        self.require_one_instrument(sample)
        rows = sample.rows
        n = sample.nobs
        C = rows.controls
        w = rows.weights / n
        distinct = [item.distinct or n for item in (*sample.regressors, *sample.instruments)]
        size = self.terms or min(int(n ** (1 / 3.5)) + 1, MAX_TERMS, *distinct)
        basis = Legendre.of(rows.X[:, 0], w, size)

        def net(matrix: Array) -> Array:
            return matrix - C @ ((C.T * w) @ matrix)

        Psi = basis.matrix(rows.X).toarray()
        B = net(polynomials(ranks(rows.W[:, 0], w), size))
        A = (B.T * w) @ Psi
        y = rows.y - sample.y_mean
        J = self.terms or fitted_terms(A, n)
        if np.linalg.cond(A[:J, :J]) > 1e10:
            raise IdentificationError(f"The data do not determine {J} terms. Give fewer in terms=.")
        Z = np.linalg.solve(A[:J, :J], B[:, :J].T * w)
        c = Z @ y
        k = self.terms or kept_terms(c, Z**2 @ net(y - Psi[:, :J] @ c) ** 2, n)
        basis = replace(basis, size=k)
        gamma = (C.T * w) @ (y - Psi[:, :k] @ c[:k])
        how = "given" if self.terms else f"of {J} fitted, by Horowitz's rule"
        steps = (
            f"The estimator is the series of {HOROWITZ}, in {k} Legendre polynomials, a number "
            f"that was {'given' if self.terms else 'chosen by his rule'}.",
            "Its details, such as the smoothed distribution function of the regressor, are this "
            "package's own reconstruction.",
        )
        report = Report(
            "Series IV", (("Legendre terms", f"{k} ({how})"),), asides=(NOTE,), steps=steps
        )
        curve = Expansion(basis, in_units(c[:k], sample.y_mean, 1.0))
        return Estimated(curve, Controls(gamma), basis, None, SeriesTuning(J, k), report)
