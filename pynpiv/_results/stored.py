"""What both kinds of result share."""

from typing import Any, ClassVar

from pynpiv._storage import format1


class Stored:
    """An immutable object that is stored as its `_fields`, without its caches."""

    _fields: ClassVar[tuple[str, ...]]

    def __init__(self) -> None:
        raise TypeError(
            f"A {type(self).__name__} comes from an estimator; it is not built by hand."
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed, so {name} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed.")

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(format1.result_fields(state))
