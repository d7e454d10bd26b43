"""Restates the array form, `npiv(Y, X, W)`, as a formula and a frame."""

from typing import Any

import numpy as np
import pandas as pd

from pynpiv._errors import DataError
from pynpiv._frames.containers import as_pandas, is_frame, per_row


def from_arrays(Y: Any, X: Any, W: Any) -> tuple[str, pd.DataFrame]:
    if Y is None or X is None or W is None:
        raise DataError(
            'Pass a formula and a frame, as in npiv("y ~ x | w", df), or three arrays, as in '
            "npiv(Y, X, W). For a regression, pass X as W too."
        )
    given = {"Y": Y, "X": X, "W": W}
    blocks = {letter: _as_block(letter, values) for letter, values in given.items()}
    if blocks["Y"].shape[1] != 1:
        raise DataError(f"Y must be one column, but has {blocks['Y'].shape[1]}.")
    if len({len(block) for block in blocks.values()}) > 1:
        lengths = ", ".join(f"{letter} has {len(block):,}" for letter, block in blocks.items())
        raise DataError(f"Y, X and W must have the same number of rows: {lengths}.")
    indexes = [item.index for item in given.values() if isinstance(item, pd.Series | pd.DataFrame)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise DataError(
            "Y, X and W have different indexes, so their rows may not match. Align them, or "
            "pass their .to_numpy() to match rows by position."
        )
    columns: dict[str, pd.Series] = {}
    sides = []
    for letter, block in blocks.items():
        names = []
        for j, label in enumerate(block.columns):
            column = block.iloc[:, j].reset_index(drop=True)
            usable = isinstance(label, str) and label and "`" not in label
            name = label if usable else letter + (str(j + 1) if block.shape[1] > 1 else "")
            while name in columns and not columns[name].equals(column):
                name += "'"
            columns[name] = column
            names.append(name if name.isidentifier() else f"`{name}`")
        sides.append(" + ".join(names))
    frame = pd.DataFrame(columns, copy=False)
    return "{} ~ {} | {}".format(*sides), frame.set_axis(indexes[0]) if indexes else frame


def _as_block(letter: str, values: Any) -> pd.DataFrame:
    if is_frame(values):
        return as_pandas(values, letter)
    if isinstance(values, pd.Series):
        return values.to_frame()
    if hasattr(values, "to_frame") or isinstance(values, pd.api.extensions.ExtensionArray):
        return per_row(letter, values, pd.DataFrame(index=range(len(values)))).to_frame()
    if np.ndim(values) not in (1, 2) or 0 in np.shape(values)[1:]:
        raise DataError(f"{letter} must be a vector or a matrix, but has shape {np.shape(values)}.")
    return pd.DataFrame(np.asanyarray(values), copy=False)
