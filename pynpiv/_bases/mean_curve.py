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

    def tangent(self, X: Array, derivative: Derivative | None) -> Array:
        """A row for each coefficient of h and each q_k, with m's derivative in it, and then m.

        They are G'(q(h)) q'(h) psi_j(x), and G'(q(h)) phi_k(h), where q = sum_k q_k phi_k.
        """
        psi = [self.link.basis.matrix(X, order).toarray().T for order in _up_to(derivative)]
        h = [self.link.coefficients @ values for values in psi]
        phi = self._spline(np.eye(len(self.nodes)), h[0], len(h) + 1)
        q = [self.marginal @ values for values in phi]
        G = self.family.derivatives(q[0])
        index = _composed(q, h)
        slope = _composed(G[1:], index)
        of_h = _product(_product(slope, _composed(q[1:], h)), psi)
        of_q = _product(slope, _composed(phi, h))
        return np.vstack([of_h[-1], of_q[-1], _composed(G, index)[-1]])

    def _values(self, X: Array, derivative: Derivative | None) -> Array:
        h = [self.link.values(X, order) for order in _up_to(derivative)]
        index = _composed(self._spline(self.marginal, h[0], len(h)), h)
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
    """The basis in which a mean curve is linearised: its derivatives, and then the curve itself.

    So the curve has the `coefficients` (0, ..., 0, 1), and their errors are those of its own.
    """

    curve: MeanCurve

    @property
    def size(self) -> int:
        return self.curve.link.basis.size + len(self.curve.nodes) + 1

    @property
    def coefficients(self) -> Array:
        return np.eye(self.size)[-1]

    def matrix(self, X: Array, derivative: Derivative | None = None) -> LocalMatrix:
        return LocalMatrix.dense(self.curve.tangent(X, derivative).T)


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
