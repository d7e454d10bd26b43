"""Checks of arguments, so that an option shared by estimators is refused in the same words."""

import importlib
import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from pynpiv._errors import MissingExtraError, NPIVError
from pynpiv._typing import Seed

T = TypeVar("T")

DEFAULT_DRAWS = 1999


class _Unstated(int):
    """An integer default that can be told from the same number given by the caller."""


#: The default `deriv_index`. It equals 1, but passes over leading categories.
FIRST: int = _Unstated(1)


def one_of(name: str, value: Any, choices: Sequence[T]) -> T:
    for choice in choices:
        if isinstance(value, type(choice)) and value == choice:
            return choice
    raise NPIVError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise NPIVError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def integer(name: str, value: Any, minimum: int) -> int:
    if not (_is_number(value) and value == int(value) and value >= minimum):
        raise NPIVError(f"{name} must be a whole number, at least {minimum}, not {value!r}.")
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if not (_is_number(value) and (value > 0 or (or_zero and value == 0))):
        kind = "zero or a positive number" if or_zero else "a positive number"
        raise NPIVError(f"{name} must be {kind}, not {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    if not (_is_number(value) and 0 < value < 1):
        raise NPIVError(f"{name} must be a number strictly between 0 and 1, not {value!r}.")
    return float(value)


def generator(seed: Seed) -> np.random.Generator:
    if isinstance(seed, np.random.Generator):
        return seed
    if not isinstance(seed, Integral) or isinstance(seed, bool) or seed < 0:
        raise NPIVError(
            f"seed must be a non-negative integer or a numpy.random.Generator, not {seed!r}."
        )
    return np.random.default_rng(seed)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def widths(name: str, value: Any) -> tuple[int, ...]:
    layers = value if isinstance(value, list | tuple) else [value]
    if not layers:
        raise NPIVError(f"{name} must give the width of at least one layer.")
    return tuple(integer(name, width, 1) for width in layers)


def require_torch(what: str) -> None:
    try:
        importlib.import_module("torch")
    except ImportError:
        raise MissingExtraError(
            f"{what} needs PyTorch, which is not installed. Run `pip install torch`, or "
            '`pip install ".[nn]"` in a checkout of pynpiv.'
        ) from None
