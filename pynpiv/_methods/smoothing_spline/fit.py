"""The smoothing spline's curve and its scores."""

from dataclasses import replace

import numpy as np

from pynpiv import _options
from pynpiv._bases import kernels
from pynpiv._bases.coordinates import Coordinates, control_coordinates, typical_instruments
from pynpiv._call import warn
from pynpiv._errors import WeakInstrumentWarning
from pynpiv._instruments.choice import MAX_BIAS
from pynpiv._instruments.identification import require_instrument_values
from pynpiv._methods.smoothing_spline import solvers
from pynpiv._methods.smoothing_spline.monotone import tilts
from pynpiv._methods.smoothing_spline.problem import KERNELS, SmoothingProblem
from pynpiv._methods.smoothing_spline.report import report_of
from pynpiv._methods.smoothing_spline.tuning import (
    SmoothingTuning,
    chosen_penalty,
    path_of_one_split,
    penalty_path,
)
from pynpiv._pipeline.method import Estimated, Method
from pynpiv._pipeline.options import Options
from pynpiv._results.band_kinds import kind_named
from pynpiv._results.curves.fit import Controls
from pynpiv._sample import Sample, at_hand
from pynpiv._typing import Derivative

#: Up to this many rows, `solver="auto"` is exact.
AUTO_EXACT_ROWS = 500
#: An index says little at close range, and a wider kernel has less weight on its diagonal.
INDEX_BANDWIDTH = 4.0


class SmoothingSpline(Method):
    highest_order = 2
    max_bias = MAX_BIAS  # the index costs it no precision

    def __init__(
        self, penalty: float | None, kernel: str, solver: str, band: str, compat: str | None
    ) -> None:
        self.is_published = _options.asks_for_the_paper(compat)
        self.band_kind = kind_named(band, self.is_published)
        self.has_reference = self.band_kind.from_reference or not self.is_published
        self.penalty = None if penalty is None else _options.positive("penalty", penalty)
        self.kernel = _options.one_of("kernel", kernel, list(KERNELS))
        self.solver = _options.one_of("solver", solver, ["auto", "exact", "low-rank"])

    def adapt(self, options: Options) -> None:
        if self.is_published:
            options.follow_a_source()

    def needs_rows(self, options: Options) -> str | None:
        exact = 'solver="exact"' if self.solver == "exact" else None
        return "monotone" if options.monotone else exact

    def check(self, sample: Sample) -> None:
        sample.require_one_regressor("smoothing_spline_iv")
        require_instrument_values(sample, 3)
        super().check(sample)
        if self.is_published and (count := len(sample.control_names)) > 1:
            warn(
                f"The published smoothing spline has the {count:,} controls inside its kernel. Few "
                "rows are near each other in so many variables, so the fit leans toward OLS, and "
                "with several it is nearly OLS. Leave out compat to have them partialled out.",
                WeakInstrumentWarning,
            )

    def surplus(self, sample: Sample) -> float:
        """Omega's diagonal pulls toward OLS, as that of a projection on so many functions would."""
        spectrum = kernels.spectrum(KERNELS[self.kernel][0], typical_instruments(sample))
        return float(spectrum.sum() / spectrum.max()) - 1

    def fit(self, sample: Sample, derivative: Derivative | None, options: Options) -> Estimated:
        x_scale = float(Coordinates.of(sample, "X").scale[0])
        on_W = Coordinates.of(sample, "W").whitened()
        if sample.indexed:
            on_W = replace(on_W, scale=on_W.scale * INDEX_BANDWIDTH)
        are_inside = self.is_published and bool(sample.control_names)
        on_controls = control_coordinates(sample) if are_inside else None
        problem = SmoothingProblem(sample, on_W, x_scale, self.kernel, on_controls)
        # Separate streams, so that giving the chosen penalty reproduces the bands too.
        splitting, drawing = _options.generator(options.seed).spawn(2)
        path = None
        penalty = self.penalty
        if penalty is None:
            path = (path_of_one_split if self.is_published else penalty_path)(problem, splitting)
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
        report = report_of(problem, tuning, options.monotone, self.is_published)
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
            blends_averages=not self.is_published,
        )
