"""Errors that may be correlated in any way within clusters, of one kind or of two."""

from collections.abc import Sequence
from typing import Any

from pynpiv import _references as works
from pynpiv._dependence.base import Errors, Summed, squares
from pynpiv._storage.records import record


@record("Clusters")
class Clusters(Errors):
    """Liang and Zeger's covariance, sum_g s_g s_g'."""

    kind = "clustered"
    noun = "cluster"
    argument = "cluster"
    has_independent_units = True

    def summed(self, shares: Sequence[Any]) -> Summed:
        return Summed(squares(shares[0]))

    @property
    def description(self) -> str:
        counts = " and ".join(f"{count:,}" for count in self.units)
        return f"clustered ({' and '.join(self.names)}; {counts} clusters)"

    @property
    def in_a_sentence(self) -> str:
        ways = (
            f"{name} ({count:,} clusters)"
            for name, count in zip(self.names, self.units, strict=False)
        )
        source = works.LIANG_ZEGER if len(self.units) == 1 else works.CAMERON_GELBACH_MILLER
        return (
            f"Standard errors are clustered by {' and by '.join(ways) or 'group'}, as in {source}."
        )

    @property
    def table_rows(self) -> dict[str, str]:
        return {"Clusters": ", ".join(f"{count:,}" for count in self.units)}

    @property
    def nclusters(self) -> int:
        return min(self.units)

    @property
    def for_maketables(self) -> dict[str, Any]:
        return {"vcov_type": "CRV", "clustervar": list(self.names)}


@record("TwoWayClusters")
class TwoWayClusters(Clusters):
    """Cameron, Gelbach and Miller's covariance, V_a + V_b - V_ab, where ab are the cells."""

    has_independent_units = False
    can_be_negative = True

    def summed(self, shares: Sequence[Any]) -> Summed:
        first, second, cells = map(squares, shares)
        return Summed(first + second - cells, (first, second))


def clustered(
    units: tuple[int, ...], effective: tuple[float, ...], small_sample: str, names: tuple[str, ...]
) -> Clusters:
    kind = Clusters if len(units) == 1 else TwoWayClusters
    return kind(units, effective, small_sample, names)
