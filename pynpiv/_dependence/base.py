"""What every kind of errors has.

Each kind's covariance has the form sum_gh K_gh s_g s_h', where s_g is the sum of the scores in one
unit: a row, a cluster, a period or a place. The kinds differ in their units and in the kernel K.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pynpiv import _references as works
from pynpiv._call import warn
from pynpiv._errors import DataError
from pynpiv._frames.chunks import GroupSums
from pynpiv._typing import Array

#: By default, errors from up to this many effective units are corrected for leverage. Beyond this
#: many degrees of freedom, intervals take the normal.
FEW_UNITS = 200
#: Fewer clusters, periods or places than this are warned of.
FEW_CLUSTERS = 30
#: The rows that some kind has in a table that compares fits, in their order.
TABLE_ROWS = ("Clusters", "HAC lags", "Spatial cutoff, km")


class Summed(NamedTuple):
    """A covariance as a kind's formula gives it."""

    covariance: Array
    #: If it can have negative eigenvalues, some simpler covariances that cannot.
    fallbacks: tuple[Array, ...] = ()


@dataclass(frozen=True)
class Errors:
    #: How many units there are. Two-way clusters have two counts, and every other kind has one.
    units: tuple[int, ...]
    #: Kish's counts, (sum W)^2 / sum W^2 for the units' weights W. Formats 1 and 2 lack them.
    effective: tuple[float, ...] = ()
    small_sample: str = "none"
    #: The columns that tell the units apart.
    names: tuple[str, ...] = ()
    #: Under "auto": the share of an estimate's variance that fitting the controls takes from the
    #: residuals, and how far that ties the units together. `_sample/overfit.py` has the formulas.
    lost_share: float = field(default=0.0, kw_only=True)
    overlap: float = field(default=0.0, kw_only=True)

    #: What a table that compares fits calls the errors.
    kind: ClassVar[str]
    #: What a unit is called, and the option that names the units.
    noun: ClassVar[str]
    argument: ClassVar[str]
    #: Whether a unit can hold several rows.
    is_grouped: ClassVar[bool] = True
    #: Whether the units are independent of each other, so that a bootstrap can draw by unit.
    has_independent_units: ClassVar[bool] = False
    #: Whether the formula can give a negative variance.
    can_be_negative: ClassVar[bool] = False
    #: What the summary calls the correction for leverage.
    correction: ClassVar[str] = "CR2"

    # The sums

    def summed(self, shares: Sequence[Any]) -> Summed:
        """The covariance, from each way's sums by unit, or its sum of squares if units are rows."""
        raise NotImplementedError

    @property
    def chooses_reach(self) -> bool:
        """Whether the data are to say how far the dependence reaches: a lag, or a distance."""
        return False

    def with_reach(self, sums: Array, warned_of: Array) -> "Errors":
        """The errors with a reach that suits some scores, whose `sums` have a row for each unit.

        `warned_of` marks the columns whose persistence would matter to the caller.
        """
        raise NotImplementedError

    def pooled(self) -> tuple["Errors", Array | None]:
        """The errors on coarser units, if these are too many to pair, and each unit's new code."""
        return self, None

    def check_reach(self) -> None:
        """Warn if the reach is of no use."""

    # Small samples

    def counts_leverage_in(self, way: int) -> bool:
        """Whether residuals are corrected for the leverage of this way's units."""
        is_few = bool(self.effective) and self.effective[way] <= FEW_UNITS
        return self.small_sample == "jackknife" or (self.small_sample == "auto" and is_few)

    @property
    def counts_leverage(self) -> bool:
        return any(map(self.counts_leverage_in, range(len(self.units))))

    @property
    def blocks(self) -> float:
        """How many independent stretches the kernel leaves, if that is corrected for."""
        return math.inf

    @property
    def dof_belong_to_estimates(self) -> bool:
        """Whether intervals take Bell and McCaffrey's degrees of freedom."""
        return self.small_sample == "auto"

    def dof_from(self, shares: Sequence[Array]) -> Array:
        """Bell and McCaffrey's degrees of freedom, from each way's shares a_g of some variances.

        They are (sum a_g)^2 / sum a_g^2, less one for the fit. That is G - 1 for like clusters.
        """
        by_way = [dof_of(a.sum(axis=0), (1 + self.overlap) * (a**2).sum(axis=0)) for a in shares]
        return np.minimum(np.min(by_way, axis=0), self.blocks)

    # Folds

    def fold_of_each_unit(self, way: int, count: int, seed: int) -> Array:
        """Folds that are as independent of each other as this kind allows."""
        return at_random(self.units[way], count, seed)

    # Words

    @property
    def description(self) -> str:
        """The kind, for the summary."""
        raise NotImplementedError

    def label(self, dof: float, dof_of_bands: float | None = None) -> str:
        """The kind, its correction and its degrees of freedom, for the summary."""
        if self.small_sample == "stata":
            return f"{self.description}, with Stata's factor and t"
        parts = [self.description]
        if self.counts_leverage:
            parts.append(
                "by the jackknife" if self.small_sample == "jackknife" else self.correction
            )
        first = _distribution(dof)
        of_bands = _distribution(dof if dof_of_bands is None else dof_of_bands)
        if first != of_bands:
            parts.append(f"with {first} for the average and {of_bands} for the curve")
        elif dof < math.inf:
            parts.append(f"with {first}")
        return ", ".join(parts)

    @property
    def in_a_sentence(self) -> str:
        """The kind and its source, for a methods paragraph."""
        raise NotImplementedError

    def sentences(self, absorbs_effects: bool) -> list[str]:
        """The kind and its correction, for a methods paragraph."""
        correction = "They have no small-sample correction."
        if self.small_sample == "stata":
            correction = "They have Stata's small-sample factor, and intervals take Student's t."
        elif self.small_sample == "jackknife":
            correction = (
                f"They leave out each {self.noun} in turn, with the first stage held fixed."
            )
        elif self.counts_leverage:
            correction = (
                f"They have the {self.correction} correction of {works.BELL_MCCAFFREY}, whose "
                "degrees of freedom are approximated by this package's own formula."
            )
        elif self.small_sample == "auto" and self.is_grouped:
            correction = (
                "Their allowance for any controls, and their degrees of freedom, follow this "
                f"package's own approximation to those of {works.BELL_MCCAFFREY}."
            )
        elif self.small_sample == "auto" and (absorbs_effects or self.lost_share):
            correction = "They allow for the degrees of freedom that controlling takes."
        return [self.in_a_sentence, correction]

    @property
    def table_rows(self) -> dict[str, str]:
        """Its rows in a table that compares fits."""
        return {}

    @property
    def nclusters(self) -> int | None:
        """The number of clusters, if the units are clusters. Of two ways it is the smaller."""
        return None

    @property
    def for_maketables(self) -> dict[str, Any]:
        raise NotImplementedError

    def check(self) -> None:
        """Refuse units that are too few for any errors, and warn of few."""
        fewest = min(self.units)
        if fewest == 1:
            raise DataError(
                f"{self.argument} puts every row in one {self.noun}, which leaves no variation to "
                "estimate errors from. Name a finer column, or none."
            )
        if fewest < FEW_CLUSTERS:
            warn(
                f"There are only {fewest} {self.noun}s. Below about {FEW_CLUSTERS}, errors and "
                "bands that rest on them are themselves noisy, and can be too narrow."
            )


def dof_of(totals: Array, squares: Array) -> Array:
    """totals^2 / squares - 1, but at least one. It is infinite where the normal will do."""
    is_few = totals**2 < (FEW_UNITS + 1) * squares
    counts = np.divide(totals**2, squares, out=np.full(len(totals), math.inf), where=is_few)
    return np.maximum(counts - 1, 1.0)


def _distribution(dof: float) -> str:
    if math.isinf(dof):
        return "the normal"
    return f"t({dof:.2g})" if dof < 10 else f"t({dof:,.0f})"


def is_persistent(independent: float, units: int) -> bool:
    """Whether enough units are worth only a few independent ones.

    Chance alone seldom halves their number, but it does take 30 of them below 30.
    """
    return independent < min(FEW_CLUSTERS, units / 2) and units >= FEW_CLUSTERS


def squares(share: GroupSums | Array) -> Array:
    """sum_g s_g s_g'. Where each row is its own unit, the chunks have summed that already."""
    return share.sums.T @ share.sums if isinstance(share, GroupSums) else share


def at_random(nunits: int, count: int, seed: int) -> Array:
    """Each unit's fold, when they are dealt at random into folds of equal size."""
    return (np.random.default_rng(seed).permutation(nunits) % count).astype(np.uint8)


def in_runs(ranks: Array, count: int, seed: int) -> Array:
    """Each unit's fold, when each fold is a run of units with neighbouring ranks."""
    runs = min(len(ranks), count)
    return at_random(runs, count, seed)[ranks * runs // len(ranks)]
