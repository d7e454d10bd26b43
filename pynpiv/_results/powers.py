"""A curve that is a polynomial, as the coefficients of its argument's powers."""

import numpy as np
import pandas as pd
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from pynpiv._bases.curves import Expansion, LinearCurve
from pynpiv._bases.local import Basis
from pynpiv._inference.estimate import Estimate, wald
from pynpiv._results.evaluator import COLUMNS, Evaluator
from pynpiv._typing import Array

#: The coefficient of each power, from the first on.
Powers = dict[int, Estimate]


def powers_of(evaluator: Evaluator, degree: int, low: float, high: float) -> Powers:
    """The evaluator's curve must have this degree. Its argument runs from `low` to `high`."""
    curve = evaluator.curve
    free = evaluator.free if isinstance(evaluator.free, LinearCurve) else evaluator.with_errors
    assert isinstance(curve, Expansion) and isinstance(free, LinearCurve)
    L, of_free = (_loadings(item.basis, degree, low, high)[1:] for item in (curve, free))
    se = np.sqrt(np.einsum("ij,ij->i", of_free @ free.covariance, of_free).clip(0))
    rows = zip(L @ curve.coefficients, se, of_free @ free.coefficients, strict=True)
    return {
        power: wald(estimate, error, evaluator.alpha, evaluator.dof, centre)
        for power, (estimate, error, centre) in enumerate(rows, 1)
    }


def _loadings(basis: Basis, degree: int, low: float, high: float) -> Array:
    """A row for each power from zero, with its coefficient in each of the basis's functions."""
    nodes = chebyshev.chebpts1(degree + 1)
    values = basis.matrix(low + (high - low) * (nodes[:, None] + 1) / 2).toarray()
    in_chebyshev = np.linalg.solve(chebyshev.chebvander(nodes, degree), values)
    each = (Chebyshev.basis(k, (low, high)).convert(kind=Polynomial) for k in range(degree + 1))
    in_powers = np.array([np.pad(item.coef, (0, degree - item.degree())) for item in each])
    return in_powers.T @ in_chebyshev


def as_frame(powers: Powers | None) -> pd.DataFrame | None:
    if powers is None:
        return None
    rows = [[getattr(item, name) for name in COLUMNS] for item in powers.values()]
    return pd.DataFrame(rows, pd.Index(list(powers), name="power"), COLUMNS, float)


def term_of_power(name: str, power: int) -> str:
    """A power's row in a table."""
    return name if power == 1 else f"{name}^{power}"
