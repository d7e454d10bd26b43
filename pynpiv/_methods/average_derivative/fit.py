"""An estimator's average derivative and its influence, with the curve and scores behind it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pynpiv import _options
from pynpiv._bases.pairwise import Pairwise
from pynpiv._call import warn
from pynpiv._errors import ConvergenceWarning, DataError, NPIVError
from pynpiv._inference.means import Mean, with_error
from pynpiv._inference.scores import Scores, stored_rows
from pynpiv._methods.average_derivative import bootstrap, design, estimators
from pynpiv._methods.average_derivative.estimators import EFFICIENT, ESTIMATORS, SCORE_BASED
from pynpiv._methods.average_derivative.learners import Fitted, NeuralFit, SplineFit, untrained
from pynpiv._methods.average_derivative.report import MIRRORED, report_of
from pynpiv._methods.average_derivative.streamed import streamed_fit
from pynpiv._methods.average_derivative.tuning import (
    AverageTuning,
    NeuralSieve,
    SplineSieve,
    as_published,
    groups_of,
    sieve_named,
)
from pynpiv._methods.average_derivative.variance import ConditionalVariance
from pynpiv._pipeline.method import Estimated, Method
from pynpiv._pipeline.options import Options
from pynpiv._results.band_kinds import kind_named
from pynpiv._results.curves.fit import Controls, Segments
from pynpiv._sample import Sample, at_hand, continuous
from pynpiv._tuning.folds import folds, units
from pynpiv._typing import Array, Derivative

#: Refits in the bootstrap of the estimate, unless `boot_num` says otherwise.
SPLINE_REFITS, NEURAL_REFITS = 999, 199
#: In simulation, cross-fitting with fewer rows to an instrument column than this is very noisy.
ROWS_PER_COLUMN = 5


@dataclass
class AverageDerivative(Method):
    estimator: str
    sieve: SplineSieve | NeuralSieve
    instrument_sieve: SplineSieve | None
    neighbours: int | None
    weight_function: Callable[[pd.DataFrame], Any] | None
    variance: str
    cross_fit: int | None
    inference: str
    n_jobs: int
    band: str
    compat: str | None
    highest_order = 1

    def __post_init__(self) -> None:
        self.is_published = _options.asks_for_the_paper(self.compat)
        self.band_kind = kind_named(self.band, self.is_published)
        self.has_reference = self.band_kind.from_reference or not self.is_published
        _options.settle(self, estimator=ESTIMATORS)
        _options.settle(self, inference=["influence", "bootstrap"])
        _options.settle(self, variance=["neighbours", "projection"])
        self.sieve = sieve_named(self.sieve)
        if self.is_published:
            self.sieve = as_published(self.sieve)
        if isinstance(self.sieve, NeuralSieve):
            _options.require_torch("A neural sieve")
        if not isinstance(self.instrument_sieve, SplineSieve | None):
            raise NPIVError(
                f"instrument_sieve must be a SplineSieve, not {self.instrument_sieve!r}."
            )
        self._weight: Array | None = None
        if self.neighbours is not None:
            self.neighbours = _options.integer("neighbours", self.neighbours, 1)
            if self.variance != "neighbours" or self.estimator not in EFFICIENT:
                raise NPIVError(
                    'neighbours is for "op-osmd" and "es" with variance="neighbours". Leave it out.'
                )
        if isinstance(self.cross_fit, bool):
            self.cross_fit = 2 if self.cross_fit else None
        if self.cross_fit is not None:
            self.cross_fit = _options.integer("cross_fit", self.cross_fit, 2)
            if self.estimator not in SCORE_BASED:
                raise NPIVError(
                    f'cross_fit is for the score estimators "is" and "es", not {self.estimator!r}.'
                )
        if not isinstance(jobs := self.n_jobs, Integral) or jobs == 0:
            raise NPIVError(f"n_jobs must be a number of processes, or -1 for all; got {jobs!r}.")

    @property
    def spline(self) -> SplineSieve:
        """The Riesz terms are always on a spline basis, with the structure that the network has."""
        sieve = self.sieve
        return sieve if isinstance(sieve, SplineSieve) else SplineSieve(shrinkage=sieve.shrinkage)

    @property
    def _variance(self) -> ConditionalVariance:
        return ConditionalVariance(self.variance, self.neighbours, self.is_published)

    def _sieves(self, sample: Sample) -> design.Sieves:
        instruments = self.instrument_sieve
        if instruments is None and self.is_published and not sample.indexed:
            spline = self.spline  # in the paper, exogenous regressors get the extra degree too
            degree = min(spline.degree + 1, _options.MAX_DEGREE)
            instruments = SplineSieve(degree, spline.knots, interactions=spline.interactions)
        return design.Sieves(self.spline, self.groups(sample), instruments)

    def adapt(self, options: Options) -> None:
        if self.is_published:
            options.follow_a_source()
        if self.instrument_sieve is not None:
            options.keep_basis()

    def needs_rows(self, options: Options) -> str | None:
        causes = {
            'Any estimator but "p-ismd"': self.estimator != "p-ismd",
            "A neural sieve": self.sieve is not self.spline,
            "weight_function": self.weight_function is not None,
            'inference="bootstrap"': self.inference == "bootstrap",
        }
        return next((cause for cause, holds in causes.items() if holds), None)

    def check(self, sample: Sample) -> None:
        if not continuous(sample.regressors):
            raise NPIVError(
                "All the regressors are categories, so h has no derivative to average."
                + sample.to_treatment_effect
            )
        if self.cross_fit and sample.effect_names:
            raise NPIVError(
                "cross_fit cannot absorb, since the other folds do not hold a row's own effects. "
                "Leave it out."
            )
        if self.inference == "bootstrap" and not sample.errors.has_independent_units:
            raise NPIVError(
                'inference="bootstrap" reweights independent units, which hac, spatial and two-way '
                'clusters do not have. Use inference="influence".'
            )
        if self.neighbours is not None and self.neighbours >= sample.nobs:
            raise NPIVError(f"neighbours must be fewer than the {sample.nobs:,} rows.")
        design.require_values(sample, self.spline, self.groups(sample))
        super().check(sample)

    def surplus(self, sample: Sample) -> float:
        if (width := sample.instrument_columns) > design.MOST_FACTORS:
            return width
        basis, instruments = design.bases(sample, self._sieves(sample))
        # A network bends more than the spline that stands in for it here.
        extra = len(sample.endogenous) * isinstance(self.sieve, NeuralSieve)
        return instruments.size - basis.size - extra

    def groups(self, sample: Sample) -> list[list[int]]:
        return groups_of(self.sieve, sample)

    def weight(self, sample: Sample) -> Array | None:
        if self.weight_function is not None:
            self._weight = design.weight_values(sample, self.weight_function)
        return self._weight

    def fit(self, sample: Sample, derivative: Derivative | None, options: Options) -> Estimated:
        assert derivative is not None
        sieve = self.sieve
        scale = sample.y_scale
        rng = _options.generator(options.seed)
        sieves = self._sieves(sample)
        spline = self.spline
        if not sample.in_memory:
            basis, c, scores, K, average = streamed_fit(sample, sieves, derivative)
            tuning = AverageTuning("P-ISMD", sieve, basis.size, K, (), True, ())
            return self._estimated(sample, SplineFit(c), basis, scores, tuning, rng, average)
        problem, basis = design.build_problem(sample, sieves, derivative, self._weight)
        start = untrained(sample, sieve, derivative, sieves.groups, self.is_published, rng)
        variance = self._variance
        K = problem.Q.shape[1]
        solved = estimators.solve(self.estimator, problem, start, variance)

        fits = [solved.fitted]
        terms = solved.d + solved.in_estimate * solved.u
        direct = solved.d
        multiplier = solved.in_influence
        statistic = partial(bootstrap.refitted, solved)
        whole = scale * float(problem.mean(terms))
        if self.cross_fit:
            fold = _folds(sample, self.cross_fit, K, rng)
            terms, others = estimators.cross_fitted(self.estimator, problem, start, variance, fold)
            fits = fits + others
            direct = terms
            multiplier = np.zeros(problem.n)
            statistic = partial(bootstrap.reweighted, terms, problem.w)
        draws = np.empty(0)
        if self.inference == "bootstrap":
            count = options.boot_num or (SPLINE_REFITS if sieve is spline else NEURAL_REFITS)
            seed = int(rng.integers(2**63))
            unit = units(sample.rows)
            draws = scale * bootstrap.draws(statistic, unit, count, int(self.n_jobs), seed)
        # A network borrows the spline's scores.
        S = solved.criterion.S / problem.n
        scores = Scores.in_memory(S, problem.Q, scale * solved.u, problem.nu)
        direct = scale * problem.w * (direct - problem.mean(direct + multiplier * solved.u))
        features = stored_rows(multiplier[:, None])
        theta = scale * float(problem.mean(terms))
        influence = replace(scores, S=np.eye(1), features=features, parent=scores)
        average = with_error(sample, theta, replace(influence, direct=at_hand(direct)))
        average = average._replace(of_curve=scale * float(problem.mean(solved.d)))
        if len(draws):
            average = average._replace(se=float(np.std(draws, ddof=1)), draws=draws)
        # Each fold's errors in h and in the multiplier shift all the other folds' scores alike,
        # which their variance cannot show. The gap from the fit on all the rows measures that.
        if average.se:
            average = average.inflated(math.hypot(1, (theta - whole) / average.se))

        settled = all(item.settled for item in fits if isinstance(item, NeuralFit))
        if not settled:
            warn(
                "The network's loss was still falling when training stopped, so the estimate may "
                "be off. Raise max_steps in NeuralSieve.",
                ConvergenceWarning,
            )
        loss = solved.fitted.losses[-1] if isinstance(solved.fitted, NeuralFit) else ()
        name = self.estimator.upper() + ("-X" if self.cross_fit else "")
        refits = () if average.draws is None else tuple(average.draws.tolist())
        tuning = AverageTuning(name, sieve, basis.size, K, loss, settled, refits)
        return self._estimated(sample, solved.fitted, basis, scores, tuning, rng, average)

    def _estimated(
        self,
        sample: Sample,
        fitted: Fitted,
        basis: Pairwise,
        scores: Scores,
        tuning: AverageTuning,
        rng: np.random.Generator,
        average: Mean,
    ) -> Estimated:
        sieve = self.sieve
        spline = self.spline
        curve, gamma = fitted.in_units(basis, sample.y_mean, sample.y_scale)
        instrument_sieve = self.instrument_sieve
        K_w_degree = instrument_sieve.degree if instrument_sieve else spline.degree + 1
        sizes = spline.degree, spline.knots + 1, K_w_degree, (instrument_sieve or spline).knots + 1
        report = report_of(tuning, self._variance, self._weight is not None, self.cross_fit)
        if sample.exogenous and instrument_sieve is None and not self.is_published:
            report = replace(report, steps=(*report.steps, MIRRORED))
        report = replace(report, segments=Segments(*sizes if sieve is spline else ()))
        # A spline whose size or shrinkage the caller set keeps its own average.
        is_usual = replace(spline, linear=(), additive=()) == SplineSieve()
        return Estimated(
            curve=curve,
            controls=Controls(gamma),
            basis=basis,
            scores=scores,
            tuning=tuning,
            report=report,
            rng=rng,
            average=average,
            surplus=tuning.K - len(scores.S),
            band_kind=self.band_kind,
            blends_averages=is_usual and instrument_sieve is None and not self.is_published,
        )


def _folds(sample: Sample, count: int, K: int, rng: np.random.Generator) -> Array:
    if count > sample.errors.units[0]:
        raise DataError(f"cross_fit={count} asks for more folds than there are clusters or rows.")
    fold = folds(sample.rows, count, rng)
    outside = sample.nobs - np.bincount(fold).max()
    if outside < K + 2:
        raise DataError(
            f"There are too few rows outside each fold for {K} instrument columns. Raise "
            "cross_fit, or leave it out."
        )
    if outside < ROWS_PER_COLUMN * K:
        warn(
            f"Each fold is fitted on {outside:,} rows for {K} instrument columns. With so few, a "
            "cross-fitted estimate is biased and noisy. Raise cross_fit, or "
            "leave it out."
        )
    return fold
