"""Checks of the instruments for the estimators that have no sieve of their own to judge by."""

import math

import numpy as np

from pynpiv._bases.coordinates import Coordinates
from pynpiv._call import warn
from pynpiv._errors import DataError, IdentificationError, WeakInstrumentWarning
from pynpiv._linalg import column_space
from pynpiv._sample import Sample
from pynpiv._typing import Array

#: The usual rule of thumb for a first-stage F statistic.
WEAK_F = 10.0
LINE = "npiv() with J_x_degree=1, J_x_segments=1"


def require_instrument_values(sample: Sample, needed: int, remedy: str = LINE) -> None:
    """Discrete instruments identify no more coefficients than they have values."""
    values = math.prod(item.distinct or math.inf for item in sample.excluded)
    if sample.endogenous and values < needed:
        names = " and ".join(repr(item.name) for item in sample.excluded)
        raise IdentificationError(
            f"The instrument {names} takes only {values} values, so it identifies at most "
            f"{values} coefficients, and this curve needs {needed}. Ask for fewer; two values "
            f"identify a straight line, as in {remedy}."
        )


def require_one_instrument(sample: Sample, estimator: str) -> None:
    if len(sample.instruments) > 1 or sample.instruments[0].ncolumns > 1:
        raise DataError(f"{estimator}() takes one numeric instrument. Use npiv() for these.")


def first_stage_strength(sample: Sample) -> float | None:
    """The smallest partial canonical correlation of the endogenous regressors with cubics in
    the excluded instruments. It warns if that is weak, and is None in a regression."""
    rows = sample.rows[:: sample.nobs // 200_000 + 1]
    root = np.sqrt(rows.weights)[:, None]
    on_X, on_W = Coordinates.of(sample, "X"), Coordinates.of(sample, "W")
    X, W = on_X(rows.X), on_W(rows.W)
    linear = np.hstack([np.ones_like(root), X, rows.controls])
    if column_space(root * linear).shape[1] < linear.shape[1]:
        names = [*(item.name for item in sample.regressors), *sample.control_names[:8]]
        raise DataError(f"{names} are collinear. Leave out the one that the others determine.")
    if not sample.endogenous:
        return None
    shared_X, shared_W = ([pair[k] for pair in sample.exogenous] for k in (0, 1))
    is_exogenous, is_excluded = np.isin(on_X.column, shared_X), ~np.isin(on_W.column, shared_W)
    given = column_space(root * np.hstack([np.ones_like(root), X[:, is_exogenous], rows.controls]))

    def beyond_given(matrix: Array) -> Array:
        return column_space(np.hstack([given, root * matrix]))

    powers = np.hstack([W[:, is_excluded] ** power for power in (1, 2, 3)])
    left, right = beyond_given(X[:, ~is_exogenous]), beyond_given(powers)
    extra = right.shape[1] - left.shape[1]
    s = float(np.linalg.svd(left.T @ right, compute_uv=False)[-1]) if extra >= 0 else 0.0
    chi2 = (sample.nobs - right.shape[1]) * s**2 / max(1 - s**2, 1e-12)
    if chi2 - extra < WEAK_F * len(sample.excluded) / len(sample.endogenous):
        warn(
            f"The instruments {[item.name for item in sample.excluded]} are weak: their smallest "
            f"canonical correlation with the endogenous regressors is {s:.3f}. The fit leans "
            "towards OLS and its intervals may be too narrow. Find stronger instruments.",
            WeakInstrumentWarning,
        )
    return min(s, 1.0)


def warn_if_many(K: int, nobs: int, remedy: str) -> bool:
    if many := K >= nobs / 2:
        warn(
            f"The instrument basis has {K} columns for {nobs} rows, so it reproduces the "
            f"regressors and the fit is in effect OLS. {remedy}",
            WeakInstrumentWarning,
        )
    return many


def strength_facts(strength: float | None) -> list[tuple[str, str]]:
    if strength is None:
        return []
    return [("Instrument strength", f"{strength:.3f} (smallest canonical correlation)")]
