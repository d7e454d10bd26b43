"""Values that take another pass over rows in memory, and so wait until they are read or stored."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from pynpiv._storage.records import stored

T = TypeVar("T")


@stored("Deferred")
class Deferred(Generic[T]):
    def __init__(self, compute: Callable[[], T]) -> None:
        self._compute: Callable[[], T] | None = compute
        self._value: T

    @classmethod
    def of(cls, value: T) -> "Deferred[T]":
        deferred = cls(lambda: value)
        deferred.get()
        return deferred

    def get(self) -> T:
        if (compute := self._compute) is not None:
            self._value = compute()
            self._compute = None
        return self._value

    def __getstate__(self) -> dict[str, Any]:
        return {"_value": self.get(), "_compute": None}
