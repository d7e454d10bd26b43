"""The mean outcome if everyone had x: Blundell and Powell's average structural function.

With r_i = eta_i - h(X_i) the rest of row i's index, it is M(h(x)), where M(t) = E[G(t + r)]. The
curve keeps q_k, the link of M at each of a few nodes t_k. With u_k = G'(t_k + r) / G'(q_k), the
error of q_k is

    E[u_k (error of eta)] - E[u_k psi]'(error of h's coefficients) + (error of averaging the rows).
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pynpiv._bases.curves import Expansion
from pynpiv._bases.mean_curve import MeanCurve
from pynpiv._errors import DataError
from pynpiv._families import OutcomeFamily
from pynpiv._links.index import LinkIndex
from pynpiv._links.newton import WorkingProblem, net_of_effects
from pynpiv._sample import Columns, Net, Remembered, Rows, Sample
from pynpiv._typing import Array

#: The nodes are at most one apart, and reach at most this far from the median of h.
REACH = 10.0


@dataclass(frozen=True, eq=False)
class Counterfactual:
    """The rows' indexes if h were at each of the nodes."""

    family: OutcomeFamily
    index: LinkIndex
    h: Expansion
    nodes: Array

    @classmethod
    def of(
        cls, sample: Sample, family: OutcomeFamily, index: LinkIndex, h: Expansion
    ) -> "Counterfactual":
        values = h.values(sample.subsample_of("X"))
        middle = float(np.median(values))
        nodes = middle + np.arange(2.0)
        if not family.is_collapsible:
            low = max(values.min(), middle - REACH) - 1
            high = min(values.max(), middle + REACH) + 1
            nodes = np.linspace(low, high, math.ceil(high - low) + 2)
        return cls(family, index, h, nodes)

    def __call__(self, rows: Rows) -> Array:
        return (self.nodes[:, None] + self.rest(rows)).T

    def rest(self, rows: Rows) -> Array:
        """r, each row's index less its h."""
        return self.index.unbounded(rows) - self.h.values(rows.X)

    def means(self, rows: Rows) -> Array:
        return self.family.mean(self(rows))

    def sums(self, rows: Rows) -> Array:
        return rows.weights @ self.means(rows)

    def curve(self, means: Array) -> MeanCurve:
        return MeanCurve(self.family, self.h, self.nodes, self.family.link(means))


def means_at_nodes(sample: Sample, *fits: Counterfactual) -> list[Array]:
    """M at each fit's nodes. The first fit is refused if the data do not bound that."""
    width = 2 * fits[0].index.columns.width
    *sums, unfounded = sample.together(
        *(partial(sample.total, item.sums, "Averaging", width) for item in fits),
        partial(_unfounded_sum, sample, fits[0]),
    )
    if not unfounded <= sums[0][0] / 2:
        raise _rests_on_zeros(sample)
    return [total / sample.nobs for total in sums]


class NodeErrors(NamedTuple):
    """What the errors of the q_k take from the rows."""

    #: The u_k, net of the absorbed effects.
    u: Columns
    #: A row for each node: E[u_k c] for the working problem's columns c, and E[u_k psi].
    with_columns: Array
    with_basis: Array
    #: The part of the rows' scores that passes through neither the columns nor a first stage.
    direct: Columns

    @classmethod
    def of(
        cls, problem: WorkingProblem, residual: Array, fit: Counterfactual, means: Array
    ) -> "NodeErrors":
        """`residual` is the fit's, as a combination of the problem's columns."""
        sample = problem.model.sample
        index = problem.index
        n = sample.nobs
        width = 2 * index.columns.width
        # u_k over the working weight, so that a mean times u_k is a sum in the working problem.
        ratios = Remembered(partial(_ratios, index, fit, means), width)
        net = net_of_effects(sample, index, problem.effects, ratios, width)
        work = partial(_products, index, problem.model.columns, fit, ratios)
        with_columns, with_basis = (item / n for item in sample.total(work, "Averaging", width))
        residuals = partial(_residuals, index, problem.net, residual)
        direct = Remembered(partial(_direct, fit, means, net, residuals, n), len(means))
        return cls(partial(_times_weights, index, net), with_columns, with_basis, direct)


def _unfounded_sum(sample: Sample, counterfactual: Counterfactual) -> float:
    """The part of the first node's sum that comes from rows whose r the data do not bound.

    A zero count shows only that h + r is low. So where counts are all zero, h can fall as far as r
    rises, and an r above that of every positive outcome is an extrapolation.
    """
    rows = sample.subsample
    if counterfactual.family.limits[1] < math.inf or not rows.y.any():
        return 0.0
    highest = counterfactual.rest(rows)[rows.y > 0].max()
    return sample.total(partial(_sum_above, counterfactual, highest), "Averaging", 4)


def _sum_above(counterfactual: Counterfactual, highest: float, rows: Rows) -> float:
    is_above = (counterfactual.rest(rows) > highest) & (rows.y == 0)
    return float(rows.weights[is_above] @ counterfactual.means(rows)[is_above, 0])


def _rests_on_zeros(sample: Sample) -> DataError:
    name = sample.endogenous[0].name
    return DataError(
        f"The outcome {sample.outcome!r} is always zero over part of the range of {name!r}, as "
        "demand is beyond a choke price. A log link reaches zero only at minus infinity, so it "
        f"cannot tell what those rows would have at another {name!r}, and they would decide the "
        "mean outcome. Use npiv(), or the default family, which have no link."
    )


def _ratios(index: LinkIndex, counterfactual: Counterfactual, means: Array, rows: Rows) -> Array:
    variance = counterfactual.family.variance
    return variance(counterfactual.means(rows)) / variance(means) / index.weights(rows)[:, None]


def _times_weights(index: LinkIndex, columns: Columns, rows: Rows) -> Array:
    return columns(rows) * index.weights(rows)[:, None]


def _residuals(index: LinkIndex, net: Net, residual: Array, rows: Rows) -> Array:
    """The working residuals times their weights, which is about Y - mu in the model's units."""
    return net(rows) @ residual * index.weights(rows)


def _products(
    index: LinkIndex, columns: Columns, counterfactual: Counterfactual, ratios: Columns, rows: Rows
) -> tuple[Array, Array]:
    weights = index.weights(rows)[:, None]
    u = rows.weighted(ratios(rows)) * weights
    return (u / np.sqrt(weights)).T @ columns(rows), counterfactual.h.basis.matrix(
        rows.X
    ).cross_with(u).T


def _direct(
    counterfactual: Counterfactual, means: Array, net: Net, residuals: Columns, n: int, rows: Rows
) -> Array:
    """A row's part in averaging, and in the error of its own absorbed effects."""
    values = (counterfactual.means(rows) - means) / counterfactual.family.variance(means)
    if net.table is not None:
        values += (net.columns(rows) - net(rows)) * residuals(rows)[:, None]
    return rows.weighted(values) / n
