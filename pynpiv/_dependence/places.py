"""Errors that are correlated at one place, and between places that are near each other."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pynpiv import _references as works
from pynpiv._call import warn
from pynpiv._dependence import sphere
from pynpiv._dependence.base import (
    FEW_CLUSTERS,
    Errors,
    Summed,
    dof_of,
    in_runs,
    is_persistent,
    squares,
)
from pynpiv._dependence.cutoff import FEWEST_AREAS, reach_of
from pynpiv._storage.records import record
from pynpiv._typing import Array

#: With more neighbours than this in all, places are pooled. 3,100 counties never have so many.
MOST_NEIGHBOURS = 10_000_000
#: The cells in which they are pooled are this share of the cutoff wide.
CELL = 1 / 3


@record("Map", eq=False)
class Map:
    """The units' points, and the kernel K_gh = max(1 - d_gh / cutoff, 0) between them."""

    points: Array
    #: How many places each point stands for.
    counts: Array
    #: None until the data have chosen it.
    cutoff_km: float | None

    @cached_property
    def above_diagonal(self) -> Any:
        assert self.cutoff_km is not None
        i, j, km = sphere.pairs_within(self.points, self.cutoff_km)
        weights = (1 - km / self.cutoff_km).clip(0)
        return sparse.csr_array((weights, (i, j)), (len(self.points),) * 2)

    def form(self, values: Array) -> Array:
        """sum_gh K_gh v_g v_h', for values with a row for each point."""
        between = values.T @ (self.above_diagonal @ values)
        return values.T @ values + between + between.T

    @cached_property
    def areas(self) -> float:
        """B = n^2 / sum_gh K_gh, which is about how many independent areas the map has."""
        return float(self.counts.sum() ** 2 / self.form(self.counts[:, None]).item())


@record("Places")
class Places(Errors):
    """Conley's covariance, with Bartlett's weights on the great-circle distance."""

    #: It has no default, but follows fields that do.
    map: Map = None  # type: ignore[assignment]

    kind = "spatial"
    noun = "place"
    argument = "spatial"
    can_be_negative = True

    def at(self, latitude: Array, longitude: Array, cutoff_km: float | None) -> "Places":
        sphere.require_degrees(self.names, latitude, longitude)
        points = sphere.points_at(latitude, longitude)
        return replace(self, map=Map(points, np.ones(len(points)), cutoff_km))

    def summed(self, shares: Sequence[Any]) -> Summed:
        """On a sphere this kernel is not always positive."""
        return Summed(self.map.form(shares[0].sums), (squares(shares[0]),))

    @property
    def chooses_reach(self) -> bool:
        return self.map.cutoff_km is None

    def with_reach(self, sums: Array, warned_of: Array) -> "Places":
        reach = reach_of(self.map.points, sums)
        independent = reach.independent[warned_of].min(initial=math.inf)
        if is_persistent(independent, self.units[0]):
            warn(
                f"The data are so correlated across the map that the {self.units[0]:,} places "
                f"count as about {independent:.0f} independent ones. Below about {FEW_CLUSTERS}, "
                "errors and bands can be too narrow. Controls for the region, or for a trend in "
                "latitude and longitude, may take out some of that correlation."
            )
        return replace(self, map=replace(self.map, cutoff_km=reach.cutoff_km))

    def pooled(self) -> tuple[Errors, Array | None]:
        points = self.map.points
        cutoff = self.map.cutoff_km
        if (
            cutoff is None
            or len(points) * sphere.mean_neighbours(points, cutoff) <= MOST_NEIGHBOURS
        ):
            return self, None
        cells = sphere.grid_cells(points, CELL * cutoff)
        pooled = Map(sphere.centres(points, cells), np.bincount(cells, self.map.counts), cutoff)
        return replace(self, units=(len(pooled.points),), map=pooled), cells

    def check_reach(self) -> None:
        if not self.map.above_diagonal.nnz and self.map.counts.max() == 1:
            warn(
                f"No two places are within spatial_km={self.map.cutoff_km:,g} of each other, so "
                "the errors allow for no correlation between places. The cutoff is in kilometres. "
                "Leave it out to let the data choose it."
            )
        elif self.map.areas < FEWEST_AREAS - 1:
            warn(
                f"A cutoff of {self.map.cutoff_km:,g} km spans most of the map, which leaves too "
                "little variation to estimate errors from. They can be far too small. Give a "
                "shorter spatial_km, or leave it out to let the data choose it."
            )

    @property
    def blocks(self) -> float:
        if self.small_sample == "none" or self.chooses_reach:
            return math.inf
        return max(self.map.areas, 2)

    def dof_from(self, shares: Sequence[Array]) -> Array:
        """(sum a_g)^2 / sum_gh K_gh a_g a_h, less one, which for like places is B - 1.

        So an instrument that varies in one corner of the map has that corner's few areas.
        """
        (a,) = shares
        return dof_of(a.sum(axis=0), np.diag(self.map.form(a)))

    def fold_of_each_unit(self, way: int, count: int, seed: int) -> Array:
        return in_runs(sphere.ranks_by_place(self.map.points), count, seed)

    @property
    def description(self) -> str:
        places = f"{self.map.counts.sum():,.0f} places"
        return f"spatial ({', '.join(self.names)}; {places}, cutoff {self.map.cutoff_km:,g} km)"

    @property
    def in_a_sentence(self) -> str:
        return (
            f"Standard errors allow for spatial correlation, after {works.CONLEY}, with weights "
            f"that fall in a line to zero at {self.map.cutoff_km:,g} km. The rule for a cutoff "
            "that the user does not give is this package's own."
        )

    @property
    def table_rows(self) -> dict[str, str]:
        return {"Spatial cutoff, km": f"{self.map.cutoff_km:,g}"}

    @property
    def for_maketables(self) -> dict[str, Any]:
        return {"vcov_type": "Conley"}
