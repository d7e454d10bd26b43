"""The data set that ships with the package."""

from pathlib import Path

import pandas as pd


def load_engel95() -> pd.DataFrame:
    """Load 1,655 households from the 1995 British Family Expenditure Survey.

    This is the extract of Blundell, Chen and Kristensen (2007), in the row order of R's npiv.

    Returns
    -------
    pandas.DataFrame
        The budget shares `food`, `catering`, `alcohol`, `fuel`, `motor`, `fares` and `leisure`;
        `logexp`, the log of total expenditure; `logwages`, the log of the head's earnings; and
        `nkids`, which is 0 without children and 1 with one or two.

    Examples
    --------
    >>> load_engel95().shape
    (1655, 10)
    """
    package = Path(__file__).parent
    installed = package / "_data" / "engel95.csv"
    path = installed if installed.exists() else package.parent / "data" / "engel95.csv"
    # Through text, because older pandas parses floats without their last digit.
    return pd.read_csv(path, dtype=str).astype(float).astype({"nkids": "int64"})
