"""h = (a I + A* A)^-1 A* A y, where A smooths on the instrument and A* on the regressor."""

import numpy as np

from pynpiv import _options
from pynpiv import _references as works
from pynpiv._bases.curves import Expansion
from pynpiv._errors import DataError
from pynpiv._instruments.identification import require_instrument_values
from pynpiv._methods.tikhonov.smoothers import KernelWeights
from pynpiv._methods.tikhonov.tuning import PENALTIES, TikhonovTuning, chosen_penalty
from pynpiv._pipeline.method import Comparator, Estimated
from pynpiv._pipeline.options import Options
from pynpiv._results.curves.fit import Controls, Report
from pynpiv._sample import Sample
from pynpiv._typing import Array, Derivative

#: The kernels are n by n.
MAX_ROWS = 5000
NOTE = (
    "There are no standard errors or bands: most of this estimator's error is bias, so they would "
    'not cover. For inference use npiv(band="bias-aware").'
)


class Tikhonov(Comparator):
    name = "tikhonov_iv"

    def __init__(self, penalty: float | None) -> None:
        self.penalty = None if penalty is None else _options.positive("penalty", penalty)

    def check(self, sample: Sample) -> None:
        sample.require_one_regressor(self.name)
        require_instrument_values(sample, 3)
        super().check(sample)
        if sample.nobs > MAX_ROWS:
            raise DataError(
                f"tikhonov_iv() needs n-by-n kernels, and is limited to {MAX_ROWS:,} rows. Use "
                f"smoothing_spline_iv() for these {sample.nobs:,}."
            )

    def fit(self, sample: Sample, derivative: Derivative | None, options: Options) -> Estimated:
        self.require_one_instrument(sample)
        rows = sample.rows
        w = sample.rows.weights
        C = rows.controls
        y = rows.y - sample.y_mean
        on_x = KernelWeights.of(rows.X[:, 0], w)
        on_w = KernelWeights.of(rows.W[:, 0], w)
        # With A = L R and A* L = P, the inverse is only as large as the rank.
        (L, R), (left, right) = on_w.factors(), on_x.factors()
        P = left @ (right @ L)
        RP = R @ P

        def inverse(a: float, outcome: Array) -> Array:
            return np.linalg.solve(RP + a * np.eye(len(RP)), R @ outcome)

        def controls(a: float) -> Array:
            """Their coefficients, which leave the residual uncorrelated with them."""
            both = np.column_stack([C, y])
            moments = (C.T * w) @ (both - P @ inverse(a, both))
            return np.linalg.solve(moments[:, :-1], moments[:, -1])

        def criterion(a: float) -> float:
            residual = y - C @ controls(a)
            for _ in range(2):  # the fit, and the fit to its residuals
                residual = residual - P @ inverse(a, residual)
            return float(w @ (L @ (R @ residual)) ** 2 / a)

        a = self.penalty
        how = "given"
        if a is None:
            a, how = chosen_penalty(np.array([criterion(a) for a in PENALTIES]))
        gamma = controls(a)
        curve = Expansion(on_x, sample.y_mean + L @ inverse(a, y - C @ gamma))
        details = (
            ("Bandwidths", f"{on_x.bandwidth:.3g} for x, {on_w.bandwidth:.3g} for w (Silverman)"),
            ("Penalty", f"{a:.3g} ({how})"),
        )
        tuning = TikhonovTuning(a, on_x.bandwidth, on_w.bandwidth)
        source = "given" if self.penalty else f"chosen after {works.FEVE_FLORENS}"
        steps = (
            f"The estimator is the Tikhonov-regularised one of {works.DAROLLES_AND_OTHERS}, with "
            f"Gaussian kernels and Silverman's bandwidths.",
            f"Its penalty of {a:.3g} was {source}.",
            "Its details, and the penalty that it takes where that criterion has no minimum, are "
            "this package's own reconstruction.",
        )
        report = Report("Tikhonov IV", details, asides=(NOTE,), steps=steps)
        return Estimated(curve, Controls(gamma), on_x, None, tuning, report)
