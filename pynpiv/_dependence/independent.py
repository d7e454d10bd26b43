"""Errors that are independent from row to row, and may differ in variance."""

from collections.abc import Sequence
from typing import Any

from pynpiv import _references as works
from pynpiv._dependence.base import Errors, Summed, squares
from pynpiv._storage.records import record


@record("IndependentRows")
class IndependentRows(Errors):
    """White's covariance, sum_i s_i s_i'."""

    kind = "robust"
    noun = "row"
    is_grouped = False
    has_independent_units = True
    correction = "HC2"

    def summed(self, shares: Sequence[Any]) -> Summed:
        return Summed(squares(shares[0]))

    @property
    def dof_belong_to_estimates(self) -> bool:
        """With many rows the default is R's, which is the normal."""
        return self.small_sample == "auto" and self.counts_leverage

    @property
    def description(self) -> str:
        return "heteroskedasticity-consistent"

    @property
    def in_a_sentence(self) -> str:
        return f"Standard errors are robust to heteroskedasticity, as in {works.WHITE}."

    @property
    def for_maketables(self) -> dict[str, Any]:
        return {"vcov_type": "hetero"}

    def check(self) -> None:
        """The sample has checked that there are enough rows."""
