"""Immutability and the stored format, for both kinds of result."""

from typing import Any, ClassVar

from pynpiv._errors import NPIVError

#: Raise this, and migrate in `__setstate__`, when a pickled class moves or changes its fields.
FORMAT = 1


class Stored:
    """An immutable object that pickles its `_fields` under a format number, and no caches."""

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
        return {"format": FORMAT, **{name: getattr(self, name) for name in self._fields}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise NPIVError(
                f"This result was stored in format {state['format']} by a newer pynpiv, and this "
                f"one reads formats up to {FORMAT}. Upgrade pynpiv."
            )
        vars(self).update({name: state[name] for name in self._fields})
