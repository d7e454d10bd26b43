"""Penalised least squares from a Gram matrix, with penalties chosen by restricted likelihood.

The regressors are free, or belong to a named block that has one ridge penalty p. With Z the
block's regressors net of all others, d the eigenvalues of Z'Z / n, and R(p) the least penalised
mean square, the restricted log likelihood is

    -1/2 [ sum_j log(1 + d_j / p) + (n / D) log R(p) ].

D is the block's design effect: n weighted or clustered rows tell as much of its coefficients as
n / D independent rows of equal weight.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pynpiv._inference.covariance import variances_of
from pynpiv._instruments.linear import LinearModel
from pynpiv._instruments.ridge import NEGLIGIBLE, orthonormal_span
from pynpiv._linalg import eigen, scaled_inverse_root
from pynpiv._tuning.plausible import PenaltySearch
from pynpiv._typing import Array

PENALTIES = np.logspace(-12, 3, 151)
SEARCH = PenaltySearch(PENALTIES, likelihood_drop=2.0, undersmoothing=3.0)
#: How many times the search goes through the blocks.
SWEEPS = 3
#: A block's design effect is the mean over so many of its least penalised directions.
LEADING_DIRECTIONS = 3
#: Stands for the block of a regressor that has no penalty.
FREE = ""
#: A penalty that leaves a regressor out.
LEFT_OUT = 1e9

#: A number for each block, by its name.
ByBlock = dict[str, float]


class Choice(NamedTuple):
    """Each block's likeliest penalty, and the lightest that is plausible."""

    likeliest: ByBlock
    lightest: ByBlock
    #: The residual's variance over n / D. A coefficient's prior variance is this over its penalty.
    noise: ByBlock

    def with_penalty(self, name: str, penalty: float | None) -> "Choice":
        """The choice with one block's penalty as the caller gave it, if they did."""
        if penalty is None or name not in self.likeliest:
            return self
        lightest = self.lightest | {name: min(penalty, self.lightest[name])}
        return Choice(self.likeliest | {name: penalty}, lightest, self.noise)


@dataclass(frozen=True, eq=False)
class PenalisedBlocks:
    """Regressors, as combinations of a model's columns."""

    model: LinearModel
    #: The free regressors, orthonormal, and then the others net of those.
    X: Array
    #: The name of each regressor's block.
    owner: Array
    #: The blocks whose prior variance is not chosen, but is the most that their amplitude allows.
    wide: Collection[str] = ()

    @classmethod
    def of(
        cls,
        model: LinearModel,
        free: Array,
        penalised: Mapping[str, Array],
        unscaled: Collection[str] = (),
        wide: Collection[str] = (),
    ) -> "PenalisedBlocks":
        """A block is scaled so that its variances sum to one, or left out if it adds nothing.

        The `unscaled` ones stay as they are, so that their priors also bound what the rows cannot
        show.
        """
        gram = model.gram
        free = orthonormal_span(gram, free)
        parts = {FREE: free}
        for name, columns in penalised.items():
            columns = columns - free @ (free.T @ gram @ columns)
            variance = 1.0 if name in unscaled else np.sum(columns * (gram @ columns))
            if variance > NEGLIGIBLE:
                parts[name] = columns / np.sqrt(variance)
        owner = np.repeat(list(parts), [part.shape[1] for part in parts.values()])
        return cls(model, np.hstack(list(parts.values())), owner, wide)

    @property
    def names(self) -> list[str]:
        """The penalised blocks, in the order in which they are searched."""
        return [name for name in dict.fromkeys(self.owner.tolist()) if name != FREE]

    @property
    def dof(self) -> float:
        """The rows, less the free regressors, the controls and the absorbed effects."""
        sample = self.model.sample
        effects = sample.effects.parameters if sample.effects else 0
        taken = np.count_nonzero(self.owner == FREE) + self.model.ncontrols + effects
        return max(sample.nobs - int(taken), 1)

    def for_each(self, values: ByBlock) -> Array:
        """Each regressor's value: that of its block, or zero if it is free."""
        return np.array([values.get(name, 0.0) for name in self.owner.tolist()])

    def inverse_root(self, ridge: Array) -> Array:
        """A root of the inverse of the Gram matrix, with a penalty added for each regressor."""
        return scaled_inverse_root(self.X.T @ self.model.gram @ self.X + np.diag(ridge))

    def solver(self, ridge: Array) -> Array:
        """S such that the coefficients of y are `S @ gram @ y`."""
        root = self.inverse_root(ridge)
        return root @ (self.X @ root).T

    def bias(self, error: Array, prior_variances: Array) -> Array:
        """The covariance of `error @ truth`, if each regressor's coefficient has such a prior."""
        root = error @ self.X * np.sqrt(prior_variances)
        return root @ root.T

    def choose(self, y: Array, amplitudes: ByBlock) -> Choice:
        """The penalties for an outcome. No block's prior variance exceeds its amplitude times y's.

        The design effects take residuals. Those come from a cautious fit, since a light one would
        fit the clusters' own shocks and so hide them.
        """
        ridge = self.for_each(self.cautious(y, amplitudes).likeliest)
        coefficients = self.solver(ridge) @ self.model.gram @ y
        return self.search(y, amplitudes, self.design_effects(y - self.X @ coefficients))

    def cautious(self, y: Array, amplitudes: ByBlock) -> Choice:
        """The penalties if each cluster were worth one row. They take no pass over the rows."""
        rows_per_unit = max(self.dof / min(self.model.sample.errors.effective), 1.0)
        return self.search(y, amplitudes, dict.fromkeys(self.names, rows_per_unit))

    def design_effects(self, residual: Array) -> ByBlock:
        """For each block, its coefficients' sandwich variance over their classical one, or 1."""
        gram = self.model.gram
        leading = {name: self._leading(name) for name in self.names}
        if not any(part.size for part in leading.values()):
            return dict.fromkeys(self.names, 1.0)
        directions = np.hstack(list(leading.values()))
        owner = np.repeat(self.names, [part.shape[1] for part in leading.values()])
        scores = self.model.scores(directions.T, directions, residual).along(np.eye(len(owner)))
        # Without any correction, so that `small_sample` never changes an estimate.
        sandwich = variances_of(self.model.sample.without_correction(), scores)
        classical = max(residual @ gram @ residual, NEGLIGIBLE**2) / self.dof
        ratios = {name: sandwich[owner == name].mean() / classical for name in set(owner.tolist())}
        return {name: max(ratios.get(name, 1.0), 1.0) for name in self.names}

    def search(self, y: Array, amplitudes: ByBlock, design_effects: ByBlock) -> Choice:
        """Maximise the likelihood over one block's penalty at a time, from the heaviest."""
        is_free = self.owner == FREE
        both = np.column_stack([self.X, y])
        products = both.T @ self.model.gram @ both
        total = products[-1, -1]
        products[-1, -1] -= np.sum(products[:-1, -1][is_free] ** 2)
        choice = Choice(dict.fromkeys(self.names, PENALTIES[-1]), {}, {})
        for name in self.names * SWEEPS:
            d, mean_squares = self._profile(products, name, choice.likeliest)
            mean_squares = np.maximum(mean_squares, 1e-13 * total)  # the fit may be exact
            worth = self.dof / design_effects[name]
            complexity = np.log1p(d / PENALTIES[:, None]).sum(axis=1)
            likelihood = -(complexity + worth * np.log(mean_squares)) / 2
            is_too_light = mean_squares / worth > PENALTIES * amplitudes[name] * total
            likelihood[:-1][is_too_light[:-1]] = -np.inf
            best = likelihood.argmax()
            choice.lightest[name] = SEARCH.lightest(likelihood)
            if name in self.wide:
                best = np.isfinite(likelihood).argmax()
                choice.lightest[name] = PENALTIES[best]
            choice.likeliest[name] = PENALTIES[best]
            choice.noise[name] = mean_squares[best] / worth
        return choice

    def _profile(self, products: Array, name: str, penalties: ByBlock) -> tuple[Array, Array]:
        """d, and R(p) at each of the `PENALTIES`, with the other blocks' penalties held.

        `products` are the mean products of the regressors and, last, the outcome.
        """
        in_block = np.append(np.flatnonzero(self.owner == name), -1)
        others = np.flatnonzero((self.owner != name) & (self.owner != FREE))
        cross = products[others[:, None], in_block]
        held = products[others[:, None], others] + np.diag(self.for_each(penalties)[others])
        left = products[in_block[:, None], in_block] - cross.T @ np.linalg.solve(held, cross)
        d, vectors = eigen(left[:-1, :-1])
        d = d.clip(0)
        explained = ((left[-1, :-1] @ vectors) ** 2 / (d + PENALTIES[:, None])).sum(axis=1)
        return d, left[-1, -1] - explained

    def _leading(self, name: str) -> Array:
        """The directions of a block that its penalty shrinks least, each with unit variance."""
        columns = self.X[:, self.owner == name]
        return orthonormal_span(self.model.gram, columns)[:, -LEADING_DIRECTIONS:]
