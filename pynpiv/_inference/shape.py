"""Sup-t tests that a curve is a polynomial of low degree, monotone, concave or convex."""

import itertools
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from scipy.linalg import khatri_rao

from pynpiv._bases.local import Basis
from pynpiv._inference.bands import Process, largest_absolute, quantile
from pynpiv._linalg import column_space
from pynpiv._sample import Variable
from pynpiv._storage.records import record
from pynpiv._typing import Array, Derivative

#: The steps over which slopes and bends are checked, as shares of the points' range.
STEPS = (1.0, 0.5, 0.25, 0.125)
DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
#: Gives some linear functions of h, one to a row, in any basis.
Contrasts = Callable[[Basis], Array]


@record("ShapeTest")
class ShapeTest:
    """The outcome of `NPIVResult.test`.

    Attributes
    ----------
    null : str
        The hypothesis, as it was named.
    statistic : float
        For a shape, the largest studentised departure from it over the points. For "exogenous"
        and "valid_instruments", a Wald statistic.
    critical_value : float
        The value above which the test rejects at level `alpha`.
    pvalue : float
        For a shape, the share of bootstrap draws at least as large, counting the sample as one.
    alpha : float
        The level of the test.
    df : int or None
        The number of restrictions in a Wald statistic.

    Examples
    --------
    >>> from pynpiv import load_engel95, npiv
    >>> npiv("leisure ~ logexp | logwages", load_engel95()).test("constant").reject
    True
    """

    null: str
    statistic: float
    critical_value: float
    pvalue: float
    alpha: float
    df: int | None = None

    @property
    def reject(self) -> bool:
        """Whether the null is rejected at level `alpha`."""
        return self.statistic > self.critical_value

    def __repr__(self) -> str:
        return (
            f"ShapeTest(null={self.null!r}, statistic={self.statistic:.3f}, "
            f"critical_value={self.critical_value:.3f}, pvalue={self.pvalue:.4f})"
        )


def form_contrasts(null: str, X: Array, variables: Sequence[Variable]) -> Contrasts:
    """A curve less its best approximation over the points by such a polynomial."""
    lines = [
        1.0 * (x[:, None] == np.unique(x))
        if item.is_category
        else ((x - x.mean()) / (x.std() or 1))[:, None]
        for item, x in zip(variables, X.T, strict=True)
    ]
    columns = [np.ones((len(X), 1))]
    for factors in itertools.combinations_with_replacement([*lines, columns[0]], DEGREES[null]):
        columns.append(reduce(lambda a, b: khatri_rao(a.T, b.T).T, factors, columns[0]))
    span = column_space(np.hstack(columns))

    def contrasts(basis: Basis) -> Array:
        psi = basis.matrix(X).toarray()
        return _significant(psi - span @ (span.T @ psi), psi)

    return contrasts


def slope_contrasts(X: Array, column: int, basis: Basis) -> Array:
    """Slopes, which find a sharp dip, and changes over longer steps, which find a gentle one."""
    x = X[:, column]
    starts = np.tile(X[x < x.max()], (len(STEPS), 1))
    ends = starts.copy()
    steps = np.repeat(STEPS, len(starts) // len(STEPS)) * np.ptp(x)
    ends[:, column] = np.minimum(starts[:, column] + steps, x.max())
    changes = basis.matrix(ends).toarray() - basis.matrix(starts).toarray()
    return np.vstack([basis.matrix(X, Derivative(column, 1)).toarray(), changes])


def bend_contrasts(X: Array, column: int, basis: Basis) -> Array:
    """Second differences over steps of several lengths."""
    x = X[:, column]
    half = np.repeat(STEPS, len(X)) * np.ptp(x) / 2
    middles = np.tile(X, (len(STEPS), 1))
    shift = np.outer(half, np.eye(X.shape[1])[column])
    middles[:, column] = np.clip(middles[:, column], x.min() + half, x.max() - half)
    left, middle, right = (basis.matrix(middles + k * shift).toarray() for k in (-1, 0, 1))
    return _significant(left - 2 * middle + right, middle)


def discrete_contrasts(values: Array, is_bend: bool, X: Array, column: int, basis: Basis) -> Array:
    """Changes, or second differences, in a regressor that takes only these values, as X does."""
    values = values[(values >= X[:, column].min()) & (values <= X[:, column].max())]
    last = len(values) - 1
    is_moved = np.arange(X.shape[1]) == column
    reaches = np.unique(np.array([0, *STEPS]) * last // (1 + is_bend)).clip(1).astype(int)
    reach = np.repeat(reaches, len(X))
    points = np.tile(X, (len(reaches), 1))
    at = np.searchsorted(values, points[:, column]).clip(reach * is_bend, last - reach)
    left, middle, right = ends = values[[at - reach * is_bend, at, at + reach]][..., None]
    a, b, c = (basis.matrix(np.where(is_moved, x, points)).toarray() for x in ends)
    if not is_bend:
        return c - b
    return _significant(c - b - (b - a) * ((right - middle) / (middle - left)), b)


def _significant(contrast: Array, psi: Array) -> Array:
    """Zero, if the basis holds nothing that departs from the null and this is rounding error."""
    return contrast * (np.abs(contrast).max() > 1e-9 * np.abs(psi).max())


def sup_t(null: str, processes: Sequence[Process], contrasts: Contrasts, alpha: float) -> ShapeTest:
    """Look for a contrast that departs from zero, the least favourable null, in the wrong way."""
    by_process = []
    wrong = 1 if null in ("decreasing", "concave") else -1
    for process in processes:
        L = process.studentised(contrasts(process.curve.basis))
        draws = process.stacked
        largest = largest_absolute(L, draws) if null in DEGREES else (wrong * L @ draws).max(0)
        by_process.append(largest)
    suprema = np.max(by_process, axis=0)
    pvalue = float(np.mean(suprema >= suprema[0]))
    return ShapeTest(null, float(suprema[0]), quantile(suprema[1:], 1 - alpha), pvalue, alpha)
