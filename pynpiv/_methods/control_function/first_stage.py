"""The first stage t(X) = m(W, C) + v, in which an increasing t makes v about standard normal."""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from pynpiv._bases.coordinates import Coordinates
from pynpiv._bases.spline import Spline, mixed_breaks
from pynpiv._inference.scores import Combined, Scores
from pynpiv._instruments.features import MOST_PRODUCTS, Bends, NormalScores
from pynpiv._instruments.linear import LinearModel
from pynpiv._linalg import scaled_inverse_root
from pynpiv._methods.control_function.likelihood import Blocks, ByBlock
from pynpiv._methods.control_function.terms import Wiggles, joined, picks
from pynpiv._methods.control_function.transform import latent_scores, likeliest
from pynpiv._sample import Columns, Remembered, Rows, Sample, continuous
from pynpiv._sample.variables import FEW_VALUES
from pynpiv._typing import Array, Derivative

SEGMENTS = 6
#: The likelihood's sum of log t' is taken over so many bins of the regressor.
BINS = 200
#: With more numeric instruments than this, m is linear in them or in their index.
MOST_CURVED = 3
SLOPE = Derivative(0, 1)


@dataclass(frozen=True, eq=False)
class Terms:
    """The columns of t and of m."""

    column: int
    t: Spline
    #: For a discrete regressor, its values and their normal scores, in which t is a line.
    latent: tuple[Array, Array] | None
    on_W: Coordinates
    #: Which of the instruments' coordinates are exogenous regressors.
    is_exogenous: Array
    #: By coordinate.
    wiggles: dict[int, Wiggles]
    scores: dict[int, NormalScores]
    pairs: list[tuple[int, int]]
    bends: Bends

    @classmethod
    def of(cls, sample: Sample) -> "Terms":
        rows, (item,) = sample.subsample, sample.endogenous
        column, on_W = sample.regressors.index(item), Coordinates.of(sample, "W", rows)
        shape = (1, 1) if item.distinct and item.distinct <= FEW_VALUES else (3, SEGMENTS)
        t = Spline.on(0, shape[0], mixed_breaks(sample.subsample_of("X")[:, column], shape[1]))
        is_exogenous = np.isin(on_W.column, [j for _, j in sample.exogenous])
        Z = on_W(sample.subsample_of("W"))
        numeric = np.isin(on_W.column, continuous(sample.instruments))
        if sample.indexed or len(continuous(sample.excluded)) > MOST_CURVED:
            numeric &= is_exogenous  # a spline in an index would find each judge's own mean again
        curved = np.flatnonzero(numeric).tolist()
        pairs = itertools.combinations(range(on_W.size if on_W.size <= MOST_PRODUCTS else 0), 2)
        numbers = rows.controls[:, :0] if rows.numbers is None else rows.numbers
        wiggles = {k: Wiggles.of(Z[:, k]) for k in curved}
        scores = {k: NormalScores.of(Z[:, k]) for k in curved}
        apart = [(a, b) for a, b in pairs if on_W.column[a] != on_W.column[b]]
        latent = latent_scores(item) if item.values else None
        return cls(column, t, latent, on_W, is_exogenous, wiggles, scores, apart, Bends.of(numbers))

    def of_t(self, x: Array, derivative: Derivative | None = None) -> Array:
        x = x if self.latent is None else np.interp(x, *self.latent)
        return self.t.matrix(x[:, None], derivative).toarray()[:, 1:]

    def parts(self, rows: Rows) -> dict[str, list[Array]]:
        Z, held = self.on_W(rows.W), self.is_exogenous
        normal = [self.scores[k](z) if k in self.scores else z for k, z in enumerate(Z.T)]
        wiggles = {k: own(Z[:, k]) for k, own in self.wiggles.items()}
        products = {(a, b): normal[a] * normal[b] for a, b in self.pairs}
        return {
            "t": [self.of_t(rows.X[:, self.column])],
            "instruments": [Z[:, ~held]],
            "wiggles": [values for k, values in wiggles.items() if not held[k]],
            "products": [values for pair, values in products.items() if not held[[*pair]].all()],
            "constant": [np.ones(len(rows))],
            "exogenous": [Z[:, held]],
            "exogenous bends": [
                *(values for k, values in wiggles.items() if held[k]),
                *(values for pair, values in products.items() if held[[*pair]].all()),
            ],
            "control bends": [] if rows.numbers is None else [self.bends(rows.numbers)],
        }

    def __call__(self, rows: Rows) -> Array:
        return joined(self.parts(rows))


@dataclass(frozen=True, eq=False)
class FirstStageFit:
    terms: Terms
    pick: dict[str, Array]
    #: The terms as they are, and net of the controls and effects.
    raw: Columns
    net: Columns
    #: The terms' coefficients on the controls.
    controls: Array | None
    #: The combination of the net terms that is v.
    residual: Array
    #: Of t's coefficients, m's and the controls': their scores, and how v moves with them.
    scores: Scores
    slopes: Array

    def values(self, rows: Rows) -> tuple[Array, Array, Array, Array]:
        """v, the instruments' part of m, the controls' part, and the terms as they are."""
        raw, pick = self.raw(rows), self.pick
        own = np.hstack([pick["instruments"], pick["wiggles"], pick["products"]]).any(axis=1)
        rest = raw @ (-self.residual * ~(own | pick["t"].any(axis=1)))
        if self.controls is not None:
            rest += rows.controls @ (self.controls @ self.residual)
        return self.net(rows) @ self.residual, raw @ (-self.residual * own), rest, raw


def fit_first_stage(sample: Sample) -> FirstStageFit:
    terms = Terms.of(sample)
    pick, x = picks(terms.parts(sample.preview[:1])), sample.subsample_of("X")[:, terms.column]
    hats = Spline.on(terms.column, 1, mixed_breaks(x, BINS))
    raw = Remembered(terms, len(pick["t"]))
    model, binned = sample.together(
        partial(LinearModel.of, sample, raw, raw.width),
        partial(sample.total, lambda r: hats.matrix(r.X).column_sums(r.weights), "First stage"),
    )
    T, shares = pick["t"], binned / sample.nobs
    gram, slopes = model.gram, terms.of_t(hats.low + hats.span * hats.breaks, SLOPE)
    free = np.hstack([pick["constant"], pick["instruments"], pick["exogenous"]])
    names = "wiggles", "products", "exogenous bends", "control bends"
    blocks = Blocks.of(model, free, {name: pick[name] for name in names})

    def transformed(penalties: ByBlock) -> tuple[Array, Array, Array]:
        """t's coefficients given m's penalties, the Hessian of their likelihood, and m's solver."""
        S = blocks.solver(blocks.for_each(penalties))
        left = T.T @ gram @ (T - blocks.X @ (S @ gram @ T))
        return *likeliest(left, slopes, shares, terms.t.greville[1:]), S

    start = T @ transformed(dict.fromkeys(names, 1 / sample.nobs))[0]
    a, hessian, S = transformed(blocks.choose(start, dict.fromkeys(names, 1e4)).likeliest)
    of_m = S @ gram @ T
    left = T - blocks.X @ of_m
    # A row moves t's coefficients, and m follows those besides moving by itself.
    root, parent = scaled_inverse_root(hessian), model.scores(S, blocks.X, left @ a)
    follow = np.vstack([np.eye(len(a)), of_m, np.zeros((len(sample.control_names), len(a)))])
    follow = follow @ root @ root.T / sample.nobs
    own = np.pad(parent.S, ((len(a), 0), (0, 0)))
    own[:, : len(gram)] -= follow @ left.T
    direct = Combined(Remembered(partial(_jacobian, terms, a), len(a)), follow)
    scores = replace(parent, S=own, direct=direct, parent=parent)
    controls = model.net.coefficients
    moves = block_diag(np.hstack([T, -blocks.X]), -np.eye(len(sample.control_names)))
    return FirstStageFit(terms, pick, raw, model.columns, controls, left @ a, scores, moves)


def _jacobian(terms: Terms, a: Array, rows: Rows) -> Array:
    """The part of a row's scores that comes from its log t'."""
    slopes = terms.of_t(rows.X[:, terms.column], SLOPE)
    return slopes * (rows.weights / (slopes @ a))[:, None]
