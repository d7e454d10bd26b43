"""The errors and warnings that pynpiv raises."""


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
