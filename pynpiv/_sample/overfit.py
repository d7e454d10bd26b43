"""What fitting the controls takes from the residuals' sums by unit, and from their independence.

Write an estimate's error as sum_i l_i u_i, where l is orthogonal to the controls. Let l_g be its
part in unit g, a_g the squared length of that, and b_g its coordinates on the controls, when those
are orthonormal. If the u_i are independent and of one size, the units' sums of l times the
residuals have the covariance matrix

    diag(a) - B B'.

So their squares fall short of the variance by the share sum |b_g|^2 / sum a_g, which for single
rows is about k / n. And the terms off the diagonal make those squares move together, which costs
degrees of freedom (Bell and McCaffrey, 2002). With a dummy for each pair of clusters, the variance
and the degrees of freedom are both halved.

The excluded instruments stand in for l, so that a sample has one answer for all its estimates.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pynpiv._call import warn
from pynpiv._frames.chunks import GroupSums
from pynpiv._sample.census import Nesting
from pynpiv._sample.partial import Columns, Net
from pynpiv._sample.rows import Rows
from pynpiv._sample.validated import Sample
from pynpiv._sample.variables import Variable
from pynpiv._typing import Array

#: It is warned of if absorbed effects take this share of the variance, and nothing corrects for it.
WARNED_SHARE = 0.2


class Overfit(NamedTuple):
    """That of one kind of unit."""

    #: The shares of the variance that the controls take, and an effect that holds whole units.
    by_controls: float
    by_effect: float
    #: The sum of the squares off the diagonal, over that on it.
    overlap: float


def with_overfit(sample: Sample) -> Sample:
    """The sample with errors that know what its controls cost."""
    errors = sample.errors
    if errors.small_sample != "auto":
        return sample
    if not errors.is_grouped:
        share = len(sample.control_names) / sample.nobs
        return replace(sample, errors=replace(errors, lost_share=share))
    holders = [_holder(sample, way) for way in range(len(errors.units))]
    if not sample.control_names and all(holder is None for holder in holders):
        return sample
    used = sample.excluded or sample.instruments
    instruments = {j: item for j, item in enumerate(sample.instruments) if item in used}
    loading = Net.of(sample, partial(_sum_of_instruments, instruments), 1)
    work = partial(_by_unit, loading, errors.units, holders)
    sums = sample.total(work, "Errors", 4 * len(sample.control_names) + 6)
    by_way = [_overfit(sample.nobs, *item) for item in sums]
    for overfit, holder in zip(by_way, holders, strict=True):
        if holder is not None and overfit.by_effect > WARNED_SHARE and not errors.counts_leverage:
            _warn_of_small_levels(sample, sample.effect_names[holder], overfit.by_effect)
    lost_share, _, overlap = np.max(by_way, axis=0).tolist()
    return replace(sample, errors=replace(errors, lost_share=lost_share, overlap=overlap))


def _holder(sample: Sample, way: int) -> int | None:
    """The finest effect whose levels hold whole units in the subsample, as pairs hold schools."""
    rows = sample.subsample
    count = sample.errors.units[way]
    for effect in np.argsort(sample.effect_sizes)[::-1].tolist():
        assert rows.effects is not None and sample.effects is not None
        if sample.effect_sizes[effect] < count and not sample.effects.nested[way, effect]:
            nesting = Nesting.of([rows.ways[way]], count, rows.effects[:, effect])
            if nesting.inside[rows.ways[way]].all():
                return effect
    return None


def _sum_of_instruments(instruments: dict[int, Variable], rows: Rows) -> Array:
    """A number is scaled to its range, and a category is an irregular function of its code."""
    total = np.zeros((len(rows), 1))
    for j, item in instruments.items():
        values = rows.W[:, [j]]
        scaled = (values - item.low) / (item.high - item.low)
        total += np.cos(values**2) if item.is_category else scaled
    return total


def _by_unit(
    loading: Columns, units: tuple[int, ...], holders: list[int | None], rows: Rows
) -> tuple[tuple[GroupSums, Nesting | None], ...]:
    """By way: the sums of 1, l, l^2, the controls and l times those, and the units' levels."""
    each = loading(rows)
    values = np.hstack([np.ones_like(each), each, each**2, rows.controls, rows.controls * each])
    parts = []
    for codes, count, holder in zip(rows.ways, units, holders, strict=True):
        nesting = None
        if holder is not None and rows.effects is not None:
            nesting = Nesting.of([codes], count, rows.effects[:, holder])
        parts.append((GroupSums.of(rows.weighted(values), codes), nesting))
    return tuple(parts)


def _overfit(nobs: int, by_unit: GroupSums, nesting: Nesting | None) -> Overfit:
    weight, total, squares = by_unit.sums[:, :3].T
    controls, products = np.hsplit(by_unit.sums[:, 3:], 2)
    mean = total.sum() / weight.sum()
    a = squares - 2 * mean * total + mean**2 * weight
    on_controls = (products - mean * controls) / np.sqrt(nobs)
    # Each unit has one coordinate on the effect, that on its own level. The constant is one level.
    levels = np.zeros(len(a), np.intp)
    if nesting is not None and nesting.inside.all():
        levels = nesting.extremes[0]
    on_effect = (total - mean * weight) / np.sqrt(np.bincount(levels, weight)[levels])
    by_controls = np.einsum("ij,ij->i", on_controls, on_controls)
    taken = by_controls + on_effect**2
    if not a.sum() - taken.sum() > 1e-9 * squares.sum():  # the fit will refuse such instruments
        return Overfit(0.0, 0.0, 0.0)
    # The sum of the squares of B B' is that of B'B, whose blocks are these.
    cross = GroupSums.of(on_controls * on_effect[:, None], levels).sums
    blocks = on_controls.T @ on_controls, cross, cross, np.bincount(levels, on_effect**2)
    off_diagonal = sum(np.sum(block**2) for block in blocks) - taken @ taken
    overlap = max(off_diagonal, 0.0) / np.sum((a - taken) ** 2)
    return Overfit(by_controls.sum() / a.sum(), on_effect @ on_effect / a.sum(), overlap)


def _warn_of_small_levels(sample: Sample, effect: str, share: float) -> None:
    noun = sample.errors.noun
    warn(
        f"Each level of the effect {effect!r} holds only a few {noun}s, so it absorbs {share:.0%} "
        f"of their residuals' variance, and the standard errors are about "
        f"{1 - np.sqrt(1 - share):.0%} too small. Use cluster={effect!r} instead."
    )
