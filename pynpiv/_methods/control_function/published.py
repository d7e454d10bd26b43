"""The control function as it was published: polynomials in the regressor and in its residual."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pynpiv import _options
from pynpiv._bases.curves import Expansion, LinearCurve
from pynpiv._bases.mean_curve import Tangent
from pynpiv._bases.products import Tensor
from pynpiv._bases.spline import Spline
from pynpiv._errors import FormulaError, NPIVError
from pynpiv._families import FAMILIES, OutcomeFamily
from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.dof import degrees_of_freedom
from pynpiv._inference.estimate import critical_value
from pynpiv._inference.scores import Scores
from pynpiv._inference.shape import DEGREES, ShapeTest
from pynpiv._instruments.linear import wald_test
from pynpiv._methods.control_function.assumption import residual_grid
from pynpiv._methods.control_function.counterfactual import (
    Counterfactual,
    NodeErrors,
    means_at_nodes,
)
from pynpiv._methods.control_function.mean_outcome import with_mean_outcome
from pynpiv._methods.control_function.outcomes import require_suitable, warn_of_a_bounded_outcome
from pynpiv._methods.control_function.regressor import require_one_endogenous_number
from pynpiv._methods.control_function.report import published_report
from pynpiv._methods.control_function.tuning import ControlTuning
from pynpiv._methods.control_function.two_steps import PolynomialTerms, TwoSteps
from pynpiv._pipeline.method import Estimated, Method
from pynpiv._pipeline.options import Options
from pynpiv._results.band_kinds import OF_A_FORM, require_plain
from pynpiv._results.curves.fit import Controls, Fit, FittedControl
from pynpiv._sample import Columns, Rows, Sample
from pynpiv._sieves.monotone import monotone_coefficients
from pynpiv._typing import Array, Derivative

NO_TEST = "The published control function has no test of its assumption. Leave out compat for one."


class PublishedControlFunction(Method):
    highest_order = 2
    has_reference = False
    is_linear_in_instruments = True

    def __init__(
        self,
        family: str,
        band: str,
        penalty: float | None,
        degree: int | None,
        control_degree: int | None,
    ) -> None:
        require_plain(band)
        if penalty is not None:
            raise NPIVError(
                'With compat="paper" the curve is a polynomial, and has no penalty. Give degree '
                "instead, or leave out compat."
            )
        self.family = FAMILIES[_options.one_of("family", family, list(FAMILIES))]
        self.is_linear_in_controls = self.family is None
        self.degree = _options.integer(
            "degree", 2 if degree is None else degree, 1, _options.MAX_POWER
        )
        control_degree = self.degree if control_degree is None else control_degree
        self.control_degree = _options.integer(
            "control_degree", control_degree, 1, _options.MAX_POWER
        )

    def adapt(self, options: Options) -> None:
        options.follow_a_source()
        options.of_data["family"] = self.family

    def check(self, sample: Sample) -> None:
        require_one_endogenous_number(sample)
        if names := [sample.regressors[i].name for i, _ in sample.exogenous]:
            raise FormulaError(
                f'With compat="paper" the curve is a polynomial in one regressor, so {names} '
                f"cannot be in the formula. Make each a control.{sample.as_controls}"
            )
        require_suitable(sample, self.family)
        columns = self.degree + self.control_degree + len(sample.control_names)
        sample.require_rows(columns + 3, "a control function of these degrees")
        super().check(sample)

    def surplus(self, sample: Sample) -> float:
        return sample.nexcluded - 1

    def review(self, sample: Sample, fit: Fit, is_weak: bool) -> None:
        if self.family is None:
            warn_of_a_bounded_outcome(sample, fit)

    def fit(self, sample: Sample, derivative: Derivative | None, options: Options) -> Estimated:
        steps = TwoSteps.of(sample, self.degree, self.control_degree, self.family)
        fit = PolynomialFit(steps)
        of_steps = steps.scores(_ones, fit.deviations_of_lambda, 1)
        scores = of_steps.along(fit.loadings)
        width = steps.layout.width
        J = fit.basis.size
        of_coefficients = of_steps.along(np.eye(width))
        V = covariance_of(sample, scores, of_coefficients)
        of_reported, of_fitted = V[:-width, :-width], V[-width:, -width:]
        c = fit.reported(steps.fitted)
        tests = fit.tests(of_coefficients, of_fitted, options.alpha)
        tuning = ControlTuning(0.0, float(J), False, self.degree, self.control_degree)
        estimated = Estimated(
            curve=LinearCurve(fit.basis, c[:J], of_reported[:J, :J]),
            controls=Controls(c[J:], of_reported[J:, J:]),
            basis=fit.basis,
            scores=scores,
            tuning=tuning,
            report=published_report(sample, tuning, self.family, options.monotone),
            rng=_options.generator(options.seed),
            constrained=fit.monotone(options.monotone) if options.monotone else None,
            band_kind=OF_A_FORM,
            control=fit.fitted_control(of_coefficients, of_fitted, options.alpha),
            family=self.family,
            tests={"exogenous": tests.pop("exogenous")},
            tests_of_form=tests,
        )
        return estimated if self.family is None else fit.of_mean_outcome(estimated, self.family)


@dataclass(frozen=True, eq=False)
class PolynomialFit:
    """What is reported of the two steps. The level of h is that at which lambda has mean zero."""

    steps: TwoSteps

    @property
    def sample(self) -> Sample:
        return self.steps.model.sample

    @cached_property
    def basis(self) -> Tensor:
        item = self.sample.regressors[0]
        return Tensor(
            (Spline.on(0, self.steps.terms.of_x.degree, np.array([item.low, item.high])),)
        )

    @property
    def unit(self) -> float:
        """The size of the second step's unit, in those of the reported h."""
        return self.sample.y_scale if self.steps.problem is None else 1.0

    @property
    def deviations_of_lambda(self) -> Columns:
        """Each row's part in the error of lambda's mean."""
        steps = self.steps
        at = steps.layout.places["control function"]
        centre = float(steps.means[at] @ steps.fitted[at])
        return partial(_deviations, steps.terms, steps.fitted[at], centre, self.sample.nobs)

    @cached_property
    def loadings(self) -> Array:
        """The map to the coefficients of h and the controls, from the steps' and lambda's mean."""
        steps = self.steps
        pick = steps.layout.pick
        item = self.sample.regressors[0]
        sites = np.linspace(item.low, item.high, self.basis.size)
        values = self.basis.matrix(sites[:, None]).toarray()
        of_h = np.linalg.solve(values, steps.terms.of_x(sites)) @ pick("h").T
        of_h += steps.means @ pick("control function") @ pick("control function").T
        of_mean = np.append(self.basis.constant, np.zeros(len(self.sample.control_names)))
        return self.unit * np.column_stack([np.vstack([of_h, pick("controls").T]), of_mean])

    def reported(self, fitted: Array) -> Array:
        """The coefficients of h and the controls."""
        centre = self.sample.y_mean / self.unit if self.steps.problem is None else 0.0
        return self.loadings @ np.append(fitted, centre)

    def tests(self, scores: Scores, V: Array, alpha: float) -> dict[str, ShapeTest | str]:
        """Wald tests that lambda is zero, and that the higher powers of X are."""
        steps = self.steps
        of_h = steps.layout.pick("h").T
        tested = {null: of_h[degree + 1 :] for null, degree in DEGREES.items()}
        tested["exogenous"] = steps.layout.pick("control function").T

        def test(null: str, L: Array) -> ShapeTest | str:
            if not len(L):
                return f"With degree={len(of_h) - 1} the curve is {null} by construction. Raise it."
            dof = degrees_of_freedom(self.sample, scores.along(L))
            result = wald_test(null, L @ steps.fitted, L @ V @ L.T, dof, alpha)
            if np.isnan(result.statistic):
                return f"The sample has too few independent units to test {len(L)} restrictions."
            return result

        return {null: test(null, L) for null, L in tested.items()}

    def fitted_control(self, scores: Scores, V: Array, alpha: float) -> FittedControl:
        """Lambda less its mean, with pointwise intervals."""
        steps = self.steps
        pick = steps.layout.pick("control function")
        grid = residual_grid(steps.terms.v(self.sample.subsample))
        L = self.unit * (steps.terms.of_v(grid)[:, 1:] - steps.means @ pick) @ pick.T
        estimate = L @ steps.fitted
        dof = degrees_of_freedom(self.sample, scores.along(pick.T))
        margin = critical_value(alpha, dof) * np.sqrt(np.einsum("ij,ij->i", L @ V, L).clip(0))
        return FittedControl(
            np.array([grid, estimate, estimate - margin, estimate + margin]), NO_TEST
        )

    def monotone(self, sign: int) -> Array:
        """The monotone curve that raises the second step's criterion least, and its controls."""
        steps = self.steps
        J = self.basis.size
        # The steps' coefficients, with those of h in its reported basis.
        to_reported = np.eye(steps.layout.width - 1)
        to_reported[:J] = self.loadings[:J, 1:-1]
        A = np.linalg.cholesky(steps.model.gram[1:, 1:]).T @ np.linalg.inv(to_reported)
        free = to_reported @ steps.fitted[1:]
        c = monotone_coefficients(self.basis, self.sample.regressors, A, A @ free, free, 0, sign)
        return self.reported(np.append(0.0, np.linalg.solve(to_reported, c)))

    def of_mean_outcome(self, link: Estimated, family: OutcomeFamily) -> Estimated:
        """The average structural function, with errors by the delta method."""
        steps = self.steps
        sample = self.sample
        problem = steps.problem
        assert problem is not None and isinstance(link.curve, Expansion)
        h = Expansion(self.basis, link.curve.coefficients)
        counterfactual = Counterfactual.of(sample, family, problem.index_of(steps.fitted), h)
        (means,) = means_at_nodes(sample, counterfactual)
        errors = NodeErrors.of(problem, steps.residual, counterfactual, means)
        count = len(means)
        # The mean outcome does not depend on the level of h, so lambda's mean is left out.
        of_reported = np.pad(self.loadings[:, :-1], ((0, 0), (0, count)))
        of_h, of_controls = np.split(of_reported, [self.basis.size])
        of_nodes = np.hstack([errors.with_columns, np.eye(count)]) - errors.with_basis @ of_h
        of_level = np.zeros_like(of_h[:1])  # the tangent's last coefficient has no error
        loadings = np.vstack([of_h, of_nodes, of_level, of_controls])
        scores = steps.scores(errors.u, errors.direct, count).along(loadings)
        curve = counterfactual.curve(means)
        basis = Tangent(curve, curve)
        V = covariance_of(sample, scores.along(np.eye(basis.size)))
        assert link.tests_of_form is not None
        return replace(
            with_mean_outcome(link, curve),
            curve=LinearCurve(basis, basis.coefficients, V),
            basis=basis,
            scores=scores,
            # Only a flat h makes this curve a polynomial.
            tests_of_form={"constant": link.tests_of_form["constant"]},
        )


def _ones(rows: Rows) -> Array:
    return np.ones((len(rows), 1))


def _deviations(terms: PolynomialTerms, gamma: Array, centre: float, n: int, rows: Rows) -> Array:
    return rows.weighted(terms.of_v(terms.v(rows))[:, 1:] @ gamma - centre)[:, None] / n
