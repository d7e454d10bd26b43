"""The smoothing spline's curve and its scores."""

import numpy as np

from pynpiv import _options
from pynpiv._bases.coordinates import Coordinates, instrument_coordinates, spread_rows
from pynpiv._bases.curves import Expansion
from pynpiv._call import warn
from pynpiv._errors import WeakInstrumentWarning
from pynpiv._instruments.strength import require_instrument_values
from pynpiv._methods.smoothing_spline import solvers
from pynpiv._methods.smoothing_spline.monotone import tilts
from pynpiv._methods.smoothing_spline.problem import KERNELS, Problem
from pynpiv._methods.smoothing_spline.tuning import SmoothingTuning, chosen_penalty, penalty_path
from pynpiv._pipeline.method import Estimated, Method
from pynpiv._pipeline.options import Options
from pynpiv._results.fit import Report
from pynpiv._sample import Sample
from pynpiv._typing import Derivative

#: Up to this many rows, `solver="auto"` is exact.
AUTO_EXACT_ROWS = 500


class SmoothingSpline(Method):
    highest_order = 2

    def __init__(self, penalty: float | None, kernel: str, solver: str) -> None:
        self.penalty = None if penalty is None else _options.positive("penalty", penalty)
        self.kernel = _options.one_of("kernel", kernel, list(KERNELS))
        self.solver = _options.one_of("solver", solver, ["auto", "exact", "low-rank"])

    def fit(self, sample: Sample, derivative: Derivative | None, options: Options) -> Estimated:
        sample.require_one_regressor("smoothing_spline_iv")
        require_instrument_values(sample, 3)
        rows = sample.rows
        x_scale = float(Coordinates.of(sample, "X").scale[0])
        y = rows.y - sample.y_mean
        Z = instrument_coordinates(sample, controls=False)
        problem = Problem(sample, y, Z, x_scale, self.kernel)
        if sample.endogenous:
            _warn_if_isolated(problem)
        # Separate streams, so that giving the chosen penalty reproduces the bands too.
        splitting, drawing = _options.generator(options.seed).spawn(2)
        path, penalty = None, self.penalty
        if penalty is None:
            path = penalty_path(problem, splitting)
            penalty = chosen_penalty(path)
        exact = self.solver == "exact" or (self.solver == "auto" and len(y) <= AUTO_EXACT_ROWS)
        smoother = (solvers.exact if exact else solvers.low_rank)(problem, penalty)

        basis, c = smoother.basis, smoother.apply(y)
        J, constrained, reweighting = basis.size, None, 0.0
        u = y - basis.matrix(rows.X).beside(rows.controls) @ c
        if options.monotone and ((q := tilts(smoother, options.monotone)) != 1).any():
            constrained = smoother.apply(q * y) + sample.y_mean * (np.arange(len(c)) < J)
            reweighting = float(1 - np.mean(rows.weights * np.sqrt(q)))
        solver = "exact" if exact else "low-rank"
        tuning = SmoothingTuning(penalty, self.kernel, solver, reweighting, path)
        curve, report = Expansion(basis, c[:J] + sample.y_mean), _report(tuning, options.monotone)
        return Estimated(
            curve, c[J:], basis, smoother.scores(u), tuning, report, drawing, constrained
        )


def _warn_if_isolated(problem: Problem) -> None:
    """In many dimensions each row is its own only neighbour, and Omega is the identity."""
    Z = spread_rows(problem.Z, 400)
    kernel = KERNELS[problem.kernel][0](Z, Z)
    neighbours = (kernel.sum() - len(Z)) / (len(Z) * (len(Z) - 1)) * len(problem.y)
    if len(Z) == min(400, len(problem.y)) and neighbours < 5:
        warn(
            f"With {Z.shape[1]} instruments and controls, rows have almost no neighbours under the "
            "kernel, so the fit is close to OLS. Use fewer of them, or npiv() with controls.",
            WeakInstrumentWarning,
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
    note = (
        "Standard errors and bands take the penalty as given and ignore smoothing bias, so they "
        'can cover less than stated. npiv(band="robust") allows for bias.'
    )
    return Report("Smoothing-spline IV", tuple(details), notes=(note,))
