"""The second stage Y = h(X) + C'g + lambda + e, and scores that count the first stages."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from pynpiv._bases.products import Tensor
from pynpiv._bases.roughness import curvature, free_and_penalised, roughness
from pynpiv._inference.scores import Scores, with_controls
from pynpiv._instruments.features import hermite
from pynpiv._instruments.linear import LinearModel
from pynpiv._instruments.ridge import orthonormal_span
from pynpiv._methods.control_function.control import BLOCKS, CLIP, PARTS, Control
from pynpiv._methods.control_function.first_stage import FirstStages
from pynpiv._methods.control_function.likelihood import Blocks, ByBlock
from pynpiv._methods.control_function.terms import (
    Layout,
    Parts,
    joined,
    net_of_span,
)
from pynpiv._sample import Columns, Rows, Sample
from pynpiv._typing import Array

#: The most prior variance that each block may have, over the outcome's.
AMPLITUDES = dict.fromkeys([*BLOCKS, "control bends", "steps of h"], 1.0) | {"h": 1e4}
#: The penalised blocks that belong to h.
OF_H = "h", "steps of h"


@dataclass(frozen=True, eq=False)
class Terms:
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
            "bends of s": hermite(at.s.clip(-CLIP, CLIP))[1:],
        }

    def __call__(self, rows: Rows) -> Array:
        return joined(self.parts(rows))


@dataclass(frozen=True, eq=False)
class SecondStage:
    """Variables are combinations of the model's columns, in which the outcome is standardised."""

    terms: Terms
    layout: Layout
    model: LinearModel
    #: Orthonormal functions of the instruments, of which lambda's columns are taken net.
    seen: Array
    blocks: Blocks

    @classmethod
    def of(cls, sample: Sample, Psi: Tensor, first: FirstStages) -> "SecondStage":
        terms = Terms(Psi, Control.of(first, sample.subsample), sample.y_mean, sample.y_scale)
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
        return cls(terms, layout, model, seen, Blocks.of(model, lines, penalised))

    @property
    def y(self) -> Array:
        return self.layout.pick("y")[:, 0]

    @property
    def to_curve(self) -> Array:
        """The map from a combination of the columns to h's coefficients, in the outcome's units."""
        return self.terms.y_scale * self.layout.pick("h").T

    @cached_property
    def to_control(self) -> Array:
        """The map from the combination that is a fit to the one that is its lambda."""
        pick = self.layout.pick(*PARTS)
        return net_of_span(self.model.gram, pick, self.seen) @ pick.T

    def reported(self, fitted: Array) -> Array:
        """The coefficients of h and the controls, from the combination that is the fit."""
        terms = self.terms
        pick = self.layout.pick("h")
        curve = terms.y_mean * terms.Psi.constant + self.to_curve @ fitted
        if (on_controls := self.model.net.coefficients) is None:
            return curve
        return np.append(curve, terms.y_scale * on_controls @ (self.y - pick @ (pick.T @ fitted)))


@dataclass(frozen=True, eq=False)
class Solved:
    """The second stage at some penalties."""

    stage: SecondStage
    #: Each regressor's penalty.
    ridge: Array
    #: Another fit whose lambda is the same in large samples. Its derivatives then serve for this
    #: one's, which spares a pass over the rows.
    like: "Solved | None" = None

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

    @cached_property
    def fitted(self) -> Array:
        return self.stage.blocks.X @ (self.S @ self.stage.model.gram @ self.stage.y)

    def loadings(self, directions: Array) -> Array:
        """L such that `directions @ fitted` is `L @ gram @ y`."""
        return directions @ self.stage.blocks.X @ self.S

    def bias(self, error: Array, noise: ByBlock) -> Array:
        """The covariance of `error @ truth`, if the blocks in `noise` have normal priors."""
        blocks = self.stage.blocks
        has_prior = np.isin(blocks.owner, list(noise))
        prior_sd = np.sqrt(blocks.for_each(noise)[has_prior] / self.ridge[has_prior])
        root = error @ blocks.X[:, has_prior] * prior_sd
        return root @ root.T

    def scores(self, loadings: Array) -> Scores:
        """The scores of sums of e, whose `loadings` are on the columns and then the controls.

        A row moves such a sum by its e, by its part in taking lambda net of the instruments, and
        by what it does to the first stages, and so to every row's lambda.
        """
        stage = self.stage
        n = self.stage.model.sample.nobs
        gram = stage.model.gram
        first = stage.terms.control.first
        of_e, of_netting = self._parents
        controls = np.eye(loadings.shape[1] - len(gram))
        on_seen = loadings @ block_diag(gram @ stage.seen, controls)
        unseen = loadings - on_seen @ block_diag(stage.seen.T, controls)
        through_transformed, through_additive = (self.like or self)._first_stage_products
        stages = (
            of_netting.along(on_seen),
            first.transformed.scores.along(-unseen @ through_transformed),
            first.additive.scores.along(-unseen @ through_additive),
        )
        return replace(of_e, S=loadings / n, stages=stages, parent=of_e)

    def reported_loadings(self) -> Array:
        """The loadings, for `scores`, of the coefficients of h and then of the controls."""
        stage = self.stage
        loadings = of_h = self.loadings(stage.to_curve)
        if (on_controls := stage.model.net.coefficients) is not None:
            loadings = np.vstack([of_h, -on_controls @ stage.layout.pick("h") @ of_h])
        count = len(stage.model.sample.control_names)
        of_controls = stage.terms.y_scale * np.eye(len(loadings), count, -len(of_h))
        return np.hstack([loadings, of_controls])

    @cached_property
    def _parents(self) -> tuple[Scores, Scores]:
        """The scores of this regression, and of lambda's on what the instruments see."""
        stage = self.stage
        of_e = stage.model.scores(self.S, stage.blocks.X, stage.y - self.fitted)
        # That regression needs only a few combinations of the many columns.
        narrow = stage.model.of_combinations(
            np.column_stack([stage.seen, stage.to_control @ self.fitted])
        )
        pick = np.eye(len(narrow.gram))
        return of_e, narrow.scores(pick[:-1], pick[:, :-1], pick[:, -1])

    @cached_property
    def _first_stage_products(self) -> list[Array]:
        """The mean products of the columns with lambda's derivatives in each first stage."""
        stage = self.stage
        model = self.stage.model
        coefficients = {part: self.fitted[stage.layout.places[part]] for part in PARTS}
        work = partial(_products, model.columns, stage.terms.control, coefficients)
        sums = model.sample.total(work, "Errors", 4 * len(model.gram))
        return [products / model.sample.nobs for products in sums]


def _products(
    columns: Columns, control: Control, coefficients: dict[str, Array], rows: Rows
) -> tuple[Array, ...]:
    features = with_controls(columns)(rows)
    derivatives = control.derivatives(coefficients, rows)
    return tuple(features.cross_with(rows.weighted(values)) for values in derivatives)


def _smoothest_fit(gram: Array, targets: Array, lines: Array, bends: Array) -> Array:
    """The splines of least curvature that equal the targets at the rows, up to a line."""
    bends = net_of_span(gram, bends, lines)
    squares = bends.T @ gram @ bends
    faint = 1e-9 * np.trace(squares) * np.eye(len(squares))
    return bends @ np.linalg.solve(squares + faint, bends.T @ gram @ targets)
