"""The errors and warnings that pynpiv raises."""

import difflib
import re
from collections.abc import Sequence


class NPIVError(ValueError):
    """The base of every pynpiv error; raised itself for an invalid argument."""


class FormulaError(NPIVError):
    """The formula cannot be read, or names something that does not exist."""


class DataError(NPIVError):
    """The data cannot be used as they are."""


class IdentificationError(NPIVError):
    """The instruments cannot determine what was asked for."""


class MissingExtraError(NPIVError, ImportError):
    """An optional dependency is needed and not installed."""


class NPIVWarning(UserWarning):
    """The base of every pynpiv warning."""


class MissingDataWarning(NPIVWarning):
    """Rows with missing values were dropped."""


class WeakInstrumentWarning(NPIVWarning):
    """The instruments say little about the curve, or are so many that they act as none."""


class ExtrapolationWarning(NPIVWarning):
    """The curve is reported where there are no data."""


class ConvergenceWarning(NPIVWarning):
    """An iterative fit stopped before it settled."""


def unknown_column(name: str, columns: Sequence[str], where: str = "The formula") -> FormulaError:
    by_case = {column.lower().strip(): column for column in columns}
    nearest = difflib.get_close_matches(name.lower(), by_case, n=3, cutoff=0.5)
    if len(columns) == 1 and (mark := re.search("[;\t|,]", columns[0])):
        hint = f"The only column is {columns[0][:60]!r}; read the file again with sep={mark[0]!r}."
    elif nearest:
        hint = f"Did you mean {' or '.join(repr(by_case[match]) for match in nearest)}?"
    else:
        more = ", ..." if len(columns) > 12 else "."
        hint = f"The columns are {', '.join(map(repr, columns[:12]))}{more}"
    return FormulaError(f"{where} names {name!r}, which is not a column of the data. {hint}")


def stored_early(what: str) -> NPIVError:
    """For a question that a stored fit kept too little to answer."""
    return NPIVError(
        f"This fit was stored by an earlier pynpiv, without what {what} needs. Fit it again."
    )
