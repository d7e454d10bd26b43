"""The second stage under a link, E[Y | X, W, C] = G(h(X) + C'g + lambda + offset).

It is fitted by iterated least squares. At an index eta with mean mu = G(eta), the working outcome
is z = eta - offset + (Y - mu) / G'(eta), and its weight is G'(eta). Every column is multiplied by
the root of that weight. Each working problem is then an ordinary second stage on the same sample,
so the penalties, the scores and the test of the assumption need nothing of their own.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from pynpiv._families import OutcomeFamily
from pynpiv._inference.scores import Features, dense
from pynpiv._instruments.linear import LinearModel
from pynpiv._methods.control_function.control import WIDE
from pynpiv._methods.control_function.second_stage import SecondStage, SecondStageFit
from pynpiv._penalties.layout import net_of_span
from pynpiv._penalties.likelihood import PenalisedBlocks
from pynpiv._sample import Columns, Net, Remembered, Rows, Sample
from pynpiv._sample.effects import Effects, at_rows
from pynpiv._typing import Array

#: The index is held within so much of that of the outcome's mean, so that nothing overflows.
FURTHEST = 30.0
#: The bytes in which the columns may wait from one iteration to the next.
ROOM = 2**29


@dataclass(frozen=True, eq=False)
class Index:
    """The index eta of each row. The outcome is the first of the columns."""

    family: OutcomeFamily
    y_mean: float
    #: The ordinary second stage's columns, followed by the controls.
    columns: Columns
    #: The combination of them that is the fit. At the start there is none.
    fitted: Array | None = None
    #: What each level of the absorbed effects adds.
    table: Array | None = None

    def __call__(self, rows: Rows) -> Array:
        centre = self.family.link(np.array(self.y_mean))
        return self.unbounded(rows).clip(centre - FURTHEST, centre + FURTHEST)

    def unbounded(self, rows: Rows) -> Array:
        return self._remembered(rows)

    @cached_property
    def _remembered(self) -> Remembered[Array]:
        # A copy, so that the index and its columns are freed as soon as the iteration moves on.
        return Remembered(replace(self)._values, 1)

    def _values(self, rows: Rows) -> Array:
        if self.fitted is None:  # halfway from each outcome to their mean
            return self.family.link((rows.y + self.y_mean) / 2)
        index = self.columns(rows) @ self.fitted + _offset(rows)
        return index if self.table is None else index + at_rows(self.table, rows)

    def weights(self, rows: Rows) -> Array:
        """G'(eta), over its value at the outcome's mean so that it has no units."""
        variance = self.family.variance
        return variance(self.family.mean(self(rows))) / variance(np.array(self.y_mean)) + 1e-14

    def working_outcome(self, rows: Rows) -> Array:
        index = self(rows)
        mean = self.family.mean(index)
        return index - _offset(rows) + (rows.y - mean) / (self.family.variance(mean) + 1e-300)

    def with_working_outcome(self, rows: Rows) -> Array:
        """The columns, with z in place of the outcome."""
        values = self.columns(rows).copy(order="F")
        values[:, 0] = self.working_outcome(rows)
        return values

    def halfway_to(self, other: "Index") -> "Index":
        assert self.fitted is not None and other.fitted is not None
        table = (
            None if self.table is None or other.table is None else (self.table + other.table) / 2
        )
        return replace(self, fitted=(self.fitted + other.fitted) / 2, table=table)


@dataclass(frozen=True, eq=False, kw_only=True)
class WorkingStage(SecondStage):
    """The working problem at an index. Its columns hold the controls."""

    ordinary: SecondStage
    index: Index
    #: Under the working weights: the effects, and what takes them out of the columns.
    effects: Effects | None
    net: Net
    #: The mean deviance at the index.
    deviance: float

    @classmethod
    def at(
        cls, ordinary: SecondStage, index: Index, held: PenalisedBlocks | None = None
    ) -> "WorkingStage":
        """The blocks are scaled by the working weights, unless they are `held` as they are."""
        sample = ordinary.model.sample
        count = len(sample.control_names)
        layout = ordinary.layout.followed_by("controls", count)
        effects = None
        if sample.effect_names:
            effects = Effects.of(sample.effect_sizes, sample.total_under(index.weights))
        net = net_of_effects(sample, index, effects, index.with_working_outcome, layout.width)
        columns = Remembered(partial(_working_columns, index, net), layout.width)
        sums = sample.total(partial(_sums, index, columns), "Fitting", 2 * layout.width)
        gram, deviance = (item / sample.nobs for item in sums)
        model = LinearModel(sample, columns, gram, holds_controls=True)

        def padded(combinations: Array) -> Array:
            return np.pad(combinations, ((0, count), (0, 0)))

        penalised = {name: padded(item) for name, item in ordinary.penalised.items()}
        lines = np.hstack([padded(ordinary.lines), layout.pick("controls")])
        blocks = (
            replace(held, model=model)
            if held
            else PenalisedBlocks.of(model, lines, penalised, wide=WIDE)
        )
        return cls(
            terms=ordinary.terms,
            layout=layout,
            model=model,
            seen=padded(ordinary.seen),
            blocks=blocks,
            lines=lines,
            penalised=penalised,
            ordinary=ordinary,
            index=index,
            effects=effects,
            net=net,
            deviance=float(deviance),
        )

    def index_of(self, fitted: Array) -> Index:
        """The index of a fit to this problem."""
        table = None if self.net.table is None else self.net.table @ (self.y - fitted)
        return replace(self.index, fitted=fitted, table=table)

    @property
    def centred_outcome(self) -> Array:
        """Penalties are bounded by the outcome's mean square, which must not count its level."""
        return net_of_span(self.model.gram, self.y, self.layout.pick("constant"))

    @property
    def free_in_h(self) -> int:
        return self.ordinary.free_in_h

    @property
    def unit(self) -> float:
        return 1.0

    @cached_property
    def sample_gram(self) -> Array:
        return block_diag(self.ordinary.model.gram, np.eye(len(self.model.sample.control_names)))

    @property
    def sample_model(self) -> LinearModel:
        return self.ordinary.model

    @property
    def features_for_derivatives(self) -> list[Features]:
        reweighted = partial(_scaled, self.index, self.model.columns)
        return [dense(self.index.columns), dense(reweighted)]

    def reported(self, fitted: Array) -> Array:
        return self._to_reported @ fitted

    def loadings_of_reported(self, fit: SecondStageFit) -> Array:
        return fit.loadings(self._to_reported)

    @cached_property
    def _to_reported(self) -> Array:
        """The columns of h are net of the controls, so their part returns to the controls."""
        if (on_controls := self.ordinary.model.net.coefficients) is None:
            return self.to_curve
        of_h = on_controls @ self.ordinary.layout.pick("h") @ self.to_curve
        return np.vstack([self.to_curve, self.layout.pick("controls").T - of_h])


def starting_index(ordinary: SecondStage, family: OutcomeFamily) -> Index:
    sample = ordinary.model.sample
    width = ordinary.layout.width + len(sample.control_names)
    columns = Remembered(partial(_with_controls, ordinary.model.net), width, ROOM)
    return Index(family, sample.y_mean, columns)


def net_of_effects(
    sample: Sample, index: Index, effects: Effects | None, columns: Columns, width: int
) -> Net:
    """Some columns less their fit on the effects, under the working weights."""
    if effects is None:
        return Net(columns)
    return Net.of_effects(sample.total_under(index.weights), effects, columns, width)


def _with_controls(columns: Columns, rows: Rows) -> Array:
    return np.vstack([columns(rows).T, rows.controls.T]).T


def _working_columns(index: Index, net: Net, rows: Rows) -> Array:
    values = net(rows)  # a copy of its own
    values *= np.sqrt(index.weights(rows))[:, None]
    return values


def _scaled(index: Index, columns: Columns, rows: Rows) -> Array:
    return columns(rows) * np.sqrt(index.weights(rows))[:, None]


def _sums(index: Index, columns: Columns, rows: Rows) -> tuple[Array, Array]:
    values = rows.weighted(columns(rows), 0.5)
    return values.T @ values, rows.weights @ index.family.deviance(rows.y, index(rows))


def _offset(rows: Rows) -> Array | float:
    return 0.0 if rows.offset is None else rows.offset
