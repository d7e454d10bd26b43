"""Decides what each name in a formula refers to, and keeps what came from the caller."""

import copy
import io
import pickle
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from pynpiv._errors import FormulaError
from pynpiv._formula.functions import FUNCTIONS
from pynpiv._storage.records import stored

PYTHON = sys.version_info[:2]
_QUERIES = ("arccos", "arccosh", "arcsin", "arcsinh", "arctan", "arctan2", "arctanh", "ceil")


class _Unpickler(pickle.Unpickler):
    """Finds a function in its public package, if its private module differs in this version."""

    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError):
            if "._" not in module:
                raise
            return super().find_class(module.partition("._")[0], name)


@stored("Captured")
class Captured:
    """A function, module or constant of the caller's, kept for evaluating new rows."""

    def __init__(self, name: str, value: Any) -> None:
        self.name = name
        self._value = copy.copy(value) if isinstance(value, list | dict | np.ndarray) else value
        self._packed: bytes | None = None
        self._python = PYTHON

    @property
    def value(self) -> Any:
        if self._packed is not None:
            try:
                # Another Python's bytecode may load, and then crash or compute something else.
                if b"CodeType" in self._packed and self._python != PYTHON:
                    raise RuntimeError("it is code for Python {}.{}".format(*self._python))
                self._value = _Unpickler(io.BytesIO(self._packed)).load()
                self._packed = None
            except Exception as error:
                raise FormulaError(
                    f"The formula uses {self.name!r}, which was stored with this result and "
                    f"cannot be loaded here ({error}). Fit again to evaluate new rows."
                ) from None
        return self._value

    def __getstate__(self) -> dict[str, Any]:
        # cloudpickle can store lambdas and modules. Unpacking waits until the value is used,
        # so a stored result opens even where the caller's code does not exist.
        packed = self._packed or cloudpickle.dumps(self._value)
        python = self._python if self._packed else PYTHON
        return {"name": self.name, "_value": None, "_packed": packed, "_python": python}


class Scope:
    """The frame's columns, then the caller's variables, then the built-in functions."""

    def __init__(
        self,
        columns: list[str],
        nrows: int | None,
        caller: Mapping[str, Any],
        kind_of: Callable[[Any], str],
        index_names: Sequence[str] = (),
    ) -> None:
        """`kind_of` says whether a column, or an array, is "labels", "logical" or "numbers"."""
        self.columns = columns
        self._kind_of = kind_of
        self._index_names = index_names
        self._nrows = nrows
        self._caller = caller
        self._known = set(columns)
        #: Variables of the caller's with one value per row, which act as columns.
        self.extra_columns: dict[str, Any] = {}

    def with_index(self) -> "Scope":
        """The scope of pandas' queries, which know the index and NumPy's names for functions."""
        scope = copy.copy(self)
        scope._known = self._known | set(self._index_names)
        maps: Any = self._caller, {name: getattr(np, name) for name in _QUERIES}
        scope._caller = ChainMap(*maps)
        return scope

    def kind(self, name: str) -> str:
        return self._kind_of(self.extra_columns.get(name, name))

    def is_column(self, name: str) -> bool:
        """A name that starts with "@" is the caller's, whatever the frame has."""
        if name in self._known:
            return True
        value: Any = self._caller.get(name.removeprefix("@"))
        is_array = isinstance(value, np.ndarray | pd.Series) and value.ndim > 0
        if (is_array or isinstance(value, list)) and len(value) == self._nrows:
            self.extra_columns[name] = value
            return True
        return False

    def lookup(self, name: str, *, called: bool) -> Captured | str | None:
        """The caller's object of that name, the name of a built-in one, or None."""
        if name in self._caller:
            value = self._caller[name]
            # math.log, NumPy's min and patsy's C would hide the versions that work here.
            home = str(getattr(value, "__module__", "")).partition(".")[0]
            home = "numpy" if isinstance(value, np.ufunc) else home
            hides = name in FUNCTIONS and home in ("math", "numpy", "patsy", "formulaic", "sympy")
            if not hides and (callable(value) or not called):
                return Captured(name, value)
        return name if name in FUNCTIONS else None
