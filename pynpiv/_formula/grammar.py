"""Reads an expression with R's precedence, into Python's syntax tree.

Python's own spellings are read too, where R gives them no other meaning.
"""

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any

from pynpiv._formula.tokens import CLOSING, OPENING, Cursor, Token

#: How tightly each kind of operator binds.
OR, AND, NOT, COMPARE, SUM, PRODUCT, SPECIAL, RANGE, SIGN, POWER = range(1, 11)

_LEVELS: dict[int, dict[str, Any]] = {
    OR: dict.fromkeys(["|", "||", "or"], ast.Or),
    AND: dict.fromkeys(["&", "&&", "and"], ast.And),
    COMPARE: {"<": ast.Lt, "<=": ast.LtE, ">": ast.Gt, ">=": ast.GtE}
    | {"==": ast.Eq, "!=": ast.NotEq, "in": ast.In, "not": ast.NotIn},
    SUM: {"+": ast.Add, "-": ast.Sub},
    PRODUCT: {"*": ast.Mult, "/": ast.Div, "@": ast.MatMult, "%": ast.Mod, "//": ast.FloorDiv},
    SPECIAL: {"%%": ast.Mod, "%/%": ast.FloorDiv, "%in%": ast.In},
    RANGE: {":": None},
    POWER: {"^": ast.Pow, "**": ast.Pow},
}
_BINARY = {text: (level, node) for level, own in _LEVELS.items() for text, node in own.items()}
_PREFIX: dict[str, tuple[int, Any]] = {"!": (NOT, ast.Not), "not": (NOT, ast.Not)}
_PREFIX |= {"~": (SIGN, ast.Not), "-": (SIGN, ast.USub), "+": (SIGN, ast.UAdd)}

#: Gives a name's meaning, from its token, whether it is called, and whether "@" precedes it.
Resolver = Callable[[Token, bool, bool], ast.expr]


class Unreadable(Exception):
    """Holds the token at which reading stopped."""


def read(tokens: Sequence[Token], resolve: Resolver) -> ast.expr:
    parser = _TermParser(tokens, resolve)
    tree = parser.conditional()
    parser.expect("")
    return tree


class _TermParser(Cursor):
    def __init__(self, tokens: Sequence[Token], resolve: Resolver) -> None:
        super().__init__(tokens)
        self.resolve = resolve
        #: Directly within a subscript, a colon makes a slice.
        self.slicing = False

    def expect(self, text: str) -> None:
        if not self.takes(text):
            raise Unreadable(self.peek())

    def conditional(self) -> ast.expr:
        value = self.binary(OR)
        if not self.takes("if"):
            return value
        test = self.binary(OR)
        self.expect("else")
        return ast.IfExp(test, value, self.conditional())

    def binary(self, least: int) -> ast.expr:
        """An expression whose operators bind at least so tightly."""
        left = self.prefixed()
        compared = None
        while True:
            power, operator = _BINARY.get(self.peek().text, (0, None))
            if power < least or (power == RANGE and self.slicing):
                return left
            if self.take().text == "not":
                self.expect("in")
            right = self.binary(POWER if power == POWER else power + 1)
            if power == RANGE:
                left = ast.Call(ast.Name("_range", ast.Load()), [left, right], [])
            elif power in (OR, AND):
                left = ast.BoolOp(operator(), [left, right])
            elif not issubclass(operator, ast.cmpop):
                left = ast.BinOp(left, operator(), right)
            elif power == COMPARE and compared is not None:  # a < b < c, which R refuses
                left = ast.BoolOp(ast.And(), [left, ast.Compare(compared, [operator()], [right])])
            else:
                left = ast.Compare(left, [operator()], [right])
            compared = right if power == COMPARE else None

    def prefixed(self) -> ast.expr:
        if self.peek().text in _PREFIX:
            power, operator = _PREFIX[self.take().text]
            return ast.UnaryOp(operator(), self.binary(power + 1))
        value = self.atom()
        while True:
            if self.takes("("):
                value = self.call(value)
            elif self.takes("["):
                value = ast.Subscript(value, self.grouped("]", self.part), ast.Load())
            elif self.peek().kind == "name" and self.peek().text[0] == ".":
                value = attributes(value, self.take().text[1:])
            else:
                return value

    def atom(self) -> ast.expr:
        outside = self.takes("@")
        token = self.take()
        if token.kind in ("name", "quoted"):
            return self.resolve(token, self.peek().text == "(", outside)
        if token.kind in ("number", "string") and not outside:
            return ast.Constant(_literal(token))
        if token.text not in OPENING or outside:
            raise Unreadable(token)
        if token.text == "[":
            return ast.List(self.listed("]", self.conditional), ast.Load())
        return self.grouped(CLOSING[OPENING.index(token.text)], self.conditional)

    def grouped(self, end: str, item: Callable[[], ast.expr]) -> ast.expr:
        items = self.listed(end, item)
        if not items:
            raise Unreadable(self.peek(-1))
        is_one = len(items) == 1 and self.peek(-2).text != ","
        return items[0] if is_one else ast.Tuple(items, ast.Load())

    def listed(self, end: str, item: Callable[[], Any]) -> list[Any]:
        items = []
        slicing = self.slicing
        self.slicing = False
        while not self.takes(end):
            items.append(item())
            if self.peek().text != end:
                self.expect(",")
        self.slicing = slicing
        return items

    def part(self) -> ast.expr:
        self.slicing = True
        ends = list[ast.expr | None]()
        while not ends or self.takes(":"):
            ends.append(None if self.peek().text in (":", ",", "]") else self.conditional())
        if len(ends) > 3 or ends == [None]:
            raise Unreadable(self.peek())
        return ends[0] if len(ends) == 1 and ends[0] else ast.Slice(*ends)

    def call(self, function: ast.expr) -> ast.expr:
        items = self.listed(")", self.argument)
        named = [item for item in items if isinstance(item, ast.keyword)]
        if len({item.arg for item in named}) < len(named):
            raise Unreadable(self.peek(-1))
        return ast.Call(function, [item for item in items if item not in named], named)

    def argument(self) -> ast.expr | ast.keyword:
        if self.peek().kind != "name" or self.peek(1).text != "=":
            return self.conditional()
        name = self.take()
        _ = self.take()
        return ast.keyword(name.text.replace(".", "_"), self.conditional())


def attributes(value: ast.expr, dotted: str) -> ast.expr:
    for name in dotted.split("."):
        value = ast.Attribute(value, name, ast.Load())
    return value


def _literal(token: Token) -> Any:
    if token.kind == "number":
        text = token.text.removesuffix("L")
        return int(text) if text.isdecimal() and len(text) < 40 else float(text)
    # Python would warn of an escape that means nothing, and keep its backslash.
    text = re.sub(r"(\\[\n\\'\"abfnrtvxNuU0-7])|(\\)", lambda m: m[1] or "\\\\", token.text)
    try:
        return ast.literal_eval(text)
    except (SyntaxError, ValueError):
        raise Unreadable(token) from None
