"""The regressors' ranges within each combination of the categorical ones."""

from dataclasses import dataclass

import numpy as np

from pynpiv._typing import Array

#: A point is beyond its group's range once it is this share of that range outside it. Groups that
#: are alike still have somewhat different extremes.
SLACK = 0.1


@dataclass(frozen=True, eq=False)
class GroupRanges:
    """A row for each group, in the order of the sample's `X_groups`."""

    categories: list[int]
    lowest: Array
    highest: Array

    @classmethod
    def of(cls, X: Array, categories: list[int]) -> "GroupRanges":
        codes = np.zeros(len(X), np.intp)
        for j in categories:
            codes = np.unique(codes * (X[:, j].max() + 1) + X[:, j], return_inverse=True)[1]
        order = np.argsort(codes)
        starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
        ends = (extreme.reduceat(X[order], starts) for extreme in (np.minimum, np.maximum))
        return cls(categories, *ends)

    def __add__(self, other: "GroupRanges") -> "GroupRanges":
        corners = np.vstack([self.lowest, self.highest, other.lowest, other.highest])
        return GroupRanges.of(corners, self.categories)


def are_beyond(x: Array, lowest: Array, highest: Array) -> Array:
    """Whether values lie well outside their groups' ranges."""
    slack = SLACK * (highest - lowest)
    return (x < lowest - slack) | (x > highest + slack)
