"""Finds a regression kink or discontinuity: instruments that are functions of one control.

Their powers are then functions of that control too. So they cannot tell a bend in h from a bend in
the control's own effect, which the design leaves free.
"""

import numpy as np

from pynpiv._call import warn
from pynpiv._sample import Sample
from pynpiv._typing import Array

#: The check takes about so many rows, and needs so many distinct points among them.
MOST_ROWS = 2000
FEWEST_POINTS = 20
#: An instrument is a function of a control if its neighbours along that control predict it so much
#: better than a line does, by their ratio of squared errors.
UNEXPLAINED = 0.05


def running_variable(sample: Sample) -> str | None:
    """The name of the control of which every excluded instrument is a function, if there is one."""
    if sample.subsample.numbers is None or not sample.excluded:
        return None
    rows = sample.subsample[:: len(sample.subsample) // MOST_ROWS + 1]
    assert rows.numbers is not None
    excluded = [j for j, item in enumerate(sample.instruments) if item in sample.excluded]
    for item, control in zip(sample.numbers, rows.numbers.T, strict=True):
        if all(_is_function_of(rows.W[:, j], control) for j in excluded):
            return item.name
    return None


def _is_function_of(instrument: Array, control: Array) -> bool:
    # Each point counts once, or any two variables that are constant within states would pass.
    points = np.unique(control + 1j * instrument)
    x = points.real
    w = points.imag
    if len(x) < FEWEST_POINTS or 2 * len(np.unique(x)) < len(x) + FEWEST_POINTS:
        return False
    span = x[2:] - x[:-2]
    along = np.divide(x[1:-1] - x[:-2], span, out=np.full(len(span), 0.5), where=span > 0)
    off_neighbours = w[1:-1] - (1 - along) * w[:-2] - along * w[2:]
    x = x - x.mean()
    off_the_line = w - w.mean() - x * (x @ w) / (x @ x)
    return bool(off_neighbours @ off_neighbours < UNEXPLAINED * (off_the_line @ off_the_line))


def warn_of_running_variable(sample: Sample, control: str) -> None:
    names = " and ".join(repr(item.name) for item in sample.excluded)
    are = "is a function" if len(sample.excluded) == 1 else "are functions"
    warn(
        f"{names} {are} of the control {control!r}, as in a regression kink or discontinuity. Such "
        "a design identifies one slope, at its threshold, and any bend in the control's own effect "
        "will pass for one in the curve. Report linear.tsls, and not the curve or its averages."
    )
