"""The smoothing spline's curve and its scores."""

from dataclasses import replace

import numpy as np

from pynpiv import _options
from pynpiv._bases import kernels
from pynpiv._bases.coordinates import Coordinates, typical_instruments
from pynpiv._instruments.choice import MAX_BIAS
from pynpiv._instruments.identification import require_instrument_values
from pynpiv._methods.smoothing_spline import solvers
from pynpiv._methods.smoothing_spline.monotone import tilts
from pynpiv._methods.smoothing_spline.problem import KERNELS, SmoothingProblem
from pynpiv._methods.smoothing_spline.tuning import SmoothingTuning, chosen_penalty, penalty_path
from pynpiv._pipeline.method import Estimated, Method
from pynpiv._pipeline.options import Options
from pynpiv._results.band_kinds import PENALISED
from pynpiv._results.curves.fit import Controls, Report
from pynpiv._sample import Sample, at_hand
from pynpiv._typing import Derivative

#: Up to this many rows, `solver="auto"` is exact.
AUTO_EXACT_ROWS = 500
#: An index says little at close range, and a wider kernel has less weight on its diagonal.
INDEX_BANDWIDTH = 4.0


class SmoothingSpline(Method):
    highest_order = 2
    max_bias = MAX_BIAS  # the index costs it no precision

    def __init__(self, penalty: float | None, kernel: str, solver: str, band: str) -> None:
        self.band_kind = PENALISED[_options.one_of("band", band, list(PENALISED))]
        self.penalty = None if penalty is None else _options.positive("penalty", penalty)
        self.kernel = _options.one_of("kernel", kernel, list(KERNELS))
        self.solver = _options.one_of("solver", solver, ["auto", "exact", "low-rank"])

    def needs_rows(self, options: Options) -> str | None:
        exact = 'solver="exact"' if self.solver == "exact" else None
        return "monotone" if options.monotone else exact

    def check(self, sample: Sample) -> None:
        sample.require_one_regressor("smoothing_spline_iv")
        require_instrument_values(sample, 3)
        super().check(sample)

    def surplus(self, sample: Sample) -> float:
        """Omega's diagonal pulls toward OLS, as that of a projection on so many functions would."""
        spectrum = kernels.spectrum(KERNELS[self.kernel][0], typical_instruments(sample))
        return float(spectrum.sum() / spectrum.max()) - 1

    def fit(self, sample: Sample, derivative: Derivative | None, options: Options) -> Estimated:
        x_scale = float(Coordinates.of(sample, "X").scale[0])
        on_W = Coordinates.of(sample, "W").whitened()
        if sample.indexed:
            on_W = replace(on_W, scale=on_W.scale * INDEX_BANDWIDTH)
        problem = SmoothingProblem(sample, on_W, x_scale, self.kernel)
        # Separate streams, so that giving the chosen penalty reproduces the bands too.
        splitting, drawing = _options.generator(options.seed).spawn(2)
        path = None
        penalty = self.penalty
        if penalty is None:
            path = penalty_path(problem, splitting)
            penalty = chosen_penalty(path)
        exact = self.solver == "exact" or (self.solver == "auto" and sample.nobs <= AUTO_EXACT_ROWS)
        smoother = (solvers.exact if exact else solvers.low_rank)(problem, penalty)
        curve, gamma, scores = smoother.fitted()

        constrained = None
        reweighting = 0.0
        if options.monotone and ((q := tilts(smoother, options.monotone)) != 1).any():
            constrained = smoother.apply(at_hand(q * (sample.rows.y - sample.y_mean)))
            constrained[: smoother.basis.size] += sample.y_mean
            reweighting = float(1 - np.mean(sample.rows.weights * np.sqrt(q)))
        solver = "exact" if exact else "low-rank"
        tuning = SmoothingTuning(penalty, self.kernel, solver, reweighting, path)
        report = _report(tuning, options.monotone)
        controls = Controls(gamma)
        return Estimated(
            curve,
            controls,
            curve.basis,
            scores,
            tuning,
            report,
            drawing,
            constrained,
            band_kind=self.band_kind,
        )


def _report(tuning: SmoothingTuning, monotone: int) -> Report:
    how = "given" if tuning._path is None else "by repeated cross-validation"
    details = [
        ("Curve", f"natural cubic spline, {tuning.solver} solver"),
        ("Kernel", tuning.kernel),
        ("Penalty", f"{tuning.penalty:.3g} ({how})"),
    ]
    if monotone:
        effect = f"reweighting {tuning.reweighting:.2g}" if tuning.reweighting else "not binding"
        details.append(("Constraint", f"{'in' if monotone > 0 else 'de'}creasing, {effect}"))
    return Report("Smoothing-spline IV", tuple(details))
