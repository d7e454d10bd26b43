"""The options that group rows: clusters, time and absorbed effects."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pynpiv import _options
from pynpiv._errors import NPIVError, unknown_column
from pynpiv._storage.records import record

#: By default, errors from up to this many clusters, periods or rows are corrected for leverage.
FEW_UNITS = 200
#: Fewer clusters or periods than this are warned of.
FEW_CLUSTERS = 30
CORRECTIONS = ("auto", "jackknife", "stata", "none")


@dataclass(frozen=True)
class Grouping:
    #: What the scores are summed by: no column, the times, or one or two kinds of cluster. A
    #: kind is the cells of some columns, or is given by its values.
    units: tuple[tuple[Any, ...], ...]
    is_time: bool
    lags: int | None
    small_sample: str
    #: For each effect, the columns whose cells are its levels.
    effects: tuple[tuple[str, ...], ...]

    @classmethod
    def of(
        cls,
        columns: list[str],
        cluster: Any = None,
        absorb: Any = None,
        hac: Any = None,
        hac_lags: Any = None,
        small_sample: str = "auto",
    ) -> "Grouping":
        small_sample = _options.one_of("small_sample", small_sample, CORRECTIONS)
        if hac is not None and cluster is not None:
            raise NPIVError(
                "Give hac or cluster, not both. In a panel, hac allows for any dependence within "
                "a period and between nearby ones; cluster=[unit, time] is the other choice."
            )
        if hac is None and hac_lags is not None:
            raise NPIVError("hac_lags needs hac, the column that orders time.")
        lags = None if hac_lags is None else _options.integer("hac_lags", hac_lags, 0)
        units = _clusters(cluster, columns) if hac is None else ((hac,),)
        effects = _effects(absorb, columns)
        grouping = cls(units, hac is not None, lags, small_sample, effects)
        for argument, group in grouping.groups:
            for name in group:
                if isinstance(name, str) and name not in columns:
                    raise unknown_column(name, columns, argument)
        return grouping

    @property
    def groups(self) -> list[tuple[str, tuple[Any, ...]]]:
        """Each way of grouping, the units first, with the argument that asked for it."""
        units = [("hac" if self.is_time else "cluster", item) for item in self.units]
        return [*units, *(("absorb", effect) for effect in self.effects)]

    @property
    def columns(self) -> list[str]:
        return [name for _, group in self.groups for name in group if isinstance(name, str)]


@record("Errors")
class Errors:
    """How the errors may depend on each other, and how to correct for a small sample."""

    #: How many clusters there are of each kind, or periods. Empty for independent rows.
    units: tuple[int, ...] = ()
    #: The lags of Bartlett's weights, if the units are periods.
    lags: int | None = None
    small_sample: str = "none"
    #: Kish's count of the units of each kind, or of the rows. Format 2 lacks it.
    effective: tuple[float, ...] = ()
    #: Whether the data choose the lags.
    chooses_lags: bool = False

    @property
    def blocks(self) -> float:
        """How many times the chosen lags fit into the periods, if that is corrected for."""
        if self.chooses_lags and self.lags is not None and self.small_sample != "none":
            return max(self.units[0] / (self.lags + 1), 2)
        return math.inf

    def counts_leverage(self, way: int) -> bool:
        """Whether residuals are corrected for the leverage of this kind of unit."""
        is_few = bool(self.effective) and self.effective[way] <= FEW_UNITS
        return self.small_sample == "jackknife" or (self.small_sample == "auto" and is_few)


def _clusters(cluster: Any, columns: list[str]) -> tuple[tuple[Any, ...], ...]:
    # A label for each row would be a longer list, since a fit takes at least ten rows.
    items = [cluster] if isinstance(cluster, str) else cluster
    are_names = isinstance(items, list | tuple) and 0 < len(items) < 10
    if not (are_names and all(isinstance(name, str) for name in items)):
        return () if cluster is None else ((cluster,),)
    if len(kinds := _cells(items, columns)) > 2:
        names = [":".join(kind) for kind in kinds]
        raise NPIVError(f"cluster takes one or two columns, not the {len(names)} in {names}.")
    return kinds


def _effects(absorb: Any, columns: list[str]) -> tuple[tuple[str, ...], ...]:
    items = [absorb] if isinstance(absorb, str) else [] if absorb is None else absorb
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise NPIVError('absorb must name columns, as in "firm + year", "court:year" or a list.')
    return _cells(items, columns)


def _cells(items: Sequence[str], columns: list[str]) -> tuple[tuple[str, ...], ...]:
    """The columns of each term in texts such as "firm + court:year"."""

    def parts(text: str, separator: str) -> list[str]:
        is_name = _bare(text, columns) in columns
        return [text] if is_name else [part.strip() for part in re.split(separator, text)]

    terms = (term for item in items for term in parts(item, r"\+"))
    cells = (tuple(_bare(name, columns) for name in parts(term, "[:^]")) for term in terms)
    return tuple(dict.fromkeys(cells))


def _bare(name: str, columns: list[str]) -> str:
    """A column's name without what a formula would put around it."""
    match = re.fullmatch(r"~?\s*(?:(?:C|factor|as\.factor)\((.*)\)|(.*))", name, re.DOTALL)
    return name if name in columns or not match else (match[1] or match[2] or "").strip("`")
