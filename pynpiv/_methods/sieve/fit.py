"""Puts a sieve fit together: the level, its band and any constraint."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pynpiv import _options
from pynpiv._call import warn
from pynpiv._errors import DataError, NPIVError
from pynpiv._instruments.choice import MAX_BIAS
from pynpiv._instruments.identification import require_instrument_values
from pynpiv._methods.sieve.conventions import Conventions, conventions_for
from pynpiv._methods.sieve.identification import coefficients_needed, require_full_rank_instruments
from pynpiv._methods.sieve.report import report_of
from pynpiv._methods.sieve.robust import robust_selection
from pynpiv._methods.sieve.selection import Selection, choose_level, given_level
from pynpiv._methods.sieve.spec import Sieve, Spec
from pynpiv._methods.sieve.tuning import SieveTuning
from pynpiv._pipeline.method import Estimated, Method
from pynpiv._pipeline.options import Options
from pynpiv._results.band_kinds import BIAS_AWARE, CCK, FINER_FIT, FIXED_J
from pynpiv._results.curves.fit import Controls, Segments
from pynpiv._sample import Sample, regressor_points
from pynpiv._sieves.monotone import monotone_coefficients
from pynpiv._sieves.scores import scores_of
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

    def __post_init__(self) -> None:
        Spec.__post_init__(self)
        self.highest_order = max(self.J_x_degree, 1)
        self.grid_num = _options.integer("grid_num", self.grid_num, 2, _options.MAX_GRID)
        _options.flag("check_is_fullrank", self.check_is_fullrank)
        _options.settle(self, compat=[None, "R"])
        for name in ("J_x_segments", "K_w_segments"):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, _options.integer(name, value, 1, _options.MAX_COLUMNS))
        _options.settle(self, band=["cck", "robust", "bias-aware"])
        if self.band != "cck" and self.compat:
            raise NPIVError(f'band="{self.band}" has no counterpart in R. Leave out compat.')
        if self.band == "robust" and self.J_x_segments:
            raise NPIVError(
                'band="robust" chooses its own segments. Leave out J_x_segments, or use '
                'band="bias-aware".'
            )
        if self.K_w_segments and not self.J_x_segments:
            warn("K_w_segments has no effect without J_x_segments: the data choose both.")
        self.has_reference = self.band != "cck" or not self.J_x_segments

    def adapt(self, options: Options) -> None:
        if self.compat:
            options.follow_a_source()
        if self.K_w_segments:
            options.keep_basis()

    def needs_rows(self, options: Options) -> str | None:
        return self.compat and 'compat="R" draws row by row, so it'

    def check(self, sample: Sample) -> None:
        """Its own basis will tell whether the regressors are collinear."""
        require_instrument_values(sample, coefficients_needed(sample, self, self.J_x_segments or 1))

    def surplus(self, sample: Sample) -> float:
        J, K = Sieve(sample, self._for(sample), True).sizes(self.J_x_segments or 1)
        return K - J if J < sample.nobs else 0  # else no instruments could help

    def groups(self, sample: Sample) -> Sequence[Sequence[int]]:
        columns = range(len(sample.regressors))
        return [[j] for j in columns] if self.basis == "additive" else [columns]

    def _for(self, sample: Sample) -> Spec:
        """The spec to use. An index gets one more degree, and the segments that it can bear."""
        if not sample.indexed or self.K_w_segments:
            return self
        spec = copy.copy(self)
        spec.K_w_degree = min(self.K_w_degree, self.J_x_degree + 1)
        for spec.K_w_smooth in range(self.K_w_smooth, -1, -1):
            J, K = Sieve(sample, spec, True).sizes(self.J_x_segments or 1)
            if MAX_BIAS * math.sqrt(sample.concentration) >= K - J:
                break
        return spec

    def select(self, sample: Sample, options: Options) -> tuple[Sieve, Conventions, Selection]:
        if self.compat and sample.indexed:
            raise NPIVError('compat="R" keeps R\'s instruments. Leave out first_stage="index".')
        rules = conventions_for(self.compat, options.boot_num, options.seed)
        sieve = Sieve(sample, self._for(sample), rules.guard_empty_cells)
        if self.J_x_segments is None:
            selection = choose_level(sieve, self._grid(sample, rules), rules)
        else:
            segments = self.J_x_segments, self.K_w_segments
            selection = given_level(sieve, segments, rules, self.check_is_fullrank)
        if self.check_is_fullrank:
            require_full_rank_instruments(selection.solution)
        return sieve, rules, selection

    def fit(self, sample: Sample, derivative: Derivative | None, options: Options) -> Estimated:
        if options.monotone and derivative is None:
            raise NPIVError("monotone needs a continuous regressor, and these are all categories.")
        sieve, conventions, selection = self.select(sample, options)
        surplus = selection.solution.surplus
        band_kind = FIXED_J if self.J_x_segments else CCK
        robust = None
        if self.band == "robust":
            if robust := robust_selection(sieve, selection, conventions):
                selection = robust
                band_kind = FINER_FIT
            else:
                warn('There is no finer sieve to fit, so band="robust" gives the default band.')

        solution = selection.solution
        level = selection.solution.level
        constrained = None
        J = level.Psi.size
        K_w_degree = self.J_x_degree if level.B is None else sieve.spec.K_w_degree
        if options.monotone and derivative is not None:
            criterion = solution.A, solution.b, solution.coefficients
            c = monotone_coefficients(
                level.Psi, sample.regressors, *criterion, derivative.column, options.monotone
            )
            constrained = np.append(solution.spline_part(c), c[J:])
        segments = Segments(self.J_x_degree, level.X_segments, K_w_degree, level.W_segments)
        sizes = sieve.dimension(J), sieve.dimension(level.instruments.size)
        tuning = SieveTuning(*sizes, solution.strength, selection.choice, selection.table)
        return Estimated(
            curve=selection.curve,
            controls=Controls(solution.coefficients[J:], selection.covariance[J:, J:]),
            basis=level.Psi,
            scores=scores_of(solution),
            tuning=tuning,
            report=report_of(sieve, tuning, segments, conventions, bool(robust), options.monotone),
            rng=conventions.generator(),
            constrained=constrained,
            band=selection.band,
            dof=selection.dof,
            surplus=surplus,
            band_kind=BIAS_AWARE if self.band == "bias-aware" else band_kind,
            blends_averages=not (self.J_x_segments or self.compat or self.J_x_degree < 2),
        )

    def _grid(self, sample: Sample, conventions: Conventions) -> Array:
        if self.X_grid is None:
            return conventions.grid(sample, self.grid_num)
        grid = regressor_points(sample, self.X_grid, "X_grid").X
        if np.isnan(grid).any():
            raise DataError("X_grid has missing values. Leave those points out.")
        return grid
