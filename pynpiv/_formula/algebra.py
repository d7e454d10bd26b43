"""Expands one side of a formula into its terms, as R does."""

import itertools
from collections.abc import Iterable, Sequence

from pynpiv._call import warn
from pynpiv._errors import FormulaError
from pynpiv._formula.expression import Expression
from pynpiv._formula.scope import Scope
from pynpiv._formula.tokens import Cursor, Token, after_bracket, spelled, split
from pynpiv._formula.translation import translate

#: The factors of one term: `a:b` has two.
Term = tuple[Expression, ...]

MAX_TERMS = 5000
TOO_MANY = f"The formula expands to too many terms: the limit is {MAX_TERMS:,}."
#: From the loosest to the tightest.
_OPERATORS = (("+", "-"), ("*", "/"), ("%in%",), (":",))
_CONSTANT: Term = ()


def expand(tokens: Sequence[Token], scope: Scope, dot: Sequence[Term] | None) -> list[Term]:
    """`dot` are the terms that "." stands for."""
    parser = _SideParser(tokens, scope, dot)
    terms = parser.joined(0)
    if parser.peek().kind != "end":
        raise parser.unreadable()
    return [term for term in terms if term != _CONSTANT]


class _SideParser(Cursor):
    def __init__(self, tokens: Sequence[Token], scope: Scope, dot: Sequence[Term] | None) -> None:
        super().__init__(tokens)
        self.scope = scope
        self.dot = dot

    def joined(self, level: int) -> list[Term]:
        if level == len(_OPERATORS):
            return self.powered()
        starts_with_sign = level == 0 and self.peek().text in _OPERATORS[0]
        left = [] if starts_with_sign else self.joined(level + 1)
        while self.takes(*_OPERATORS[level]):
            operator = self.peek(-1).text
            right = self.joined(level + 1)
            if operator == "+":
                left += right
            elif operator == "-":
                left = self.without(left, right)
            else:
                left = _combined(operator, _distinct(left), right)
        return _distinct(left)

    def without(self, terms: list[Term], removed: list[Term]) -> list[Term]:
        if _CONSTANT in removed:
            raise self.constant()
        sets = set(map(frozenset, removed))
        return [term for term in terms if frozenset(term) not in sets]

    def powered(self) -> list[Term]:
        terms = self.atom()
        while self.takes("^", "**"):
            power = self.take().text
            if not power.isdecimal() or not 0 < float(power) <= MAX_TERMS:
                raise self.unreadable(-1)
            if len(terms) == 1 == len(terms[0]):
                name = terms[0][0].label
                warn(
                    f'As in R, "{name}^{power}" in a formula means {name} itself. '
                    f"Write I({name}^{power}) for a power."
                )
            base = terms
            for _ in range(min(int(power), len(base)) - 1):
                terms = _combined("*", terms, base)
        return terms

    def atom(self) -> list[Term]:
        token = self.take()
        start = self.position - 1
        if token.text == "(":
            terms = self.joined(0)
            if not self.takes(")"):
                raise self.unreadable()
            return terms
        if token.text == ".":
            if not self.dot:
                raise FormulaError(f'The "." in {spelled(self.tokens)!r} stands for no variable.')
            return list(self.dot)
        if token.text in ("0", "1") and self.peek().kind != "name":
            if token.text == "0":
                raise self.constant()
            return [_CONSTANT]
        if token.text == "{":
            self.position = after_bracket(self.tokens, start)
        elif token.kind not in ("name", "quoted"):
            raise self.unreadable(-1)
        elif token.kind == "name" and self.peek().text in ("(", "["):
            self.position = after_bracket(self.tokens, self.position)
            while self.peek().text.startswith(".") and self.peek(1).text == "(":  # chained methods
                self.position = after_bracket(self.tokens, self.position + 1)
        if self.peek().text == "$":
            self.position += 2
        if self.peek().kind in ("name", "number"):
            raise self.unreadable()
        return [(translate(self.tokens[start : self.position], self.scope),)]

    def constant(self) -> FormulaError:
        return FormulaError(
            f'The curve always includes a constant, so drop the "- 1" or "0" from '
            f"{spelled(self.tokens)!r}."
        )

    def unreadable(self, back: int = 0) -> FormulaError:
        """The error for a token at fault, with advice on the term that holds it."""
        at = self.position + back
        start = 0
        term = list[Token]()
        for term in split(self.tokens, "+"):
            if (start := start + len(term) + 1) > at:
                break
        token = self.peek(back)
        text = spelled(term)
        if text in self.scope.columns:
            advice = f"Write `{text}` in backticks."
        elif token.kind in ("name", "quoted") or token.text in (",", ";", "+", "", ")"):
            advice = 'Join terms with one "+" between each two.'
        else:
            advice = f"To compute a term, wrap it in I(), as in I({text})."
        return FormulaError(f"Cannot read {spelled(self.tokens)[:200]!r}. {advice}")


def _combined(operator: str, left: list[Term], right: list[Term]) -> list[Term]:
    if operator == "/":  # b within all of a
        return _distinct([*left, *_crossed([_merged(left)], right)])
    if operator == "%in%":
        return _crossed(left, [_merged(right)])
    return _distinct([*(left + right) * (operator == "*"), *_crossed(left, right)])


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > 4 * MAX_TERMS:
        raise FormulaError(TOO_MANY)
    return _distinct(map(_merged, itertools.product(left, right)))


def _merged(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(itertools.chain(*terms)))


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """`a:b` and `b:a` are one term."""
    distinct_terms: dict[frozenset[Expression], Term] = {}
    for term in terms:
        distinct_terms.setdefault(frozenset(term), term)
    if len(distinct_terms) > MAX_TERMS:
        raise FormulaError(TOO_MANY)
    return list(distinct_terms.values())
