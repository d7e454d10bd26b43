"""Tests that the regressors are exogenous, and that the instruments agree, with h left free."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pynpiv._bases.local import Basis
from pynpiv._dependence.base import FEW_UNITS
from pynpiv._errors import NPIVError
from pynpiv._inference.covariance import covariance_of
from pynpiv._inference.dof import (
    degrees_of_freedom,
)
from pynpiv._inference.scores import Scores
from pynpiv._inference.shape import ShapeTest
from pynpiv._instruments.features import Features
from pynpiv._instruments.index import InstrumentIndex, indexed
from pynpiv._instruments.linear import LinearModel, wald_test
from pynpiv._linalg import slices
from pynpiv._sample import Rows, Sample
from pynpiv._sample.rows import Step
from pynpiv._sieves.fine_sieve import FineSieve
from pynpiv._sieves.level import Level
from pynpiv._typing import Array

#: Rows to each column of h's basis.
ROWS_PER_COLUMN = 12


def specification_tests(
    sample: Sample, f: Features, index: InstrumentIndex, count: int, alpha: float
) -> dict[str, ShapeTest | str]:
    """Each test, or why there is none. `count` is that of the independent excluded instruments."""
    shell, step = indexed(sample, index, index.predictions, f.regressor, 0.0)
    groups = [range(len(sample.regressors))]
    reference = FineSieve(shell, groups, degree=3, instrument_segments=1)
    most = min(sample.nobs / ROWS_PER_COLUMN, 100)
    m = len(f.endogenous)
    fine = reference.within(8, 1, most, most)[0].Psi
    # Only the test that the instruments agree needs a fit on their index.
    coarse = reference.within(1, 1, most, most)[0] if count > m else None
    linear_columns = np.r_[f.outcome, f.constant, f.exogenous, f.excluded]
    work = partial(_columns, index, step, linear_columns, fine, coarse)
    sizes = [1, 1 + len(f.exogenous), len(f.excluded), m, m, fine.size]
    sizes += [coarse.Psi.size, coarse.instruments.size] if coarse else [0, 0]
    model = LinearModel.of(sample, work, sum(sizes))
    y, held, Z, line, square, generous, Psi, B = (np.r_[at] for at in slices(sizes))
    tests = {
        "exogenous": partial(_exogenous, model, y, generous, line, square),
        "valid_instruments": partial(_valid, model, y, Psi, B, Z, held, line, count - m),
    }
    by_null: dict[str, ShapeTest | str] = {}
    for null, test in tests.items():
        try:
            by_null[null] = _verdict(sample, null, *test(), alpha)
        except NPIVError as error:
            by_null[null] = str(error)
    return by_null


def _exogenous(
    model: LinearModel, y: Array, Psi: Array, line: Array, square: Array
) -> tuple[Array, Scores, float]:
    """With exogenous regressors and a free h, functions of the index predict nothing of y."""
    # The square of an index with two values adds nothing but noise.
    of_square = model.beyond(square, np.r_[Psi, line], 0.05)
    beyond = np.hstack([model.beyond(line, Psi, 1e-6), of_square])
    if not (count := beyond.shape[1]):
        raise NPIVError("There is nothing to test: the regressors determine the instruments.")
    X = np.hstack([beyond, model.beyond(Psi, Psi[:0])])
    coefficients, _, scores = model.fit(model.pick(y)[:, 0], X, X)
    tested = scores.along(np.eye(count))
    dof = degrees_of_freedom(model.sample, tested)
    # A generous basis leaves the residuals too small, and many rows get no correction for that.
    fitted = X.shape[1] / (model.sample.nobs - model.ncontrols) if math.isinf(dof) else 0.0
    return coefficients[:count] * math.sqrt(max(1 - fitted, 0)), tested, dof


def _valid(
    model: LinearModel, y: Array, Psi: Array, B: Array, Z: Array, held: Array, line: Array, df: int
) -> tuple[Array, Scores, float]:
    """Valid instruments are all uncorrelated with the residual of a fit on their index."""
    if df < 1:
        raise NPIVError(
            "There is nothing to test: it takes more instruments than endogenous regressors to "
            "tell whether they agree."
        )
    gram = model.gram
    X = model.beyond(Psi, Psi[:0])
    _, residual, scores = model.fit(model.pick(y)[:, 0], X, model.pick(B))
    # The combinations of the instruments that the indexes make no use of.
    centred = model.beyond(Z, held)
    unused = centred @ np.linalg.svd(centred.T @ gram[:, line])[0][:, len(line) :][:, :df]
    # Estimating h moves these moments too.
    S = unused.T / model.sample.nobs - unused.T @ gram @ X @ scores.S[: X.shape[1], : len(gram)]
    S = np.pad(S, ((0, 0), (0, len(model.sample.control_names))))
    return unused.T @ gram @ residual, replace(scores, S=S, parent=scores), math.inf


def _verdict(
    sample: Sample, null: str, values: Array, scores: Scores, dof: float, alpha: float
) -> ShapeTest:
    count = len(values)
    units = min(sample.errors.units)
    if 2 * count > units:
        kind = f"{sample.errors.noun}s"
        raise NPIVError(f"{units:,} {kind} are too few to test {count:,} restrictions.")
    is_few = sample.errors.small_sample == "auto" and max(sample.errors.units) <= FEW_UNITS
    if null == "exogenous" and is_few:
        # CR2 rejects too often with so generous a basis, and in a regression the jackknife is safe.
        sample = replace(sample, errors=replace(sample.errors, small_sample="jackknife"))
    test = wald_test(null, values, covariance_of(sample, scores), dof, alpha)
    if not math.isfinite(test.statistic):
        raise NPIVError("There is nothing to test: a curve can fit these moments exactly.")
    return test


def _columns(
    index: InstrumentIndex,
    step: Step,
    linear_columns: Array,
    fine: Basis,
    coarse: Level | None,
    rows: Rows,
) -> Array:
    W = step(rows).W
    lines = W.T[: len(index.predictions)]
    bases = [fine.matrix(rows.X)]
    bases += [coarse.Psi.matrix(rows.X), coarse.instruments.matrix(W)] if coarse else []
    given = index.columns(rows).T
    splines = (b.toarray().T for b in bases)
    return np.vstack([*(given[k] for k in linear_columns), lines, lines**2, *splines]).T
