"""Puts a sieve fit together: the level, its band, any constraint, and the account of them."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from pynpiv import _options
from pynpiv._call import warn
from pynpiv._errors import DataError, NPIVError
from pynpiv._instruments.strength import strength_facts
from pynpiv._methods.sieve.conventions import Conventions, conventions_for
from pynpiv._methods.sieve.identification import check_instruments
from pynpiv._methods.sieve.monotone import monotone_coefficients
from pynpiv._methods.sieve.robust import robust_process, robust_selection
from pynpiv._methods.sieve.scores import scores_of
from pynpiv._methods.sieve.selection import Selection, choose_level, given_level
from pynpiv._methods.sieve.spec import Sieve, Spec
from pynpiv._methods.sieve.tuning import SieveTuning
from pynpiv._pipeline.method import Estimated, Method
from pynpiv._pipeline.options import Options
from pynpiv._results.fit import Deferred, Report, Segments
from pynpiv._sample import Sample, continuous, regressor_points
from pynpiv._typing import Array, Derivative


@dataclass
class SieveTSLS(Method, Spec):
    X_grid: Any
    grid_num: int
    check_is_fullrank: bool
    compat: str | None
    J_x_segments: int | None = None
    K_w_segments: int | None = None
    band: str = "cck"
    streams: ClassVar[bool] = True

    def __post_init__(self) -> None:
        Spec.__post_init__(self)
        self.highest_order = max(self.J_x_degree, 1)
        self.grid_num = _options.integer("grid_num", self.grid_num, 2)
        _options.flag("check_is_fullrank", self.check_is_fullrank)
        _options.one_of("compat", self.compat, [None, "R"])
        for name in ("J_x_segments", "K_w_segments"):
            if getattr(self, name) is not None:
                setattr(self, name, _options.integer(name, getattr(self, name), 1))
        robust = _options.one_of("band", self.band, ["cck", "robust"]) == "robust"
        if robust and (self.J_x_segments or self.compat):
            raise NPIVError(
                'band="robust" chooses its own segments and has no counterpart in R. Leave out '
                "J_x_segments and compat."
            )
        if self.K_w_segments and not self.J_x_segments:
            warn("K_w_segments has no effect without J_x_segments: the data choose both.")

    def select(self, sample: Sample, options: Options) -> tuple[Sieve, Conventions, Selection]:
        conventions = conventions_for(self.compat, options.boot_num, options.seed)
        sieve = Sieve(sample, self, conventions.guard_empty_cells)
        if self.J_x_segments is None:
            selection = choose_level(sieve, self._grid(sample, conventions), conventions)
        else:
            segments = self.J_x_segments, self.K_w_segments
            selection = given_level(sieve, *segments, conventions, self.check_is_fullrank)
        check_instruments(sample, selection.solution, self.check_is_fullrank)
        return sieve, conventions, selection

    def fit(self, sample: Sample, derivative: Derivative | None, options: Options) -> Estimated:
        if options.monotone and derivative is None:
            raise NPIVError("monotone needs a continuous regressor, and these are all categories.")
        sieve, conventions, selection = self.select(sample, options)
        finer, robust = Deferred(partial(robust_process, sieve, selection, conventions)), None
        if self.band == "robust":
            if robust := robust_selection(sieve, selection, conventions):
                selection, finer = robust, Deferred.of(None)
            else:
                warn('There is no finer sieve to fit, so band="robust" gives the default band.')

        solution, level, constrained = selection.solution, selection.solution.level, None
        J, K_w_degree = level.Psi.size, self.J_x_degree if level.B is None else self.K_w_degree
        if options.monotone and derivative is not None:
            c = monotone_coefficients(solution, derivative.column, options.monotone)
            constrained = np.append(solution.spline_part(c), c[J:])
        segments = Segments(self.J_x_degree, level.X_segments, K_w_degree, level.W_segments)
        sizes = sieve.dimension(J), sieve.dimension(level.instruments.size)
        tuning = SieveTuning(*sizes, solution.strength, selection.choice, selection.table)
        return Estimated(
            curve=selection.curve,
            controls=solution.coefficients[J:],
            basis=level.Psi,
            scores=scores_of(solution),
            tuning=tuning,
            report=_report(sieve, tuning, segments, conventions, bool(robust), options.monotone),
            rng=conventions.generator(),
            constrained=constrained,
            segments=segments,
            covariance=selection.covariance,
            band=selection.band,
            rivals=selection.rivals,
            finer=finer,
        )

    def _grid(self, sample: Sample, conventions: Conventions) -> Array:
        if self.X_grid is None:
            return conventions.grid(sample, self.grid_num)
        grid = regressor_points(sample, self.X_grid, "X_grid").X
        if np.isnan(grid).any():
            raise DataError("X_grid has missing values. Leave those points out.")
        return grid


def _report(
    sieve: Sieve, tuning: SieveTuning, sizes: Segments, rules: Conventions, robust: bool, sign: int
) -> Report:
    def described(letter: str, size: int, degree: int | None, count: int | None) -> str:
        variables = sieve.sample.regressors if letter == "J" else sieve.sample.instruments
        splines = f"degree {degree}, {count} segment{'s' * (count != 1)}"
        return f"{letter} = {size} ({splines if continuous(variables) else 'indicators'})"

    details = [
        ("Basis", f"{sieve.spec.basis} B-splines, knots {sieve.spec.knots}"),
        ("Regressor basis", described("J", tuning.J, *sizes[:2])),
    ]
    if sieve.W is not None:
        details.append(("Instrument basis", described("K", tuning.K, *sizes[2:])))
    if tuning.choice is None:
        how, band = "given", "fixed J, valid if the fit is undersmoothed"
    else:
        count = len(tuning.choice.J_x_segments_set)
        tried = ", ".join(str(row.J) for row in tuning._candidates[:count])
        how, band = f"data-driven, among J = {tried}", "Chen, Christensen and Kankanala"
        if robust:
            how, band = f"finer than the data-driven J = {tuning.choice.J_tilde}", "robust"
    details.append(("Choice of J", how))
    details += strength_facts(None if sieve.W is None else tuning.strength)
    if sign:
        details.append(("Constraint", "increasing" if sign > 0 else "decreasing"))
    details += [("Band", band), ("Bootstrap", rules.label)]
    method = "Sieve regression" if sieve.W is None else "Sieve NPIV"
    return Report(method, tuple(details))
