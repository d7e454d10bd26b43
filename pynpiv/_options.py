"""Checks of arguments, so that an option shared by estimators is refused in the same words."""

import importlib
import itertools
import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np

from pynpiv._errors import MissingExtraError, NPIVError
from pynpiv._typing import Seed

T = TypeVar("T")

DEFAULT_DRAWS = 1999
#: The limits of size. docs/data.md lists them all.
MAX_DRAWS, MAX_DRAWN_NUMBERS = 1_000_000, 60_000_000
MAX_COLUMNS = 5000
MAX_DEGREE = 30
#: Beyond this degree, rounding spoils the errors of a published polynomial.
MAX_POWER = 8
MAX_GRID = 100_000
MAX_WEIGHTS = 1_000_000


class _Unstated:
    """A default that can be told from the same value given by the caller."""


class _UnstatedInteger(_Unstated, int):
    pass


class _UnstatedNumber(_Unstated, float):
    pass


class _UnstatedText(_Unstated, str):
    pass


class _UnstatedFlag(_Unstated, int):
    def __repr__(self) -> str:
        return repr(bool(self))


def unstated(value: T) -> T:
    """A default that equals the value, but that another option may change."""
    kinds = {int: _UnstatedInteger, float: _UnstatedNumber, str: _UnstatedText, bool: _UnstatedFlag}
    return cast(T, kinds[type(value)](value))


def is_stated(value: Any) -> bool:
    """Whether the caller gave an option whose default is `unstated`."""
    return not isinstance(value, _Unstated)


#: The default `deriv_index`. It equals 1, but passes over leading categories.
FIRST = unstated(1)
#: The defaults that `compat="paper"` changes, unless the caller gives them.
ROBUST: Any = unstated("robust")
BIAS_AWARE: Any = unstated("bias-aware")
SPLINE: Any = unstated("spline")
TRUE = unstated(True)


def asks_for_the_paper(compat: Any, **only_there: Any) -> bool:
    """Whether `compat` is "paper". Otherwise the options that only the paper has are refused."""
    if one_of("compat", compat, [None, "paper"]):
        return True
    for name, value in only_there.items():
        if value is not None:
            raise NPIVError(
                f'{name} belongs to the published estimator. Add compat="paper", or leave {name} '
                "out for the default, which chooses its own shape."
            )
    return False


def one_of(name: str, value: Any, choices: Sequence[T]) -> T:
    """As in R, a start of one choice alone stands for it."""
    matching = [c for c in choices if isinstance(value, type(c)) and value == c]
    if not matching and isinstance(value, str) and value:
        matching = [c for c in choices if isinstance(c, str) and c.startswith(value)]
    if len(matching) != 1:
        raise NPIVError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return matching[0]


def settle(owner: Any, **choices: Sequence[Any]) -> None:
    """Put in place of each named attribute the choice that it stands for."""
    for name, allowed in choices.items():
        setattr(owner, name, one_of(name, getattr(owner, name), allowed))


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_ | _UnstatedFlag):
        raise NPIVError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def integer(name: str, value: Any, minimum: int, maximum: float = 2**62) -> int:
    if not (_is_number(value) and value == int(value) and value >= minimum):
        raise NPIVError(f"{name} must be a whole number, at least {minimum}, not {value!r}.")
    if value > maximum:
        raise NPIVError(f"{name} is too large: the limit is {maximum:,}.")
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
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and (isinstance(value, Integral) or math.isfinite(value))


def widths(name: str, value: Any) -> tuple[int, ...]:
    layers = value if isinstance(value, list | tuple) else [value]
    if not layers:
        raise NPIVError(f"{name} must give the width of at least one layer.")
    layer_widths = tuple(integer(name, width, 1, MAX_COLUMNS) for width in layers)
    nweights = sum(map(math.prod, itertools.pairwise(layer_widths)))
    if len(layer_widths) > 100 or nweights > MAX_WEIGHTS:
        raise NPIVError(
            f"{name} is too large: the limit is 100 layers and {MAX_WEIGHTS:,} weights."
        )
    return layer_widths


def require_room_for_draws(count: int, columns: int) -> None:
    if count * columns > MAX_DRAWN_NUMBERS:
        raise NPIVError(
            f"boot_num is too large for {columns:,} coefficients: the limit is "
            f"{MAX_DRAWN_NUMBERS // columns:,}."
        )


def require_torch(what: str) -> None:
    try:
        importlib.import_module("torch")
    except ImportError:
        raise MissingExtraError(
            f"{what} needs PyTorch, which is not installed. Run `pip install torch`, or "
            '`pip install ".[nn]"` in a checkout of pynpiv.'
        ) from None
