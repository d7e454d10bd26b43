"""The mean outcome under a link, as a curve that is not linear in its coefficients.

If everyone had the regressors x, the mean outcome would be

    m(x) = mean over the rows of G(h(x) + r_i) = G(q(h(x))),

where r_i is the rest of row i's index. The function q is increasing, smooth and nearly straight, so
a spline through its values q_k at a few nodes stands in for the rows.
"""

import math

import numpy as np

from pynpiv._bases.curves import Expansion
from pynpiv._bases.local import LocalMatrix
from pynpiv._families import OutcomeFamily
from pynpiv._frames.chunks import chunks
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative

#: A function's values, and then its derivatives up to some order.
Jet = list[Array]


@record("MeanCurve", eq=False)
class MeanCurve:
    family: OutcomeFamily
    #: h, on the link's scale.
    link: Expansion
    #: Values of h, and q at each.
    nodes: Array
    marginal: Array

    def values(self, X: Array, derivative: Derivative | None = None) -> Array:
        parts = (self._values(X[at], derivative) for at in chunks(len(X), 16))
        return np.concatenate(list(parts))

    def index(self, X: Array, derivative: Derivative | None) -> Jet:
        """q(h(x)), which is the link of the mean outcome."""
        h = [self.link.values(X, order) for order in _up_to(derivative)]
        return _composed(self._spline(self.marginal, h[0], len(h)), h)

    def gradient_of_index(self, X: Array, derivative: Derivative | None) -> Jet:
        """A row for each coefficient of h and each q_k, with the index's derivative in it.

        They are q'(h) psi_j(x), and phi_k(h), where q = sum_k q_k phi_k.
        """
        psi = [self.link.basis.matrix(X, order).toarray().T for order in _up_to(derivative)]
        h = [self.link.coefficients @ values for values in psi]
        phi = self._spline(np.eye(len(self.nodes)), h[0], len(h) + 1)
        slope = _composed([self.marginal @ values for values in phi[1:]], h)
        pairs = zip(_product(slope, psi), _composed(phi, h), strict=True)
        return [np.vstack(pair) for pair in pairs]

    def _values(self, X: Array, derivative: Derivative | None) -> Array:
        index = self.index(X, derivative)
        return _composed(self.family.derivatives(index[0]), index)[-1]

    def _spline(self, at_nodes: Array, t: Array, count: int) -> Jet:
        """The cubic spline through values at the nodes, which runs on straight beyond them."""
        from scipy.interpolate import CubicSpline

        spline = CubicSpline(self.nodes, at_nodes)
        inside = t.clip(self.nodes[0], self.nodes[-1])
        jet = [spline(inside, order).T for order in range(max(count, 2))]
        bends = [values * (inside == t) for values in jet[2:]]
        return [jet[0] + jet[1] * (t - inside), jet[1], *bends][:count]


@record("Tangent", eq=False)
class Tangent:
    """The basis in which a lighter fit's mean curve is linear, to the first order.

    With k the index of the reported curve and k_r that of the lighter fit, its functions are G'(k)
    times the derivatives of k_r, and last G(k) + G'(k) (k_r - k). So the lighter fit has the
    `coefficients` (0, ..., 0, 1). Its error and its gap from the curve are measured on the link's
    scale, where they are nearly normal however small the mean is.
    """

    curve: MeanCurve
    lighter: MeanCurve

    @property
    def size(self) -> int:
        return self.lighter.link.basis.size + len(self.lighter.nodes) + 1

    @property
    def coefficients(self) -> Array:
        return np.eye(self.size)[-1]

    def matrix(self, X: Array, derivative: Derivative | None = None) -> LocalMatrix:
        index = self.curve.index(X, derivative)
        G = self.curve.family.derivatives(index[0])
        gradients = self.lighter.gradient_of_index(X, derivative)
        gaps = map(np.subtract, self.lighter.index(X, derivative), index)
        changes = [np.vstack(pair) for pair in zip(gradients, gaps, strict=True)]
        columns = _product(_composed(G[1:], index), changes)[-1]
        columns[-1] += _composed(G, index)[-1]
        return LocalMatrix.dense(columns.T)


def _up_to(derivative: Derivative | None) -> list[Derivative | None]:
    if derivative is None:
        return [None]
    return [None, *(Derivative(derivative.column, k + 1) for k in range(derivative.order))]


def _composed(outer: Jet, inner: Jet) -> Jet:
    """The chain rule, to the second order at most. `outer` is taken at the inner's values."""
    jet = [outer[0]]
    if len(inner) > 1:
        jet.append(outer[1] * inner[1])
    if len(inner) > 2:
        jet.append(outer[2] * inner[1] ** 2 + outer[1] * inner[2])
    return jet


def _product(a: Jet, b: Jet) -> Jet:
    """Leibniz's rule."""
    orders = range(len(a))
    terms = ([math.comb(n, k) * a[k] * b[n - k] for k in range(n + 1)] for n in orders)
    return [sum(rest, first) for first, *rest in terms]
