"""A policy: the user's change to the regressors, checked and turned into an estimand."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from pynpiv._errors import DataError, NPIVError
from pynpiv._inference.estimands import Policy
from pynpiv._sample import Sample, continuous, regressor_points
from pynpiv._typing import Array


def policy_of(sample: Sample, frame: pd.DataFrame, change: Callable[[Any], Any]) -> Policy:
    """`frame` has the sample's regressors, as the user is to see them."""
    numbers = {j: sample.regressors[j] for j in continuous(sample.regressors)}
    return Policy(_changed(sample, frame, change), sample.rows, numbers)


def _changed(sample: Sample, frame: pd.DataFrame, change: Callable[[Any], Any]) -> Array:
    names = frame.columns.tolist()
    if not callable(change):
        raise NPIVError(f"policy_effect() takes a function of a frame with the columns {names}.")
    try:
        new = change(frame.copy())
    except (KeyError, AttributeError) as error:
        raise DataError(
            f"The change failed with {error!r}. Its frame has only the regressors, as the formula "
            f"makes them: {names}."
        ) from error
    if not isinstance(new, pd.DataFrame):
        raise DataError(
            f"The change must return a frame, not {type(new).__name__}. Write it as in "
            f"lambda d: d.assign(**{{{names[0]!r}: ...}})."
        )
    if sorted(map(str, new.columns)) != sorted(names):
        raise DataError(
            f"The change must return the columns {names}, but returned {new.columns.tolist()}."
        )
    if not new.index.equals(frame.index):
        raise DataError(
            f"The change must return the {len(frame):,} rows that it is given, in their order, but "
            f"returned {len(new):,}{' others' * (len(new) == len(frame))}. To change only some, "
            "use Series.where."
        )
    if (gaps := new.isna().sum()).any():
        raise DataError(
            f"The change leaves {gaps.idxmax()!r} missing in {gaps.max():,} of the rows. "
            "Give each a value."
        )
    regressors = new[names].set_axis([item.name for item in sample.regressors], axis=1)
    return regressor_points(sample, regressors, "the changed sample").X
