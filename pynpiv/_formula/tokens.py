"""Splits formula text into tokens."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from pynpiv._errors import FormulaError

_PATTERN = re.compile(
    r"""(?P<gap>\s*)(?:
      (?P<quoted>`[^`]*`)
    | (?P<string>"[^"]*"|'[^']*')
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?:L\b)?)
    | (?P<name>[^\W\d][\w.]*|\.[\w.]+)
    | (?P<operator>%%|%/%|%in%|\*\*|//|[<>=!]=|&&|\|\||\S)
    )""",
    re.VERBOSE,
)
MAX_LENGTH = 100_000
MAX_DEPTH = 50
OPENING = ("(", "[", "{")
CLOSING = (")", "]", "}")


class Token(NamedTuple):
    kind: str
    text: str
    gap: str = ""  # the white space before it

    @property
    def name(self) -> str:
        return self.text[1:-1] if self.kind == "quoted" else self.text


def tokenize(text: str) -> list[Token]:
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"The formula is too long: {len(text):,} characters, and the limit is {MAX_LENGTH:,}."
        )
    tokens = []
    expected = []
    for match in _PATTERN.finditer(text.rstrip()):
        kind = str(match.lastgroup)
        token = Token(kind, match[kind], match["gap"])
        if token.text in ("`", '"', "'"):
            raise FormulaError(f"A {token.text} in {text!r} is never closed.")
        if token.text in OPENING:
            expected.append(CLOSING[OPENING.index(token.text)])
        elif token.text in CLOSING and (not expected or expected.pop() != token.text):
            raise FormulaError(f"The {token.text} in {text!r} closes nothing.")
        if len(expected) > MAX_DEPTH:
            raise FormulaError(f"The formula is too long: it nests over {MAX_DEPTH} brackets.")
        tokens.append(token)
    if expected:
        raise FormulaError(f"A closing {expected[-1]} is missing from {text!r}.")
    return tokens


def split(tokens: Sequence[Token], separator: str) -> list[list[Token]]:
    """Split at each separator that stands outside all brackets."""
    parts: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += (token.text in OPENING) - (token.text in CLOSING)
        if depth == 0 and token.text == separator:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def after_bracket(tokens: Sequence[Token], start: int) -> int:
    """The position just past the bracket that closes the one at `start`."""
    depth = 0
    for position in range(start, len(tokens)):
        depth += (tokens[position].text in OPENING) - (tokens[position].text in CLOSING)
        if depth == 0:
            return position + 1
    raise AssertionError("tokenize has checked that brackets balance")


def spelled(tokens: Sequence[Token]) -> str:
    """The tokens as the user wrote them, without backticks."""
    return "".join(token.gap + token.name for token in tokens).strip()


class Cursor:
    """Tokens that a parser takes one at a time. Past the last there is an empty one."""

    def __init__(self, tokens: Sequence[Token]) -> None:
        self.tokens = tokens
        self.position = 0

    def peek(self, ahead: int = 0) -> Token:
        at = self.position + ahead
        return self.tokens[at] if at < len(self.tokens) else Token("end", "")

    def take(self) -> Token:
        self.position += 1
        return self.peek(-1)

    def takes(self, *texts: str) -> bool:
        """Pass over the next token if it is one of these."""
        is_taken = self.peek().text in texts
        self.position += is_taken
        return is_taken
