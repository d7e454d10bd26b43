"""Turns tokens into an `Expression`, by finding what each name refers to."""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np

from pynpiv._errors import FormulaError, unknown_column
from pynpiv._formula import grammar
from pynpiv._formula.expression import Expression
from pynpiv._formula.scope import Captured, Scope
from pynpiv._formula.syntax import parsed
from pynpiv._formula.tokens import Token, spelled

#: The most operators in one expression. Python compiles it by recursion.
MAX_OPERATORS = 200

_CONSTANTS: dict[str, Any] = {"TRUE": True, "True": True, "T": True, "None": None}
_CONSTANTS |= {"FALSE": False, "False": False, "F": False}
_CONSTANTS |= {"Inf": np.inf, "inf": np.inf, "NA": np.nan, "NaN": np.nan}
#: Methods and NumPy functions that give a truth for each row.
_VERDICTS = (
    *("between", "contains", "endswith", "eq", "ge", "gt", "isin", "isna", "isnull", "le", "lt"),
    *("match", "ne", "notna", "notnull", "startswith", "equal", "greater", "greater_equal", "less"),
    *("less_equal", "logical_and", "logical_not", "logical_or", "not_equal", "isclose"),
)
#: What to write for other packages' functions.
_INSTEAD = {
    "Q": "Put `backticks` around the name.",
    "i": "Write C() for categories.",
    "ns": "Write cr() for a natural spline.",
    "s": "Name the variable itself: the estimator smooths it.",
    "interaction": 'Write "a:b".',
    "offset": 'Under a family, pass it as offset="log(z)". Without one, write I(outcome - z).',
    "cbind": 'Give the share of successes as the outcome, and the trials as frequency="trials".',
}


def translate(
    tokens: Sequence[Token], scope: Scope, where: str = "The formula", sees_gaps: bool = False
) -> Expression:
    """Only an expression that `sees_gaps` is evaluated on rows with missing values."""
    names = _Names(scope, where)
    label = spelled(tokens)
    if sum(t.text not in "(),[]" and t.kind == "operator" for t in tokens) > MAX_OPERATORS:
        raise FormulaError(
            f"{label[:40] + '...'!r} is too long: the limit is {MAX_OPERATORS} operators. Compute "
            "it as a column first."
        )
    try:
        tree = grammar.read(tokens, names.resolve)
        code = ast.unparse(ast.fix_missing_locations(tree))
        parsed(code)  # an attribute or an argument may have a name that Python cannot take
    except (grammar.Unreadable, SyntaxError, ValueError) as error:
        if isinstance(error, FormulaError):
            raise
        raise FormulaError(f"Cannot read {label!r}. {_advice(error.args[0])}") from None
    except RecursionError:
        raise FormulaError(f"{label[:40] + '...'!r} is too long. Compute it as a column.") from None
    if not names.columns:
        raise unknown_column(label, scope.columns, where)
    if "is.na" in names.objects and not sees_gaps:
        raise FormulaError(
            f"{label!r} asks for missing values, but their rows are dropped before a term is "
            "evaluated. Compute it as a column first."
        )
    objects = tuple(names.objects.values()), tuple(names.objects)
    return Expression(label, code, tuple(names.columns), *objects, names.is_logical(tree), True)


def _advice(token: Any) -> str:
    text = getattr(token, "text", "")
    if text == "$":
        return 'Name the column alone, without the frame and "$".'
    if text == "=":
        return 'To compare, write "==".'
    if getattr(token, "kind", "") in ("name", "number"):
        return "Put `backticks` around a name with spaces or symbols."
    return f"It goes wrong at {text!r}." if text else "It ends too soon."


class _Names:
    def __init__(self, scope: Scope, where: str) -> None:
        self.scope = scope
        self.where = where
        self.columns: list[str] = []
        self.objects: dict[str, Captured | str] = {}

    def resolve(self, token: Token, called: bool, outside: bool) -> ast.expr:
        name = token.name
        if token.kind == "quoted" and not self.scope.is_column(name):
            raise unknown_column(name, self.scope.columns, self.where)
        if meaning := self._find(name, called and token.kind != "quoted", outside):
            return meaning
        if name in _CONSTANTS:
            return ast.Constant(_CONSTANTS[name])
        owner, _, rest = name.partition(".")
        if rest and (meaning := self._find(owner, False, outside)):
            return grammar.attributes(meaning, rest)
        if called:
            remedy = "Define or import it before the call, or use NumPy's version as np.<name>()."
            raise FormulaError(
                f"{self.where} calls {name}(), which is not defined. {_INSTEAD.get(name, remedy)}"
            )
        if outside:
            raise FormulaError(f"{self.where} names @{name}, which is not defined at the call.")
        raise unknown_column(name, self.scope.columns, self.where)

    def _find(self, name: str, called: bool, outside: bool) -> ast.expr | None:
        column = f"@{name}" if outside else name
        if not called and self.scope.is_column(column):
            if column not in self.columns:
                self.columns.append(column)
            return ast.Name(f"_c{self.columns.index(column)}", ast.Load())
        if (meaning := self.scope.lookup(name, called=called)) is None:
            return None
        self.objects.setdefault(name, meaning)
        return ast.Name(f"_o{list(self.objects).index(name)}", ast.Load())

    def is_logical(self, node: ast.AST) -> bool:
        match node:
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
                return True
            case ast.Constant(value=value):
                return isinstance(value, bool)
            case ast.Name(id=name) if name.startswith("_c"):
                return self.scope.kind(self.columns[int(name[2:])]) == "logical"
            case ast.Call(func=ast.Attribute(attr=name)):
                return name in _VERDICTS
            case ast.Call(func=ast.Name(id=name), args=args) if name.startswith("_o"):
                function = list(self.objects.values())[int(name[2:])]
                passed = {"I": args, "ifelse": args[1:]}.get(str(function))
                return function == "is.na" or bool(passed and all(map(self.is_logical, passed)))
        return False


def product(factors: Sequence[Expression]) -> Expression:
    """The interaction `a:b` of numeric expressions, as one expression."""
    columns: list[str] = []
    objects: list[Captured | str] = []
    trees = []
    for factor in factors:
        tree = parsed(factor.code, mode="eval")
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node.id[:2] in ("_c", "_o"):
                offset = len(columns if node.id[:2] == "_c" else objects)
                node.id = f"{node.id[:2]}{int(node.id[2:]) + offset}"
        trees.append(f"({ast.unparse(tree)})")
        columns += factor.columns
        objects += factor.objects
    label = ":".join(factor.label for factor in factors)
    names = tuple(name for factor in factors for name in factor.object_names)
    code = " * ".join(trees)
    return Expression(label, code, tuple(columns), tuple(objects), names, is_current=True)
