"""The two first stages, X = m + r + v and t(X) = m + r + v, each with its own m, r and v.

The shift m is the part that is due to the excluded instruments, net of the controls, the absorbed
effects and the exogenous regressors. The part that is due to those is r, and v is the residual.
The instruments may move the regressor on its own scale or on that of a transform t, such as the
logarithm, and the data can seldom tell which. So both are fitted.
"""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from pynpiv._bases.coordinates import Coordinates
from pynpiv._bases.wiggles import Wiggles
from pynpiv._inference.scores import Combined, Scores
from pynpiv._instruments.features import MOST_PRODUCTS, Bends, NormalScores
from pynpiv._instruments.linear import LinearModel
from pynpiv._linalg import scaled_inverse_root
from pynpiv._methods.control_function.transform import Transform
from pynpiv._penalties.fit import PenalisedFit
from pynpiv._penalties.layout import Layout, Parts, joined, net_of_span
from pynpiv._penalties.likelihood import ByBlock, PenalisedBlocks
from pynpiv._sample import Columns, Remembered, Rows, Sample, continuous
from pynpiv._typing import Array

#: The segments of a spline in an instrument or an exogenous regressor.
SEGMENTS = 10
#: With more numeric instruments than this, m is linear in them or in their index.
MOST_CURVED = 3
#: The penalised blocks. Their prior variances have no bound to speak of.
AMPLITUDES = dict.fromkeys(
    ["instrument bends", "products", "exogenous bends", "control bends"], 1e4
)


@dataclass(frozen=True, eq=False)
class FirstStageTerms:
    """The columns of both first stages."""

    transform: Transform
    on_W: Coordinates
    #: Which of the instruments' coordinates are exogenous regressors.
    is_exogenous: Array
    #: By coordinate.
    wiggles: dict[int, Wiggles]
    scores: dict[int, NormalScores]
    #: The coordinates whose products are taken.
    pairs: list[tuple[int, int]]
    control_bends: Bends

    @classmethod
    def of(cls, sample: Sample) -> "FirstStageTerms":
        rows = sample.subsample
        on_W = Coordinates.of(sample, "W", rows).whitened()
        is_exogenous = np.isin(on_W.column, [j for _, j in sample.exogenous])
        Z = on_W(sample.subsample_of("W"))
        numeric = np.isin(on_W.column, continuous(sample.instruments))
        if sample.indexed or len(continuous(sample.excluded)) > MOST_CURVED:
            numeric &= is_exogenous  # a spline in an index would find each judge's own mean again
        curved = np.flatnonzero(numeric).tolist()
        pairs = itertools.combinations(range(on_W.size if on_W.size <= MOST_PRODUCTS else 0), 2)
        return cls(
            transform=Transform.of(sample),
            on_W=on_W,
            is_exogenous=is_exogenous,
            wiggles={k: Wiggles.of(Z[:, k], SEGMENTS) for k in curved},
            scores={k: NormalScores.of(Z[:, k]) for k in curved},
            pairs=[(a, b) for a, b in pairs if on_W.column[a] != on_W.column[b]],
            control_bends=Bends.of(rows.controls[:, :0] if rows.numbers is None else rows.numbers),
        )

    def parts(self, rows: Rows) -> Parts:
        x = rows.X[:, self.transform.column]
        Z = self.on_W(rows.W)
        held = self.is_exogenous
        normal = [self.scores[k](z) if k in self.scores else z for k, z in enumerate(Z.T)]
        wiggles = {k: spline(Z[:, k]) for k, spline in self.wiggles.items()}
        products = {(a, b): normal[a] * normal[b] for a, b in self.pairs}
        return {
            "x": [(x - self.transform.spline.low) / self.transform.spline.span],
            "t": [self.transform(x)],
            "mass points": [self.transform.at_mass_points(rows)],
            "instruments": [Z[:, ~held]],
            "instrument bends": [values for k, values in wiggles.items() if not held[k]],
            "products": [values for pair, values in products.items() if not held[[*pair]].all()],
            "constant": [np.ones(len(rows))],
            "exogenous": [Z[:, held]],
            "exogenous bends": [
                *(values for k, values in wiggles.items() if held[k]),
                *(values for pair, values in products.items() if held[[*pair]].all()),
            ],
            "control bends": [] if rows.numbers is None else [self.control_bends(rows.numbers)],
        }

    def __call__(self, rows: Rows) -> Array:
        return joined(self.parts(rows))


@dataclass(frozen=True, eq=False)
class Linear:
    """A combination of the columns, and its derivative in each of an equation's coefficients."""

    value: Array
    derivative: Array


@dataclass(frozen=True, eq=False)
class Equation:
    """One first stage. Its coefficients are any of t, then the regressors' and the controls'."""

    #: X or t(X), as a combination of the columns as they are.
    response: Linear
    #: m and v, as combinations of the columns net of the controls and effects. Only v depends
    #: on the controls' coefficients, so only its derivative has rows and columns for them.
    shift: Linear
    residual: Linear
    scores: Scores


@dataclass(frozen=True, eq=False)
class FirstStages:
    terms: FirstStageTerms
    layout: Layout
    #: The columns as they are, and net of the controls and effects.
    raw: Columns
    net: Columns
    additive: Equation
    transformed: Equation
    #: The combination of the net columns that instruments h's tilt: the shift of t(X), with the
    #: moves to and from mass points counted too.
    instrument: Array


def fit_first_stages(sample: Sample) -> FirstStages:
    terms = FirstStageTerms.of(sample)
    layout = Layout.of(terms.parts(sample.preview[:1]))
    raw = Remembered(terms, layout.width)
    model, shares = sample.together(
        partial(LinearModel.of, sample, raw, layout.width), partial(terms.transform.shares, sample)
    )
    free = layout.pick("constant", "instruments", "exogenous")
    blocks = PenalisedBlocks.of(model, free, {name: layout.pick(name) for name in AMPLITUDES})
    excluded = layout.pick("instruments", "instrument bends", "products")
    exogenous = layout.pick("constant", "exogenous", "exogenous bends")
    shifts = net_of_span(model.gram, excluded @ (excluded.T @ blocks.X), exogenous)
    regression = FirstStageRegression(blocks, shifts)
    additive, (transformed, instrument) = sample.together(
        partial(regression.additive, layout.pick("x")[:, 0]),
        partial(regression.transformed, terms.transform, layout, shares),
    )
    return FirstStages(terms, layout, raw, model.columns, additive, transformed, instrument)


@dataclass(frozen=True, eq=False)
class FirstStageRegression:
    """The right-hand side that the two first stages share."""

    blocks: PenalisedBlocks
    #: What each of its regressors adds to the shift.
    shifts: Array

    def additive(self, x: Array) -> Equation:
        """Penalised least squares for X itself."""
        penalties = self.blocks.for_each(self.blocks.choose(x, AMPLITUDES).likeliest)
        fit = PenalisedFit(self.blocks, x, penalties)
        return self._equation(x, np.empty((len(x), 0)), fit.coefficients, fit.regression_scores())

    def transformed(
        self, transform: Transform, layout: Layout, shares: Array
    ) -> tuple[Equation, Array]:
        """t and its regression by joint likelihood, and the instrument for h's tilt."""
        model = self.blocks.model
        regressors = self.blocks.X
        gram = model.gram
        count = len(model.sample.control_names)
        # Where a mass point lies says nothing of the other rows' scale, so t may jump there.
        T = net_of_span(gram, layout.pick("t"), layout.pick("constant", "mass points"))

        def residuals(S: Array) -> Array:
            return T - regressors @ (S @ gram @ T)

        lightly = self._solver(dict.fromkeys(AMPLITUDES, 1 / model.sample.nobs))
        start, _ = transform.likeliest(T.T @ gram @ residuals(lightly), shares)
        S = self._solver(self.blocks.choose(T @ start, AMPLITUDES).likeliest)
        left = residuals(S)
        a, hessian = transform.likeliest(T.T @ gram @ left, shares)

        # A row moves a, and the regression follows a besides moving by itself.
        root = scaled_inverse_root(hessian)
        follow = np.vstack([np.eye(len(a)), S @ gram @ T, np.zeros((count, len(a)))])
        follow = follow @ root @ root.T / model.sample.nobs
        parent = model.scores(S, regressors, left @ a)
        loadings = np.pad(parent.S, ((len(a), 0), (0, 0)))
        loadings[:, : len(gram)] -= follow @ left.T
        direct = Combined(Remembered(partial(transform.scores_of_slope, a), len(a)), follow)
        scores = replace(parent, S=loadings, direct=direct, parent=parent)
        instrument = self.shifts @ (S @ gram @ layout.pick("t") @ a)
        return self._equation(T @ a, T, S @ gram @ T @ a, scores), instrument

    def _solver(self, penalties: ByBlock) -> Array:
        return self.blocks.solver(self.blocks.for_each(penalties))

    def _equation(self, response: Array, T: Array, coefficients: Array, scores: Scores) -> Equation:
        """T is the derivative of the response in its own coefficients."""
        regressors = self.blocks.X
        count = len(self.blocks.model.sample.control_names)
        of_response = np.pad(T, ((0, 0), (0, len(coefficients))))
        of_shift = np.pad(self.shifts, ((0, 0), (T.shape[1], 0)))
        of_residual = block_diag(np.hstack([T, -regressors]), -np.eye(count))
        return Equation(
            response=Linear(response, of_response),
            shift=Linear(self.shifts @ coefficients, of_shift),
            residual=Linear(response - regressors @ coefficients, of_residual),
            scores=scores,
        )
