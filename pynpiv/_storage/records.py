"""Records pickle as plain data under names of their own, so that their classes can move."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from typing_extensions import dataclass_transform

from pynpiv._errors import NPIVError
from pynpiv._storage import indexes

C = TypeVar("C", bound=type)

#: A new field with a default needs no new format. Any other change to a record does.
FORMAT = 4

CLASSES: dict[str, Any] = {}
_NAMES: dict[type, str] = {}
#: `_legacy` fills these: what holds the fields of a record that is no longer written, by its stored
#: name, and the functions that bring a result's state with such records to today's.
RETIRED: dict[str, type] = {}
MIGRATIONS: list[Callable[[dict[str, Any]], dict[str, Any]]] = []


def stored(name: str) -> Callable[[C], C]:
    """Store a class's instances under a name that must never change."""

    def register(cls: Any) -> Any:
        assert CLASSES.setdefault(name, cls).__name__ == cls.__name__, f"{name} is taken"
        CLASSES[name], _NAMES[cls] = cls, name
        cls.__reduce__ = _reduced
        return cls

    return register


def _reduced(value: Any) -> Any:
    if type(value) in _NAMES:
        return load, ({"format": FORMAT, "value": _plain(value, {})},)
    # A subclass of the user's can be rebuilt only under its own name.
    if isinstance(value, tuple):
        return type(value), tuple(value)
    return _blank, (type(value),), getattr(value, "__getstate__", vars(value).copy)()


def _blank(cls: Any) -> Any:
    """Pickles of users' subclasses name this function, so it too must stay."""
    return cls.__new__(cls)


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def record(name: str, *, eq: bool = True) -> Callable[[C], C]:
    """A frozen dataclass that is stored. One that holds arrays cannot have `eq`."""
    return lambda cls: stored(name)(cast(Any, dataclass(frozen=True, eq=eq))(cls))


def load(data: dict[str, Any]) -> Any:
    """Every pickle names this function, so it must stay here, under this name."""
    if data["format"] > FORMAT:
        raise _newer(f"format {data['format']}, and this one reads formats up to {FORMAT}")
    return _rebuilt(data["value"], {})


def _plain(value: Any, seen: dict[int, Any]) -> Any:
    """A record becomes one dict however often it occurs, and so opens as one object."""
    if type(value) in (list, tuple):
        return type(value)(_plain(item, seen) for item in value)
    if type(value) in _NAMES:
        if id(value) not in seen:
            state = {key: _plain(item, seen) for key, item in _state(value).items()}
            seen[id(value)] = value, {"@": _NAMES[type(value)], **state}
        return seen[id(value)][1]
    if type(value) is dict:
        return {"@": "dict", "items": _plain(list(value.items()), seen)}
    if value is pd.NA or value is pd.NaT or isinstance(value, indexes.PANDAS):
        return {"@": "labels", "parts": _plain(indexes.taken_apart(value), seen)}
    if _is_symmetric(value):
        half = {"@": "symmetric", "lower": value[np.tril_indices(len(value))]}
        return seen.setdefault(id(value), (value, half))[1]
    return value


def _is_symmetric(value: Any) -> bool:
    """Whether it is a matrix such as a covariance, of which half is enough to store."""
    is_matrix = type(value) is np.ndarray and value.ndim == 2 and value.dtype == float
    return is_matrix and np.array_equal(value, value.T)


def _symmetric(lower: Any) -> Any:
    size = math.isqrt(2 * len(lower))
    matrix = np.empty((size, size))
    i, j = np.tril_indices(size)
    matrix[i, j] = matrix[j, i] = lower
    return matrix


def _state(value: Any) -> dict[str, Any]:
    if is_dataclass(value):
        return {item.name: getattr(value, item.name) for item in fields(value)}
    get_state = getattr(value, "_asdict", None) or getattr(value, "__getstate__", None)
    return vars(value) if get_state is None else get_state()


def _rebuilt(value: Any, seen: dict[int, Any]) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_rebuilt(item, seen) for item in value)
    if type(value) is not dict:
        return value
    if id(value) not in seen:
        state = {key: _rebuilt(item, seen) for key, item in value.items()}
        seen[id(value)] = _instance(state.pop("@"), state)
    return seen[id(value)]


def _instance(name: str, state: dict[str, Any]) -> Any:
    if name == "symmetric":
        return _symmetric(state["lower"])
    if name in ("dict", "labels"):
        return dict(state["items"]) if name == "dict" else indexes.put_together(*state["parts"])
    cls: Any = CLASSES.get(name) or RETIRED.get(name)
    if cls is None or (is_dataclass(cls) and set(state) - {item.name for item in fields(cls)}):
        raise _newer(f"a {name!r} that this one does not know")
    if is_dataclass(cls) or issubclass(cls, tuple):
        return CLASSES[name](**state)
    instance = cls.__new__(cls)
    getattr(instance, "__setstate__", vars(instance).update)(state)
    return instance


def _newer(what: str) -> NPIVError:
    return NPIVError(f"This was stored by a newer pynpiv, with {what}. Upgrade pynpiv.")
