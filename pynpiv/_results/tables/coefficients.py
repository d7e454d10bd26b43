"""Coefficients with names, as both kinds of result report them."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from pynpiv._inference.estimate import Estimate, wald
from pynpiv._results.curves.fit import Fit
from pynpiv._sample import Sample
from pynpiv._storage.records import record
from pynpiv._typing import Array

FEW_DUMMIES = 4


@record("Coefficients", eq=False)
class Coefficients:
    names: tuple[str, ...]
    values: Array
    covariance: Any
    #: Where intervals are centred, if not on the values.
    centre: Array | None = None
    #: The degrees of freedom of the coefficients together, and of each if those are known.
    dof: float = math.inf
    dof_of_each: Array | None = None

    @classmethod
    def of_controls(cls, sample: Sample, fit: Fit) -> "Coefficients":
        """The controls' coefficients, back in the user's units."""
        T = sample.control_whitener
        controls = fit.controls
        covariance = None if controls.covariance is None else T @ controls.covariance @ T.T
        centre = None if controls.free is None else T @ controls.free
        values = T @ controls.coefficients
        return cls(
            sample.control_names, values, covariance, centre, fit.evaluator.dof, controls.dof
        )

    def by_name(self, alpha: float) -> dict[str, Estimate]:
        V = self.covariance
        errors: Any = [None] * len(self.names) if V is None else np.sqrt(np.diag(V).clip(0))
        centres = self.values if self.centre is None else self.centre
        dofs = [self.dof] * len(self.names) if self.dof_of_each is None else self.dof_of_each
        rows = zip(self.names, self.values, errors, dofs, centres, strict=True)
        return {name: wald(value, se, alpha, dof, centre) for name, value, se, dof, centre in rows}


def without_dummies(estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
    """The estimates but for the dummies of a category with many levels."""
    counts = Counter(map(term_of, estimates))
    return {name: item for name, item in estimates.items() if counts[term_of(name)] <= FEW_DUMMIES}


def term_of(name: str) -> str:
    return re.sub(r"\[[^]]*\]", "", name)
