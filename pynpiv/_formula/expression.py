"""One expression in a formula, such as `log(x)` or `I(x^2)`, and how it is evaluated."""

import ast
import copy
from collections.abc import Callable, Mapping
from dataclasses import field
from functools import lru_cache, partial, reduce
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from pynpiv._formula import operators
from pynpiv._formula.functions import ELEMENTWISE, FIRST_RELEASE, FUNCTIONS, factor, with_base
from pynpiv._formula.scope import Captured
from pynpiv._formula.syntax import parsed
from pynpiv._storage.records import record

#: What an expression learnt from the sample, such as the mean in `scale(x)`, by call site.
State = dict[int, Any]

#: The functions and methods that ask whether a value is missing.
_OF_GAPS = ("isna", "isnull", "notna", "notnull", "isnan", "isfinite")


@record("Expression")
class Expression:
    """Python `code` in which `_c0`, `_c1`, ... are `columns` and `_o0`, ... are `objects`."""

    label: str = field(compare=False)
    code: str
    columns: tuple[str, ...]
    objects: tuple[Captured | str, ...] = field(default=(), compare=False)
    object_names: tuple[str, ...] = ()
    #: Whether R would hold its values as TRUE and FALSE.
    is_logical: bool = field(default=False, compare=False)
    #: False in one that version 1.0 stored.
    is_current: bool = field(default=False, compare=False)

    @classmethod
    def column(cls, name: str, is_logical: bool = False) -> "Expression":
        return cls(name, "_c0", (name,), is_logical=is_logical)

    @property
    def is_column(self) -> bool:
        return self.code == "_c0"

    @property
    def is_opaque(self) -> bool:
        """Whether it runs code that is not ours, in which a row may depend on the others."""
        foreign = (isinstance(item, Captured) or item == "c" for item in self.objects)
        kinds = ast.Attribute | ast.Subscript | ast.MatMult
        return any(foreign) or any(isinstance(n, kinds) for n in ast.walk(parsed(self.code)))

    def learn(self, columns: Mapping[str, pd.Series]) -> tuple[Any, State]:
        """Evaluate on the sample, and return the state that makes new rows agree with it."""
        state: State = {}
        return self._run(columns, state, learning=True), state

    def apply(self, columns: Mapping[str, pd.Series], state: State) -> Any:
        return self._run(columns, copy.deepcopy(state), learning=False)

    def _run(self, columns: Mapping[str, pd.Series], state: State, *, learning: bool) -> Any:
        if self.is_column:
            return columns[self.columns[0]]
        # Copies, because the caller's functions are free to write to their arguments. Integers
        # that are too large for a float stay whole only as labels, and when compared.
        given = [columns[name] for name in self.columns]
        copies = [item.astype(float) if item.dtype.kind in "iu" else item.copy() for item in given]
        exact = {id(a): b for a, b in zip(copies, given, strict=True) if b.dtype.kind in "iu"}

        def call(site: int, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            if getattr(function, "__is_stateful_transform__", False):
                return function(*args, _state=state.setdefault(site, {}), **kwargs)
            if site in state:
                return state[site]
            if function in (with_base, factor, FUNCTIONS["as.factor"]):
                args = tuple(exact.get(id(item), item) for item in args)
            value = (partial(_guarded, function) if self.is_current else function)(*args, **kwargs)
            if learning and np.isscalar(value):  # an aggregate, such as mean(x)
                state[site] = value
            return value

        def compare(name: str, *sides: Any) -> Any:
            return operators.compare(name, *(exact.get(id(side), side) for side in sides))

        names: dict[str, Any] = {"_call": call, "_compare": compare, "_operators": operators}
        names |= {"_range": operators.sequence} | {f"_c{i}": c for i, c in enumerate(copies)}
        functions = FUNCTIONS if self.is_current else FUNCTIONS | FIRST_RELEASE
        for i, item in enumerate(self.objects):
            names[f"_o{i}"] = functions[item] if isinstance(item, str) else item.value
        with np.errstate(all="ignore"):
            return eval(_compiled(self.code), names)


def _guarded(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """A call that takes no argument for its output, and gives no verdict on a missing value."""
    if isinstance(function, np.ufunc) and len(args) > function.nin:
        raise TypeError(f"too many arguments, since {function.__name__}() takes {function.nin}")
    elementwise = next(
        (ours for theirs, ours in ELEMENTWISE.items() if theirs is function), function
    )
    value = elementwise(*args, **kwargs)
    is_verdict = getattr(getattr(value, "dtype", None), "kind", "") == "b" and np.ndim(value) == 1
    if not is_verdict:
        return value
    name = getattr(function, "__name__", "")
    owner = getattr(function, "__self__", None)
    if name in _OF_GAPS or function is FUNCTIONS["is.na"] or "na" in kwargs:
        return value
    # An accessor, such as .str, has its column as a parent.
    subjects = (getattr(owner, "_parent", owner), *args * (name != "isin"))
    for subject in (s for s in subjects if isinstance(s, pd.Series) and len(s) == len(value)):
        value = operators.unknown_at(value, subject) if subject.hasnans else value
    return value


@lru_cache(maxsize=256)
def _compiled(code: str) -> CodeType:
    tree = _Vectorise().visit(parsed(code, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


class _Vectorise(ast.NodeTransformer):
    """Puts R's operators in place of Python's, and routes calls on columns through `_call`."""

    def __init__(self) -> None:
        self.sites = 0

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        name = "both" if isinstance(node.op, ast.And) else "either"
        return reduce(lambda a, b: _operator(name, a, b), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not | ast.Invert):
            return _operator("negation", self.visit(node.operand))
        if isinstance(node.operand, ast.Constant):  # as in shift(-1), which needs an integer
            return node
        return ast.UnaryOp(node.op, _operator("number", self.visit(node.operand)))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        def operand(side: ast.expr) -> ast.expr:
            is_text = isinstance(side, ast.Constant) and isinstance(side.value, str)
            joins = is_text and isinstance(node.op, ast.Add)
            return side if joins else _operator("number", self.visit(side))

        left = operand(node.left)
        right = operand(node.right)
        return ast.BinOp(left, node.op, right)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        name = ast.Constant(type(node.ops[0]).__name__)
        return ast.Call(ast.Name("_compare", ast.Load()), [name, node.left, *node.comparators], [])

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        if any(isinstance(part, ast.Slice) for part in getattr(node.slice, "elts", [node.slice])):
            return node
        return _operator("subscript", node.value, node.slice)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        on_data = any(isinstance(n, ast.Name) and n.id.startswith("_c") for n in ast.walk(node))
        self.generic_visit(node)
        if not on_data:
            return node
        self.sites += 1
        arguments = [ast.Constant(self.sites), node.func, *node.args]
        return ast.Call(ast.Name("_call", ast.Load()), arguments, node.keywords)


def _operator(name: str, *arguments: ast.expr) -> ast.expr:
    target = ast.Attribute(ast.Name("_operators", ast.Load()), name, ast.Load())
    return ast.Call(target, list(arguments), [])
