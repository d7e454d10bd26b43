"""The second stage Y = h(X) + C'g + lambda + e, and scores that count the first stages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pynpiv._bases.products import Tensor
from pynpiv._bases.roughness import curvature, free_and_penalised, roughness
from pynpiv._bases.tails import bounded, hermite
from pynpiv._inference.scores import Features, Scores, dense, with_controls
from pynpiv._instruments.linear import LinearModel
from pynpiv._instruments.ridge import orthonormal_span
from pynpiv._methods.control_function.control import BLOCKS, PARTS, WIDE, Control
from pynpiv._methods.control_function.first_stage import FirstStages
from pynpiv._penalties.fit import PenalisedFit
from pynpiv._penalties.layout import Layout, Parts, joined, net_of_span
from pynpiv._penalties.likelihood import FREE, ByBlock, PenalisedBlocks
from pynpiv._sample import Columns, Rows, Sample
from pynpiv._typing import Array

#: The most prior variance that each block may have, over the outcome's.
AMPLITUDES = dict.fromkeys([*BLOCKS, "control bends", "steps of h"], 1.0) | {"h": 1e4}
#: The penalised blocks that belong to h.
OF_H = "h", "steps of h"


@dataclass(frozen=True, eq=False)
class SecondStageTerms:
    """The columns of the outcome, h, lambda, the controls' bends and what the instruments see."""

    Psi: Tensor
    control: Control
    y_mean: float
    y_scale: float

    def parts(self, rows: Rows) -> Parts:
        first = self.control.first
        raw = first.raw(rows)
        places = first.layout.places
        exogenous = raw[:, places["exogenous"]]
        at = self.control.arguments(rows)
        return {
            "y": [(rows.y - self.y_mean) / self.y_scale],
            "h": [self.Psi.matrix(rows.X).toarray()],
            **self.control.parts(rows, at),
            "v": [at.v],
            "control bends": [raw[:, places["control bends"]]],
            "constant": [np.ones(len(rows))],
            "s": [at.s],
            "exogenous": [exogenous, exogenous * at.s[:, None], raw[:, places["exogenous bends"]]],
            "bends of s": hermite(bounded(at.s))[1:],
        }

    def __call__(self, rows: Rows) -> Array:
        return joined(self.parts(rows))


@dataclass(frozen=True, eq=False)
class SecondStage:
    """Variables are combinations of the model's columns, in which the outcome is standardised."""

    terms: SecondStageTerms
    layout: Layout
    model: LinearModel
    #: Orthonormal functions of the instruments, of which lambda's columns are taken net.
    seen: Array
    blocks: PenalisedBlocks
    #: The free regressors and each block's, from which `blocks` was made.
    lines: Array
    penalised: dict[str, Array]

    @classmethod
    def of(cls, sample: Sample, Psi: Tensor, first: FirstStages) -> "SecondStage":
        terms = SecondStageTerms(
            Psi, Control.of(first, sample.subsample), sample.y_mean, sample.y_scale
        )
        layout = Layout.of(terms.parts(sample.preview[:1]))
        model = LinearModel.of(sample, terms, layout.width)
        gram = model.gram
        pick = layout.pick
        seen = pick("constant", "s", "exogenous")
        if not sample.indexed:  # the bends of an index would bring back the bias toward OLS
            seen = np.hstack([seen, pick("bends of s")])
        seen = orthonormal_span(gram, seen)
        # Net of those, lambda explains nothing that the instruments see, as E[u | W] = 0 asks.
        penalised = {name: net_of_span(gram, pick(*parts), seen) for name, parts in BLOCKS.items()}
        penalised["control bends"] = net_of_span(gram, pick("control bends"), pick("constant"))
        lines, bends = (pick("h") @ T for T in free_and_penalised(roughness(Psi, curvature)))
        # h is searched last, so that lambda has the first claim on what either could explain.
        penalised["h"] = bends
        if first.terms.transform.latent is not None:
            # A discrete regressor's step from a mass point may well be unlike the other steps.
            indicators = pick("mass points")[:, : len(first.terms.transform.mass_points)]
            penalised["steps of h"] = _smoothest_fit(gram, indicators, lines, bends)
        blocks = PenalisedBlocks.of(model, lines, penalised, wide=WIDE)
        return cls(terms, layout, model, seen, blocks, lines, penalised)

    @property
    def y(self) -> Array:
        return self.layout.pick("y")[:, 0]

    @property
    def free_in_h(self) -> int:
        """How many of h's regressors have no penalty."""
        return int(np.count_nonzero(self.blocks.owner == FREE))

    @property
    def unit(self) -> float:
        """The size of the model's unit, in those of the reported h."""
        return self.terms.y_scale

    @property
    def to_curve(self) -> Array:
        """The map from a combination of the columns to h's coefficients."""
        return self.unit * self.layout.pick("h").T

    @property
    def sample_gram(self) -> Array:
        """The columns' mean products under the sample's weights."""
        return self.model.gram

    @property
    def sample_model(self) -> LinearModel:
        """The model of the columns before any controls, under the sample's weights."""
        return self.model

    @cached_property
    def to_control(self) -> Array:
        """The map from the combination that is a fit to the one that is its lambda."""
        pick = self.layout.pick(*PARTS)
        return net_of_span(self.sample_gram, pick, self.seen) @ pick.T

    def reported(self, fitted: Array) -> Array:
        """The coefficients of h and the controls, from the combination that is the fit."""
        terms = self.terms
        pick = self.layout.pick("h")
        curve = terms.y_mean * terms.Psi.constant + self.to_curve @ fitted
        if (on_controls := self.model.net.coefficients) is None:
            return curve
        return np.append(curve, terms.y_scale * on_controls @ (self.y - pick @ (pick.T @ fitted)))

    def loadings_of_reported(self, fit: "SecondStageFit") -> Array:
        """The loadings, for the fit's scores, of the coefficients of h and then of the controls."""
        loadings = of_h = fit.loadings(self.to_curve)
        if (on_controls := self.model.net.coefficients) is not None:
            loadings = np.vstack([of_h, -on_controls @ self.layout.pick("h") @ of_h])
        of_controls = self.unit * np.eye(len(loadings), self.model.ncontrols, -len(of_h))
        return np.hstack([loadings, of_controls])

    @property
    def features_for_derivatives(self) -> list[Features]:
        """The columns and the controls: under the sample's weights, and any others of the fit."""
        return [with_controls(self.model.columns)]


@dataclass(frozen=True, eq=False)
class SecondStageFit(PenalisedFit):
    """The second stage at some penalties."""

    stage: SecondStage
    #: Another fit whose lambda is the same in large samples. Its derivatives then serve for this
    #: one's, which spares a pass over the rows.
    like: "SecondStageFit | None" = None
    #: Further columns, by which estimates may average lambda.
    beside: Columns | None = None

    @classmethod
    def of(cls, stage: SecondStage, penalties: ByBlock) -> "SecondStageFit":
        return cls(stage.blocks, stage.y, stage.blocks.for_each(penalties), stage)

    @cached_property
    def S(self) -> Array:
        """Such that the coefficients are `S @ gram @ y`, with e uncorrelated with s.

        Without that constraint the penalties would have a say in h's tilt, which is the
        instruments' alone.
        """
        stage = self.stage
        gram = self.stage.model.gram
        S = stage.blocks.solver(self.ridge)
        s = net_of_span(gram, stage.layout.pick("s"), stage.layout.pick("constant"))[:, 0]
        step = S @ gram @ s
        cross = s @ gram @ stage.blocks.X
        return S + np.outer(step, s - cross @ S) / max(cross @ step, np.finfo(float).tiny)

    def bias(self, error: Array, noise: ByBlock) -> Array:
        """The covariance of `error @ truth`, if the blocks in `noise` have normal priors."""
        return self.blocks.bias(error, self.prior_variances(noise))

    def scores(self, loadings: Array, averaged: "AveragedControl | None" = None) -> Scores:
        """The scores of sums of e, whose `loadings` are on the columns and then the controls.

        A row moves such a sum by its e, by its part in taking lambda net of the instruments, and
        by what it does to the first stages, and so to every row's lambda. The estimates may also
        hold means of lambda itself, which are `averaged`.
        """
        stage = self.stage
        model = stage.model
        first = stage.terms.control.first
        of_e, of_netting = self._parents
        # How far each estimate falls when lambda rises by one of the columns or controls.
        exposure = loadings @ block_diag(model.gram, np.eye(model.ncontrols))
        if averaged is not None:
            exposure = exposure - averaged.with_columns
        width = len(stage.sample_model.gram)
        seen = block_diag(stage.seen[:width], np.eye(len(model.sample.control_names)))
        on_seen = exposure @ seen
        stages = [of_netting.along(on_seen)]
        equations = first.transformed, first.additive
        for equation, products in zip(equations, (self.like or self)._products, strict=True):
            netted, fitted, *of_averaged = products
            through = loadings @ fitted - on_seen @ (seen.T @ netted)
            if averaged is not None:
                through = through - averaged.mixture @ of_averaged[0]
            stages.append(equation.scores.along(-through))
        return replace(of_e, S=loadings / model.sample.nobs, stages=tuple(stages), parent=of_e)

    @cached_property
    def _parents(self) -> tuple[Scores, Scores]:
        """The scores of this regression, and of lambda's on what the instruments see."""
        stage = self.stage
        of_e = self.regression_scores()
        # That regression needs only a few combinations of the many columns.
        combinations = np.column_stack([stage.seen, stage.to_control @ self.fitted])
        narrow = stage.sample_model.of_combinations(combinations[: len(stage.sample_model.gram)])
        pick = np.eye(len(narrow.gram))
        return of_e, narrow.scores(pick[:-1], pick[:, :-1], pick[:, -1])

    @cached_property
    def _products(self) -> list[list[Array]]:
        """For each first stage, the mean products of lambda's derivatives in its coefficients.

        They are with the columns under the sample's weights, under the fit's, and with `beside`.
        """
        stage = self.stage
        sample = stage.model.sample
        coefficients = {part: self.fitted[stage.layout.places[part]] for part in PARTS}
        derivatives = partial(stage.terms.control.derivatives, coefficients)
        work = partial(_products, stage.features_for_derivatives, self.beside, derivatives)
        sums = sample.total(work, "Errors", 4 * len(stage.model.gram))
        means = [[item / sample.nobs for item in of_equation] for of_equation in sums]
        return [items * 2 if len(items) == 1 else items for items in means]


class AveragedControl(NamedTuple):
    """Estimates that hold E[u lambda], where each u is a combination of a fit's `beside`."""

    #: A row for each estimate, with its combination.
    mixture: Array
    #: The mean products of each u with the columns.
    with_columns: Array


def _products(
    features: Sequence[Features],
    beside: Columns | None,
    derivatives: Callable[[Rows], tuple[Array, ...]],
    rows: Rows,
) -> tuple[tuple[Array, ...], ...]:
    matrices = [item(rows) for item in features]
    if beside is not None:
        matrices.append(dense(beside)(rows))
    weighted = map(rows.weighted, derivatives(rows))
    return tuple(tuple(matrix.cross_with(values) for matrix in matrices) for values in weighted)


def _smoothest_fit(gram: Array, targets: Array, lines: Array, bends: Array) -> Array:
    """The splines of least curvature that equal the targets at the rows, up to a line."""
    bends = net_of_span(gram, bends, lines)
    squares = bends.T @ gram @ bends
    faint = 1e-9 * np.trace(squares) * np.eye(len(squares))
    return bends @ np.linalg.solve(squares + faint, bends.T @ gram @ targets)
