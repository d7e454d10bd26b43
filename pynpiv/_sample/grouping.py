"""The options that group rows: clusters, times, places and absorbed effects."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pynpiv import _options
from pynpiv._dependence import Errors, IndependentRows, Periods, Places, clustered
from pynpiv._errors import NPIVError, unknown_column

CORRECTIONS = ("auto", "jackknife", "stata", "none")


@dataclass(frozen=True)
class Grouping:
    #: What the scores are summed by: no column, the times, the places, or one or two kinds of
    #: cluster. A kind is the cells of some columns, or is given by its values.
    units: tuple[tuple[Any, ...], ...]
    #: The option that named them.
    argument: str
    lags: int | None
    cutoff_km: float | None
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
        spatial: Any = None,
        spatial_km: Any = None,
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
        if spatial is not None and (cluster is not None or hac is not None):
            raise NPIVError(
                f"Give spatial or {'cluster' if hac is None else 'hac'}, not both. spatial allows "
                "for any dependence among the rows at one place, at whatever times, and between "
                "nearby places."
            )
        if spatial is None and spatial_km is not None:
            raise NPIVError("spatial_km needs spatial, the columns of latitude and longitude.")
        cutoff = None if spatial_km is None else _options.positive("spatial_km", spatial_km)
        argument, units = "cluster", _clusters(cluster, columns)
        if hac is not None:
            argument, units = "hac", ((hac,),)
        if spatial is not None:
            argument, units = "spatial", (_coordinates(spatial),)
        grouping = cls(units, argument, lags, cutoff, small_sample, _effects(absorb, columns))
        for argument, group in grouping.groups:
            for name in group:
                if isinstance(name, str) and name not in columns:
                    raise unknown_column(name, columns, argument)
        return grouping

    @property
    def groups(self) -> list[tuple[str, tuple[Any, ...]]]:
        """Each way of grouping, the units first, with the argument that asked for it."""
        units = [(self.argument, item) for item in self.units]
        return [*units, *(("absorb", effect) for effect in self.effects)]

    @property
    def columns(self) -> list[str]:
        return [name for _, group in self.groups for name in group if isinstance(name, str)]

    def errors(
        self, labels: dict[str, pd.Index], effective: tuple[float, ...], nrows: int
    ) -> Errors:
        """The kind of errors that the options ask for. `labels` has each way's units, by name."""
        if not self.units:
            return IndependentRows((nrows,), effective, self.small_sample)
        shared = tuple(map(len, labels.values())), effective, self.small_sample
        if self.argument == "hac":
            return Periods(*shared, tuple(labels)).with_lags(self.lags)
        if self.argument == "spatial":
            (places,) = (index.to_numpy() for index in labels.values())
            return Places(*shared, self.units[0]).at(places.real, places.imag, self.cutoff_km)
        return clustered(*shared, tuple(labels))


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


def _coordinates(spatial: Any) -> tuple[str, ...]:
    is_pair = isinstance(spatial, list | tuple) and len(spatial) == 2
    if not (is_pair and all(isinstance(name, str) for name in spatial) and len(set(spatial)) == 2):
        raise NPIVError(
            "spatial must name two columns, the latitude and the longitude in degrees, as in "
            'spatial=["lat", "lon"].'
        )
    return tuple(spatial)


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
