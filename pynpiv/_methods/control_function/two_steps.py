"""The two regressions of Newey, Powell and Vella (1999), and the sandwich of both together.

1. X is regressed on Z: a constant, the instruments, the controls and the effects. That leaves v.
2. Y is regressed on R: the powers of X and of v, the controls and the effects. Under a link the
   same columns enter a logit or a Poisson model.

The second step solves sum_i R_i s_i = 0 for its residuals s. Row i moves the first step, and so
every row's v. With H the Hessian, A_i equal to R_i times the derivative of s_i in v_i, and P the
projection on Z, the row's part of the coefficients' error is

    H^-1 (R_i s_i - v_i (P A)_i) / n.

As in that paper, A leaves out s_i times the derivative of R_i, whose mean is zero in the model.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from pynpiv._errors import IdentificationError
from pynpiv._families import OutcomeFamily
from pynpiv._inference.scores import Combined, Scores
from pynpiv._instruments.linear import LinearModel
from pynpiv._instruments.plain import Plain
from pynpiv._instruments.ridge import NEGLIGIBLE, orthonormal_span, whitener
from pynpiv._links.newton import SETTLED, WorkingProblem, iterate, working_effects
from pynpiv._methods.control_function.powers import OrthonormalPowers
from pynpiv._methods.control_function.separation import SeparationCheck
from pynpiv._methods.control_function.working import starting_index
from pynpiv._penalties.layout import Layout, Parts, joined
from pynpiv._sample import Columns, Net, Remembered, Rows, Sample, gram_of
from pynpiv._typing import Array


@dataclass(frozen=True, eq=False)
class FirstStep:
    model: LinearModel
    #: Orthonormal combinations of the model's columns that span the constant and the instruments.
    Z: Array
    #: The residual, scaled to unit variance.
    v: Columns
    scores: Scores

    @classmethod
    def of(cls, sample: Sample) -> "FirstStep":
        plain = Plain.of(sample)
        model = LinearModel.of(sample, plain, plain.size)
        _, constant, X, W = plain.positions
        Z = orthonormal_span(model.gram, model.pick(constant, W))
        residual = model.beyond(X, np.append(constant, W), NEGLIGIBLE)
        if not residual.size:
            raise IdentificationError(
                f"The instruments and controls determine {sample.endogenous[0].name!r} exactly, so "
                "its first stage leaves no residual to control for. Use npiv()."
            )
        v = Remembered(partial(_combination, model.columns, residual[:, 0]), 1)
        return cls(model, Z, v, model.scores(Z.T, Z, residual[:, 0]))

    def through_residuals(self, slopes: Columns, width: int) -> Scores:
        """The scores of the means of `slopes` times the error of v, which are -v_i (P A)_i / n."""
        sample = self.model.sample
        columns = self.model.columns
        products = partial(_cross_products, columns, slopes)
        net, cross = sample.together(
            partial(Net.of, sample, slopes, width),
            partial(sample.total, products, "Errors", 2 * (width + len(self.Z))),
        )
        on_controls = np.empty((0, width)) if net.coefficients is None else net.coefficients
        projection = np.vstack([self.Z @ (self.Z.T @ cross) / sample.nobs, on_controls])
        # Scores subtract their `effects`, where the projection adds them.
        effects = None if net.table is None else net.table / sample.nobs
        return replace(
            self.scores, S=-projection.T / sample.nobs, effects=effects, parent=self.scores
        )


@dataclass(frozen=True, eq=False)
class PolynomialTerms:
    """The second step's columns. The powers of X start with the constant."""

    of_x: OrthonormalPowers
    of_v: OrthonormalPowers
    v: Columns
    y_mean: float
    y_scale: float

    def parts(self, rows: Rows) -> Parts:
        return {
            "y": [(rows.y - self.y_mean) / self.y_scale],
            "h": [self.of_x(rows.X[:, 0])],
            "control function": [self.of_v(self.v(rows))[:, 1:]],
            "controls": [rows.controls],
        }

    def __call__(self, rows: Rows) -> Array:
        return joined(self.parts(rows))


@dataclass(frozen=True, eq=False)
class TwoSteps:
    first: FirstStep
    terms: PolynomialTerms
    layout: Layout
    #: The second step as least squares. Under a link it is that of the working `problem`.
    model: LinearModel
    problem: WorkingProblem | None
    #: The mean of each column, under the sample's weights.
    means: Array

    @classmethod
    def of(
        cls, sample: Sample, degree: int, control_degree: int, family: OutcomeFamily | None
    ) -> "TwoSteps":
        first = FirstStep.of(sample)
        x = np.append(sample.subsample_of("X"), sample.regressors[0].values)
        terms = PolynomialTerms(
            of_x=OrthonormalPowers.of(x, degree, "degree"),
            of_v=OrthonormalPowers.of(first.v(sample.subsample), control_degree, "control_degree"),
            v=first.v,
            y_mean=sample.y_mean,
            y_scale=sample.y_scale,
        )
        layout = Layout.of(terms.parts(sample.preview[:1]))
        width = layout.width
        columns = Remembered(Net.of(sample, terms, width, controls=False), width)
        gram = sample.total(partial(gram_of, columns), "Fitting", 4 * width) / sample.nobs
        if whitener(gram[1:, 1:]).shape[1] < width - 1:
            raise IdentificationError(
                f"The powers of {sample.regressors[0].name!r} and of its residual are collinear "
                "with each other or with the controls, so the data do not determine them. Lower "
                "degree or control_degree, or use instruments that move it more."
            )
        means = gram[1]
        if family is None:
            model = LinearModel(sample, columns, gram, holds_controls=True)
            return cls(first, terms, layout, model, None, means)
        check = SeparationCheck(family, gram, layout.pick("controls").T)
        start = starting_index(sample, family, columns.columns, width)
        problem, index = iterate(
            WorkingProblem.at(sample, start, partial(working_effects, sample)),
            lambda problem: _least_squares(problem.model.gram),
            lambda problem, index: check.size_of_step(problem, index) < SETTLED,
            sample.outcome,
        )
        problem = problem.after_step(index)  # so that the errors are taken at the estimate
        return cls(first, terms, layout, problem.model, problem, means)

    @cached_property
    def fitted(self) -> Array:
        """The coefficient of each column. That of the outcome, which is the first, is zero."""
        return _least_squares(self.model.gram)

    @property
    def residual(self) -> Array:
        return self.layout.pick("y")[:, 0] - self.fitted

    def scores(self, means: Columns, direct: Columns, count: int) -> Scores:
        """Those of `fitted`, followed by those of `count` means that depend on v through lambda.

        Each is a mean of u times the control function lambda, at fixed coefficients. `means` gives
        the rows' u, and `direct` the part of the scores that passes through neither step.
        """
        width = self.layout.width
        R = np.eye(width)[:, 1:]
        inverse = R @ np.linalg.solve(self.model.gram[1:, 1:], R.T)
        second = self.model.scores(inverse[1:], R, self.residual)
        gamma = self.fitted[self.layout.places["control function"]]
        slopes = partial(_slopes_in_v, self.terms, gamma, self.model.columns, self._roots, means)
        first = self.first.through_residuals(slopes, width + count)
        first = first.along(block_diag(inverse, np.eye(count)))
        first = replace(first, direct=Combined(direct, np.eye(width + count, count, -width)))
        return replace(second.along(np.pad(R, ((0, count), (0, 0)))), stages=(first,))

    @property
    def _roots(self) -> Columns | None:
        """Under a link, the roots of the working weights, by which the columns are multiplied."""
        return None if self.problem is None else partial(_root_of, self.problem.index.weights)


def _least_squares(gram: Array) -> Array:
    """The regression of the first column on the others."""
    return np.append(0.0, np.linalg.solve(gram[1:, 1:], gram[1:, 0]))


def _slopes_in_v(
    terms: PolynomialTerms,
    gamma: Array,
    columns: Columns,
    roots: Columns | None,
    means: Columns,
    rows: Rows,
) -> Array:
    """A_i, and then the derivative of each u_i lambda_i. `gamma` are lambda's coefficients."""
    of_lambda = terms.of_v.slopes(terms.v(rows))[:, 1:] @ gamma
    R = columns(rows) if roots is None else columns(rows) * roots(rows)[:, None]
    return np.hstack([-R, means(rows)]) * of_lambda[:, None]


def _root_of(values: Columns, rows: Rows) -> Array:
    return np.sqrt(values(rows))


def _combination(columns: Columns, coefficients: Array, rows: Rows) -> Array:
    return columns(rows) @ coefficients


def _cross_products(left: Columns, right: Columns, rows: Rows) -> Array:
    return left(rows).T @ rows.weighted(right(rows))
