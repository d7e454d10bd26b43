"""The second stage Y = h(X) + C'g + lambda(v, W, C) + e, and scores that count the first."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from pynpiv._bases.products import Tensor
from pynpiv._bases.roughness import curvature, roughness
from pynpiv._inference.scores import Scores, with_controls
from pynpiv._instruments.features import NormalScores, hermite
from pynpiv._instruments.linear import LinearModel
from pynpiv._methods.control_function.first_stage import FirstStageFit
from pynpiv._methods.control_function.likelihood import Blocks, ByBlock
from pynpiv._methods.control_function.terms import Wiggles, joined, picks, split
from pynpiv._sample import Columns, Rows, Sample
from pynpiv._typing import Array

#: The blocks, and the most prior variance that each may have, over the outcome's.
AMPLITUDES = {"h": 1e4, "control": 1.0, "products": 1.0, "control bends": 1.0, "further": 1.0}
OF_CONTROL = "v", "control", "products", "further"
#: The powers of v and of normal scores are those of values held within this.
CLIP = 3.0
STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Terms:
    """The columns of h, of lambda, of the controls' bends, and of what the instruments see."""

    Psi: Tensor
    first: FirstStageFit
    outcome: tuple[float, float]
    wiggles: Wiggles
    #: Of the instruments' part of m, and of the controls' part if there is one.
    of_instruments: NormalScores
    of_controls: NormalScores | None
    is_indexed: bool

    @classmethod
    def of(cls, sample: Sample, Psi: Tensor, first: FirstStageFit) -> "Terms":
        v, moved, rest, _ = first.values(sample.subsample)
        of_controls = NormalScores.of(rest.round(9)) if np.ptp(rest) > 1e-6 else None
        scores = NormalScores.of(moved.round(9)), of_controls
        outcome = sample.y_mean, sample.y_scale
        return cls(Psi, first, outcome, Wiggles.of(v), *scores, bool(sample.indexed))

    def of_v(self, v: Array, s: list[Array], r: list[Array], Z: Array) -> dict[str, list[Array]]:
        """Lambda's columns. s and r hold the powers of the instruments' and controls' parts."""
        _, square, cube = hermite(v.clip(-CLIP, CLIP))
        products = [v * s[0], square * s[0], v * s[1], *(v * item for item in r[:1]), (v * Z.T).T]
        further = [square * s[1], cube * s[0], v * s[2]]
        return {"v": [v], "control": [self.wiggles(v)], "products": products, "further": further}

    def inputs(self, rows: Rows) -> tuple[Array, list[Array], list[Array], Array, Array, Array]:
        v, moved, rest, raw = self.first.values(rows)
        s = hermite(self.of_instruments(moved).clip(-CLIP, CLIP))
        r = hermite(self.of_controls(rest).clip(-CLIP, CLIP)) if self.of_controls else []
        return v, s, r, raw @ self.first.pick["exogenous"], moved, raw

    def parts(self, rows: Rows) -> dict[str, list[Array]]:
        (v, s, r, Z, moved, raw), pick = self.inputs(rows), self.first.pick
        return {
            "y": [(rows.y - self.outcome[0]) / self.outcome[1]],
            "h": [self.Psi.matrix(rows.X).toarray()],
            **self.of_v(v, s, r, Z),
            "control bends": [raw @ pick["control bends"], *(r[1:] if rows.controls.size else ())],
            "constant": [np.ones(len(rows))],
            "seen": [moved, Z, (moved * Z.T).T, raw @ pick["exogenous bends"]],
            "seen bends": s[1:],
        }

    def __call__(self, rows: Rows) -> Array:
        return joined(self.parts(rows))

    def slope(self, coefficients: Array, rows: Rows) -> Array:
        """The derivative in v of lambda, whose columns have these coefficients."""
        v, s, r, Z, *_ = self.inputs(rows)
        above, below = (joined(self.of_v(v + h, s, r, Z)) @ coefficients for h in (STEP, -STEP))
        return (above - below) / (2 * STEP)


@dataclass(frozen=True, eq=False)
class SecondStage:
    """Variables are combinations of the model's columns, in which the outcome is standardised."""

    terms: Terms
    model: LinearModel
    pick: dict[str, Array]
    #: Orthonormal functions of the instruments, of which lambda's columns are taken net.
    seen: Array
    blocks: Blocks

    @classmethod
    def of(cls, sample: Sample, Psi: Tensor, first: FirstStageFit) -> "SecondStage":
        terms = Terms.of(sample, Psi, first)
        pick = picks(terms.parts(sample.preview[:1]))
        model = LinearModel.of(sample, terms, len(pick["y"]))
        names = ["constant", "seen"] + ["seen bends"] * (not sample.indexed)
        own = np.flatnonzero(np.hstack([pick[name] for name in names]).any(axis=1))
        seen, constant = model.beyond(own, own[:0]), pick["constant"]
        # Net of those, lambda explains nothing that the instruments see, as E[u | W] = 0 asks.
        net = (pick[name] - seen @ (seen.T @ model.gram @ pick[name]) for name in OF_CONTROL)
        v, control, products, further = net
        bends = pick["control bends"] - constant @ (constant.T @ model.gram @ pick["control bends"])
        lines, wiggles = (pick["h"] @ T for T in split(roughness(Psi, curvature)))
        penalised = zip(AMPLITUDES, (wiggles, control, products, bends, further), strict=True)
        blocks = Blocks.of(model, np.hstack([lines, v]), dict(penalised))
        return cls(terms, model, pick, seen, blocks)

    @property
    def y(self) -> Array:
        return self.pick["y"][:, 0]

    @property
    def to_curve(self) -> Array:
        """The map from a combination of the columns to h's coefficients, in the outcome's units."""
        return self.terms.outcome[1] * self.pick["h"].T

    def reported(self, fitted: Array) -> Array:
        """The coefficients of h and the controls, from the combination that is the fit."""
        (mean, scale), own = self.terms.outcome, self.pick["h"].T @ fitted
        net, rest = self.model.net, self.y - self.pick["h"] @ own
        controls = np.empty(0) if net.coefficients is None else net.coefficients @ rest
        return np.append(mean * self.terms.Psi.constant + scale * own, scale * controls)


@dataclass(frozen=True, eq=False)
class Solved:
    """The second stage at some penalties."""

    stage: SecondStage
    #: Each regressor's penalty.
    ridge: Array

    @cached_property
    def S(self) -> Array:
        """Such that the coefficients are `S @ gram @ y`, with e uncorrelated with m.

        Only a line in t(X) would see to that by itself. Otherwise h's penalty would have a say in
        its tilt, which is the instruments' alone.
        """
        stage, gram = self.stage, self.stage.model.gram
        S, constant = stage.blocks.solver(self.ridge), stage.pick["constant"][:, 0]
        m = stage.pick["seen"][:, 0] - constant * (constant @ gram @ stage.pick["seen"][:, 0])
        step, cross = S @ gram @ m, m @ gram @ stage.blocks.X
        return S + np.outer(step, m - cross @ S) / max(cross @ step, np.finfo(float).tiny)

    @cached_property
    def fitted(self) -> Array:
        return self.stage.blocks.X @ (self.S @ self.stage.model.gram @ self.stage.y)

    def loadings(self, directions: Array) -> Array:
        """L such that `directions @ fitted` is `L @ gram @ y`."""
        return directions @ self.stage.blocks.X @ self.S

    def bias(self, error: Array, noise: ByBlock) -> Array:
        """The covariance of `error @ truth`, if the blocks in `noise` have normal priors."""
        blocks = self.stage.blocks
        own = np.isin(blocks.owner, list(noise))
        root = error @ blocks.X[:, own] * np.sqrt(blocks.for_each(noise)[own] / self.ridge[own])
        return root @ root.T

    def scores(self, loadings: Array) -> Scores:
        """The scores of sums of e, whose `loadings` are on the columns and then the controls.

        A row moves such a sum by its e, by its part in taking lambda net of the instruments, and
        by what it does to every row's v.
        """
        stage, n = self.stage, self.stage.model.sample.nobs
        model, first = stage.model, stage.terms.first
        own, netting = self._parents
        rest = np.eye(loadings.shape[1] - len(model.gram))
        seen = loadings @ block_diag(model.gram @ stage.seen @ stage.seen.T, rest)
        through_v = first.scores.along((seen - loadings) @ self._moves)
        stages = replace(netting, S=seen / n, parent=netting), through_v
        return replace(own, S=loadings / n, stages=stages, parent=own)

    def reported_scores(self) -> Scores:
        """The scores of the coefficients of h and the controls."""
        stage, count = self.stage, len(self.stage.model.sample.control_names)
        of_h, explained = self.loadings(stage.to_curve), stage.model.net.coefficients
        rows = of_h if explained is None else np.vstack([of_h, -explained @ stage.pick["h"] @ of_h])
        of_controls = stage.terms.outcome[1] * np.eye(len(rows), count, -len(of_h))
        return self.scores(np.hstack([rows, of_controls]))

    @cached_property
    def _parents(self) -> tuple[Scores, Scores]:
        """The scores of this regression, and of lambda's on what the instruments see."""
        stage = self.stage
        own = stage.model.scores(self.S, stage.blocks.X, stage.y - self.fitted)
        return own, stage.model.scores(stage.seen.T, stage.seen, self._control)

    @cached_property
    def _of_control(self) -> Array:
        """Picks lambda's columns."""
        return np.hstack([self.stage.pick[name] for name in OF_CONTROL])

    @cached_property
    def _control(self) -> Array:
        """Lambda, net of what the instruments see."""
        raw, seen = self._of_control @ (self._of_control.T @ self.fitted), self.stage.seen
        return raw - seen @ (seen.T @ self.stage.model.gram @ raw)

    @cached_property
    def _moves(self) -> Array:
        """The mean products of the columns with lambda's derivatives in the first stage."""
        terms, model = self.stage.terms, self.stage.model
        slope = partial(terms.slope, self._of_control.T @ self.fitted)
        work = partial(_products, model.columns, slope, terms.first.net)
        sums = model.sample.total(work, "Errors", 4 * len(model.gram))
        return sums @ terms.first.slopes / model.sample.nobs


def _products(columns: Columns, slope: Columns, first: Columns, rows: Rows) -> Array:
    left, right = with_controls(columns)(rows), with_controls(first)(rows)
    return right.cross(left, rows.weighted(slope(rows))).T
