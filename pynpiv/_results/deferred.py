"""Values that take another pass over the data, and so wait until they are read or stored."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Generic, TypeVar

from pynpiv._errors import DataError, NPIVError
from pynpiv._frames.scheduler import is_dask_calling
from pynpiv._storage.records import stored

T = TypeVar("T")


class Unreadable(DataError):
    """The value needs a Dask frame that is no longer there."""


@stored("Deferred")
class Deferred(Generic[T]):
    #: Whether the pass is over a Dask frame.
    rereads = False
    #: Why a stored one has no value.
    _lost: str | None = None

    def __init__(self, compute: Callable[[], T]) -> None:
        self._compute: Callable[[], T] | None = compute
        self._value: T

    @classmethod
    def of(cls, value: T) -> "Deferred[T]":
        deferred = cls(lambda: value)
        deferred.get()
        return deferred

    def get(self) -> T:
        if self._lost is not None:
            raise Unreadable(self._lost)
        if (compute := self._compute) is not None:
            try:
                self._value, self._compute = compute(), None
            except Exception as error:
                if not self.rereads or isinstance(error, NPIVError):
                    raise
                raise Unreadable(_advice(f"which failed with {error!r:.200}")) from error
        return self._value

    def at_hand(self) -> T | None:
        """The value, unless it would take a pass over a Dask frame."""
        return None if self._lost or (self.rereads and self._compute) else self.get()

    def __getstate__(self) -> dict[str, Any]:
        lost = _advice("which this copy of the fit does not hold")
        # Dask pickles a fit to map its `predict`, and must not be given work meanwhile.
        if not (self.rereads and self._compute and is_dask_calling()):
            with suppress(DataError) if self.rereads else suppress(Unreadable):
                return {"_value": self.get(), "_compute": None}
        return {"_lost": lost, "_compute": None}


def _advice(cause: str) -> str:
    return (
        f"This needs to read the Dask DataFrame again, {cause}. Fit again, and ask for it while "
        "the data and the cluster are there."
    )
