"""Whitens controls that are nearly collinear, and leaves out those that are wholly so."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from pynpiv._call import warn
from pynpiv._linalg import independent_columns
from pynpiv._sample.effects import at_rows
from pynpiv._sample.moments import UNSURE
from pynpiv._sample.partial import Net, gram_of
from pynpiv._sample.rows import Rows
from pynpiv._sample.validated import Sample
from pynpiv._typing import Array

#: A control is redundant only if what the others leave of it is rounding error. Of a trend in
#: calendar years there is very little, yet it matters as much as if they were counted from zero.
ROUNDING = 1e-23


def with_independent_controls(sample: Sample, covariance: Array, table: Array | None) -> Sample:
    """The sample with whitened controls, which so far were only scaled.

    `table` is what any absorbed effects explain of them, and `covariance` is that of the rest.
    """
    names = sample.control_names
    count = len(names)
    kept, root = independent_columns(covariance, np.full(count, UNSURE))
    if len(kept) < count:
        kept, root, table = _second_look(sample, table, covariance)
    if dropped := [name for k, name in enumerate(names) if k not in kept]:
        _warn_of_dropped(sample, dropped)
    whitener = solve_triangular(root, np.eye(len(kept))) if kept else root
    table = None if table is None else table[:, kept]
    step = partial(_net_controls, kept, table, whitener)
    in_units = np.diag(sample.control_whitener)[kept, None] * whitener
    names = tuple(names[k] for k in kept)
    return sample.through(
        step,
        count,
        control_names=names,
        control_whitener=in_units,
        controls_by_level=None if table is None else table @ whitener,
    )


def _second_look(
    sample: Sample, table: Array | None, covariance: Array
) -> tuple[list[int], Array, Array | None]:
    """The controls to keep, their Cholesky factor, and what the effects explain of them all.

    Roughly whitening the controls magnifies what is left of each, and then it is absorbed again.
    """
    count = len(covariance)
    rough = cholesky(covariance + UNSURE**2 * np.eye(count))
    step = partial(_net_controls, list(range(count)), table, solve_triangular(rough, np.eye(count)))
    left = Net.of(sample, lambda rows: step(rows).controls, count, controls=False)
    gram = sample.total(partial(gram_of, left), "Reading", 4 * count) / sample.nobs
    kept, root = independent_columns(gram, np.maximum(ROUNDING / np.diag(rough) ** 2, UNSURE**2))
    if table is not None and left.table is not None:
        table = table + left.table @ rough
    return kept, (root @ rough)[np.ix_(kept, kept)], table


def _net_controls(kept: list[int], table: Array | None, whitener: Array, rows: Rows) -> Rows:
    controls = rows.controls[:, kept]
    if table is not None:
        controls = controls - at_rows(table, rows)
    return replace(rows, controls=controls @ whitener)


def _warn_of_dropped(sample: Sample, dropped: list[str]) -> None:
    is_one = len(dropped) == 1
    controls = f"control{'s' * (not is_one)} {', '.join(map(repr, dropped[:8]))}"
    controls += ", ..." * (len(dropped) > 8)
    cause = (
        f"The {controls} {'is' if is_one else 'are'} constant in the rows used, or a linear "
        "combination of earlier controls."
    )
    if effects := " and ".join(sample.effect_names):
        cause = f"The effects of {effects} absorb the {controls}, alone or with the other controls."
    warn(f"{cause} Such a control is left out, which changes nothing else.")
