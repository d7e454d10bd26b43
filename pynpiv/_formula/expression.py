"""One expression in a formula, such as `log(x)` or `I(x^2)`: R's syntax, evaluated in Python."""

import ast
import copy
import keyword
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from functools import lru_cache, reduce
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from pynpiv._errors import FormulaError, unknown_column
from pynpiv._formula.functions import FUNCTIONS
from pynpiv._formula.scope import Captured, Scope
from pynpiv._formula.tokens import CLOSING, Token, spelled
from pynpiv._storage.records import record

# Python's `**`, `and`, `or` and `not` have the precedence of R's `^`, `&`, `|` and `!`.
_SPELLING = {
    "^": "**",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
    "%%": "%",
    "%/%": "//",
    "%in%": "in",
    "{": "(",
    "}": ")",
    "TRUE": "True",
    "FALSE": "False",
}

#: What an expression learnt from the sample, such as the mean in `scale(x)`, by call site.
State = dict[int, Any]


@record("Expression")
class Expression:
    """Python `code` in which `_c0`, `_c1`, ... are `columns` and `_o0`, ... are `objects`."""

    label: str = field(compare=False)
    code: str
    columns: tuple[str, ...]
    objects: tuple[Captured | str, ...] = field(default=(), compare=False)
    object_names: tuple[str, ...] = ()

    @classmethod
    def column(cls, name: str) -> "Expression":
        return cls(name, "_c0", (name,))

    @property
    def is_column(self) -> bool:
        return self.code == "_c0"

    def learn(self, columns: Mapping[str, pd.Series]) -> tuple[Any, State]:
        """Evaluate on the sample, and return the state that makes new rows agree with it."""
        state: State = {}
        return self._run(columns, state, learning=True), state

    def apply(self, columns: Mapping[str, pd.Series], state: State) -> Any:
        return self._run(columns, copy.deepcopy(state), learning=False)

    def _run(self, columns: Mapping[str, pd.Series], state: State, *, learning: bool) -> Any:
        if self.is_column:
            return columns[self.columns[0]]

        def call(site: int, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
            if getattr(function, "__is_stateful_transform__", False):
                return function(*args, _state=state.setdefault(site, {}), **kwargs)
            if site in state:
                return state[site]
            value = function(*args, **kwargs)
            if learning and np.isscalar(value):  # an aggregate, such as mean(x)
                state[site] = value
            return value

        names: dict[str, Any] = {"_call": call, "_np": np}
        # Copies, because the caller's functions are free to write to their arguments.
        names |= {f"_c{i}": columns[name].copy() for i, name in enumerate(self.columns)}
        for i, item in enumerate(self.objects):
            names[f"_o{i}"] = FUNCTIONS[item] if isinstance(item, str) else item.value
        with np.errstate(all="ignore"):
            return eval(_compiled(self.code), names)


def translate(tokens: Sequence[Token], scope: Scope) -> Expression:
    """Resolve the names among the tokens and spell the operators as Python does."""
    columns: list[str] = []
    objects: dict[str, Captured | str] = {}

    def resolve(name: str, *, called: bool) -> str | None:
        if not called and scope.is_column(name):
            if name not in columns:
                columns.append(name)
            return f"_c{columns.index(name)}"
        found = scope.lookup(name, called=called)
        if found is None:
            return None
        objects.setdefault(name, found)
        return f"_o{list(objects).index(name)}"

    def spell(before: Token, token: Token, after: Token) -> str:
        if token.kind == "quoted":
            if not scope.is_column(token.name):
                raise unknown_column(token.name, scope.columns)
            return str(resolve(token.name, called=False))
        attribute = token.text[0] == "." and (before.text in CLOSING or before.kind == "quoted")
        if token.kind != "name" or attribute or after.text == "=":
            return _SPELLING.get(token.text, token.text)
        if code := resolve(token.text, called=after.text == "("):
            return code
        if token.text in _SPELLING or keyword.iskeyword(token.text):
            return _SPELLING.get(token.text, token.text)
        owner, _, rest = token.text.partition(".")
        if rest and (code := resolve(owner, called=False)):
            return f"{code}.{rest}"
        if after.text == "(":
            raise FormulaError(
                f"The formula calls {token.text}(), which is not defined. Define or import it "
                "before the call, or use NumPy's version as np.<name>()."
            )
        raise unknown_column(token.text, scope.columns)

    edge = Token("operator", "")
    padded = [edge, *tokens, edge]
    code = " ".join(spell(*padded[i : i + 3]) for i in range(len(tokens)))
    label = spelled(tokens)
    try:
        code = ast.unparse(ast.parse(code, mode="eval"))
    except SyntaxError:
        raise FormulaError(
            f"Cannot read {label!r}. Put `backticks` around a name with spaces or symbols."
        ) from None
    if not columns:
        raise unknown_column(label, scope.columns)
    return Expression(label, code, tuple(columns), tuple(objects.values()), tuple(objects))


def product(factors: Sequence[Expression]) -> Expression:
    """The interaction `a:b` of numeric expressions, as one expression."""
    columns: list[str] = []
    objects: list[Captured | str] = []
    trees = []
    for factor in factors:
        tree = ast.parse(factor.code, mode="eval")
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node.id[:2] in ("_c", "_o"):
                offset = len(columns if node.id[:2] == "_c" else objects)
                node.id = f"{node.id[:2]}{int(node.id[2:]) + offset}"
        trees.append(f"({ast.unparse(tree)})")
        columns += factor.columns
        objects += factor.objects
    label = ":".join(factor.label for factor in factors)
    names = tuple(name for factor in factors for name in factor.object_names)
    return Expression(label, " * ".join(trees), tuple(columns), tuple(objects), names)


@lru_cache(maxsize=256)
def _compiled(code: str) -> CodeType:
    tree = _Vectorise().visit(ast.parse(code, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


class _Vectorise(ast.NodeTransformer):
    """Makes logic elementwise, and routes calls on columns through `_call`."""

    def __init__(self) -> None:
        self.sites = 0

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        name = "logical_and" if isinstance(node.op, ast.And) else "logical_or"
        return reduce(lambda a, b: _numpy(name, a, b), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not | ast.Invert):
            return _numpy("logical_not", self.visit(node.operand))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        inside = isinstance(node.ops[0], ast.In)
        truth = _numpy("isin", node.left, node.comparators[0]) if inside else node
        # As in R, TRUE + TRUE is 2; NumPy would say True.
        return ast.BinOp(truth, ast.Mult(), ast.Constant(1.0))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        on_data = any(isinstance(n, ast.Name) and n.id.startswith("_c") for n in ast.walk(node))
        self.generic_visit(node)
        if not on_data:
            return node
        self.sites += 1
        arguments = [ast.Constant(self.sites), node.func, *node.args]
        return ast.Call(ast.Name("_call", ast.Load()), arguments, node.keywords)


def _numpy(function: str, *arguments: ast.expr) -> ast.expr:
    target = ast.Attribute(ast.Name("_np", ast.Load()), function, ast.Load())
    return ast.BinOp(ast.Call(target, list(arguments), []), ast.Mult(), ast.Constant(1.0))
