"""Builds the problem from a sample, and refuses what the instruments cannot identify."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pynpiv._bases.coordinates import instrument_coordinates
from pynpiv._bases.pairwise import Pairwise
from pynpiv._errors import DataError, IdentificationError, NPIVError
from pynpiv._frames.columns import floats
from pynpiv._instruments.identification import require_instrument_values
from pynpiv._linalg import inverse_root
from pynpiv._methods.average_derivative.problem import AverageProblem
from pynpiv._methods.average_derivative.tuning import SplineSieve, groups_of
from pynpiv._options import MAX_COLUMNS, MAX_DEGREE
from pynpiv._sample import Sample, within
from pynpiv._typing import Array, Derivative

#: The most columns of instruments whose products are formed.
MOST_FACTORS = 1000
_SMALLER = (
    "Use a SplineSieve with interactions=False or fewer knots, or move exogenous regressors to "
    "controls."
)


class Sieves(NamedTuple):
    """The sieve of h, its groups of regressors, and the instruments' sieve if that was given."""

    spline: SplineSieve
    groups: list[list[int]]
    instruments: SplineSieve | None


def bases(sample: Sample, sieves: Sieves) -> tuple[Pairwise, Pairwise]:
    """The bases of the regressors and of the instruments.

    An exogenous regressor's terms instrument themselves. Any further function of it would predict
    nothing, and would only pull the fit toward OLS. So only the excluded instruments bend more.
    """
    sieve, groups, instrument_sieve = sieves
    basis = _basis(sample, "X", sieve, groups)
    if instrument_sieve is not None:
        return basis, _basis(
            sample, "W", instrument_sieve, groups_of(instrument_sieve, sample, "W")
        )
    everything = range(len(sample.instruments))
    curved = {j for group in groups for j in group}
    mirror = {j: i for i, j in sample.exogenous}
    degrees = [min(sieve.degree + (j not in mirror), MAX_DEGREE) for j in everything]
    paired: list[Sequence[int]] = [everything]
    straight = []
    if sample.indexed:  # each index bends and interacts as its regressor does
        mirror |= dict(enumerate(sample.indexed))
        straight = [j for j in range(len(sample.indexed)) if not sample.stands_for_a_number(j)]
        paired = [[j for j in everything if mirror[j] in group] for group in groups]
    straight += [j for j, i in mirror.items() if i not in curved]
    splined = [j for j in everything if j not in straight]
    _require_few_factors(sample, sieve)
    return basis, Pairwise.of(
        sample, "W", degrees, sieve.knots, splined, paired * sieve.interactions
    )


def _basis(sample: Sample, letter: str, sieve: SplineSieve, groups: list[list[int]]) -> Pairwise:
    if letter == "W":
        _require_few_factors(sample, sieve)
    curved = [j for group in groups for j in group]
    return Pairwise.of(
        sample, letter, sieve.degree, sieve.knots, curved, groups * sieve.interactions
    )


def _require_few_factors(sample: Sample, sieve: SplineSieve) -> None:
    width = sample.instrument_columns
    if sieve.interactions and len(sample.instruments) > 1 and width > MOST_FACTORS:
        raise NPIVError(f"The instruments have {width:,} columns, too many to multiply. {_SMALLER}")


def require_values(sample: Sample, sieve: SplineSieve, groups: list[list[int]]) -> None:
    basis = Pairwise.of(sample, "X", sieve.degree, sieve.knots, [j for g in groups for j in g])
    sizes = {item.column: item.size - 1 for item in basis.splines}
    endogenous = [j for j, item in enumerate(sample.regressors) if item in sample.endogenous]
    needed = 1 + sum(sizes.get(j, sample.regressors[j].ncolumns) for j in endogenous)
    names = [item.name for item in sample.endogenous]
    require_instrument_values(sample, needed, f"sieve=SplineSieve(linear={names})")


def checked_bases(sample: Sample, sieves: Sieves) -> tuple[Pairwise, Pairwise]:
    basis, instruments = bases(sample, sieves)
    K = instruments.size + len(sample.control_names)
    if max(K, basis.size) > MAX_COLUMNS:
        raise NPIVError(
            f"The bases would have {max(K, basis.size):,} columns, and the limit is "
            f"{MAX_COLUMNS:,}. {_SMALLER}"
        )
    sample.require_rows(K + 2, f"an instrument basis of {K} columns")
    return basis, instruments


def build_problem(
    sample: Sample, sieves: Sieves, derivative: Derivative, weight: Array | None
) -> tuple[AverageProblem, Pairwise]:
    rows = sample.rows
    basis, instruments = checked_bases(sample, sieves)
    a = np.ones(sample.nobs) if weight is None else weight
    dnu = a[:, None] * basis.matrix(rows.X, derivative).toarray()
    net = partial(within, sample)
    linear = np.column_stack([np.ones(len(rows)), basis.coordinates(rows.X)])
    problem = AverageProblem(
        X=np.ascontiguousarray(rows.X),
        W=instrument_coordinates(sample),
        y=net((rows.y - sample.y_mean) / sample.y_scale),
        w=np.ascontiguousarray(rows.weights),
        a=a,
        nu=np.hstack([net(basis.matrix(rows.X).toarray()), rows.controls]),
        dnu=np.pad(dnu, ((0, 0), (0, len(sample.control_names)))),
        linear=np.hstack([net(linear), rows.controls]),
        instruments=np.hstack([net(instruments.matrix(rows.W).toarray()), rows.controls]),
        shrinkage=sieves.spline.shrinkage,
        within=net if sample.effect_names else np.asarray,
    )
    require_identified(sample, problem, basis.size, derivative)
    return problem, basis


def require_identified(
    sample: Sample, problem: AverageProblem, J: int, derivative: Derivative
) -> None:
    root = inverse_root(problem.gram, 1e-11)
    if root.shape[1] < inverse_root(problem.gram[:J, :J], 1e-11).shape[1] + len(problem.gram) - J:
        raise DataError(
            f"The controls {list(sample.control_names)[:8]} include a function of the regressors, "
            "which h already covers. Leave it out."
        )
    gradient = problem.mean(problem.dnu)
    undetermined = gradient - problem.gram @ (root @ (root.T @ gradient))
    if np.linalg.norm(undetermined) > 1e-4 * np.abs(problem.dnu).mean(axis=0).max():
        name = sample.regressors[derivative.column].name
        raise IdentificationError(
            f"{name!r} takes too few values, or has too extreme an outlier, for the data to "
            f"determine the slope of its spline. Use fewer knots, or linear=[{name!r}]."
        )
    K = problem.Q.shape[1]
    if K < root.shape[1]:
        raise IdentificationError(
            f"The instruments' basis has {K} independent columns, fewer than the {root.shape[1]} "
            "of h. Name regressors in the sieve's linear= or additive=, or add instruments or "
            "widen their sieve."
        )


def weight_values(sample: Sample, weight_function: Callable[[pd.DataFrame], Any]) -> Array:
    columns = zip(sample.regressors, sample.rows.X.T, strict=True)
    frame = pd.DataFrame({item.name: item.decode(x) for item, x in columns}, copy=True)
    usage = f"weight_function takes a DataFrame with the columns {list(frame.columns)}, and returns"
    try:
        a = floats(weight_function(frame))
    except Exception as error:
        raise NPIVError(f"{usage} a number for each row. It raised {error!r}.") from error
    if a.shape not in ((), (sample.nobs,), (sample.nobs, 1)):
        raise NPIVError(f"{usage} a number for each of its rows; it returned shape {a.shape}.")
    if not np.isfinite(a).all() or not a.any():
        raise DataError("weight_function must return finite numbers, and not zero for every row.")
    return a.ravel() * np.ones(sample.nobs)
