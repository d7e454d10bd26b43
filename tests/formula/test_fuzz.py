"""Random expressions against a row-by-row evaluator, and random text against the error's type."""

import contextlib
import math
import operator
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from awkward import DATA
from hypothesis import given, settings
from hypothesis import strategies as st

from pynpiv import NPIVError, npiv
from pynpiv._sample import build_sample

FRAME = DATA[:42]
ROWS = FRAME[["z", "w", "k", "t"]].astype(float).to_dict("records")


class Unsafe(Exception):
    """The value is infinite, or so near a jump that rounding decides it."""


def known(function):
    """R's rule that the result of an unknown, here None, is unknown."""

    def strict(*values):
        try:
            return None if None in values else float(function(*values))
        except (ArithmeticError, TypeError):
            raise Unsafe from None

    return strict


def apart(function, gap):
    def checked(*values):
        if 0 < abs(gap(*values)) < 1e-9 or max(map(abs, values)) > 1e9:
            raise Unsafe
        return function(*values)

    return known(checked)


def power(a, b):
    if a == 1 or b == 0:  # whatever the other is
        return 1.0
    return known(operator.pow)(a, b)


def both(a, b):
    return 0.0 if 0 in (a, b) else known(lambda a, b: True)(a, b)


def either(a, b):
    return 1.0 if a or b else known(lambda a, b: False)(a, b)


def floored(function):
    return apart(function, lambda a, b: math.remainder(a / b, 1))


def logarithm(a):
    if a == 0:
        raise Unsafe
    return None if a is None or a < 0 else math.log(a)


#: By R's help page on syntax: a higher number binds more tightly.
NOT, COMPARE, SPECIAL, SIGN, POWER, ATOM = 3, 4, 7, 9, 10, 11
COMPARISONS = {"<": operator.lt, "<=": operator.le, "==": operator.eq}
COMPARISONS |= {">": operator.gt, ">=": operator.ge, "!=": operator.ne}
BINARY = {
    "|": (1, either),
    "&": (2, both),
    **{symbol: (COMPARE, apart(test, operator.sub)) for symbol, test in COMPARISONS.items()},
    "+": (5, known(operator.add)),
    "-": (5, known(operator.sub)),
    "*": (6, known(operator.mul)),
    "/": (6, known(operator.truediv)),
    "%%": (SPECIAL, floored(operator.mod)),
    "%/%": (SPECIAL, floored(operator.floordiv)),
    "^": (POWER, power),
}
PREFIX = {"!": (NOT, known(operator.not_)), "-": (SIGN, known(operator.neg))}
CALLS = {
    "abs": (1, known(abs)),
    "log": (1, logarithm),
    "sqrt": (1, lambda a: None if a is None or a < 0 else math.sqrt(a)),
    "floor": (1, apart(math.floor, lambda a: math.remainder(a, 1))),
    "pmax": (3, known(max)),
    "pmin": (2, known(min)),
}


class Node(NamedTuple):
    """An expression with no more brackets than R needs, and its value in a row."""

    text: str
    binding: int
    value: object

    def within(self, least):
        return self.text if self.binding >= least else f"({self.text})"


def binary(symbol, left, right):
    binding, function = BINARY[symbol]
    # Powers group to the right, comparisons not at all, and the rest to the left.
    first = left.within(binding + (binding in (POWER, COMPARE)))
    second = right.within(binding + (binding != POWER))
    return Node(f"{first} {symbol} {second}", binding, applied(function, left, right))


def prefix(symbol, operand):
    binding, function = PREFIX[symbol]
    return Node(f"{symbol} {operand.within(binding)}", binding, applied(function, operand))


def call(name, *operands):
    count, function = CALLS[name]
    text = ", ".join(item.text for item in operands[:count])
    return Node(f"{name}({text})", ATOM, applied(function, *operands[:count]))


def member(operand):
    function = apart(lambda a: a in (-1, 0, 1, 2), lambda a: math.remainder(a, 1))
    return Node(f"{operand.within(SPECIAL)} %in% -1:2", SPECIAL, applied(function, operand))


def choice(test, yes, no):
    def pick(test, yes, no):
        return None if test is None else yes if test else no

    test = binary(">", test, Node("k", ATOM, operator.itemgetter("k")))
    return Node(f"ifelse({test.text}, {yes.text}, {no.text})", ATOM, applied(pick, test, yes, no))


def applied(function, *operands):
    return lambda row: function(*(item.value(row) for item in operands))


LEAVES = [Node(name, ATOM, operator.itemgetter(name)) for name in ROWS[0]] * 2 + [
    Node(text, ATOM, lambda row, number=number: number)
    for text, number in {"2": 2.0, "3L": 3.0, ".5": 0.5, "1e1": 10.0, "TRUE": 1.0}.items()
]


def grown(rng, depth):
    if not depth or rng.random() < 0.1:
        return rng.choice(LEAVES)
    kind, a, b, c = rng.random(), *(grown(rng, depth - 1) for _ in range(3))
    if kind < 0.65:
        return binary(rng.choice(list(BINARY)), a, b)
    if kind < 0.77:
        return prefix(rng.choice(list(PREFIX)), a)
    if kind < 0.9:
        return call(rng.choice(list(CALLS)), a, b, c)
    return member(a) if kind < 0.95 else choice(a, b, c)


@settings(max_examples=400)
@given(st.randoms(use_true_random=True))
def test_expressions_have_rs_values(rng):
    while True:
        node = grown(rng, 3)
        with contextlib.suppress(Unsafe):
            expected = [node.value(row) for row in ROWS]
            if all(abs(item or 0) < 1e12 for item in expected):
                break
    formula = f"I(y + ({node.text})) ~ x | w"
    if None in expected:
        with pytest.raises(NPIVError, match=f"undefined in {expected.count(None)} row"):
            build_sample(formula, FRAME)
    else:
        np.testing.assert_allclose(
            build_sample(formula, FRAME).rows.y, FRAME.y + expected, 1e-8, 1e-8
        )


WORDS = r"""
    y x w z k g t id . 0 1 2 1e400 TRUE NA 'a' `x` `no` np np.log pi
    I( C( log( bs( poly( scale( ifelse( c( mean( factor( pmax( ( ) ) ) [ ] { }
    + + + - * / : ^ ** %% %in% ~ | || & ! == < = , $ @ ' ` # \ ; if else not in df= .str
"""
PIECES = st.sampled_from(WORDS.split()) | st.text(max_size=2)
TEXT = st.builds(str.join, st.sampled_from(["", " "]), st.lists(PIECES, max_size=7))
PLACES = [
    "{}",
    "{} ~ x | w",
    "y ~ {} | w",
    "y ~ x | w {}",
    "I(y + {}) ~ x | w",
    "y ~ x | w + I({})",
]
PLACES += ["controls", "subset", "absorb", "cluster"]


@settings(max_examples=1000)
@given(TEXT, st.sampled_from(PLACES))
def test_any_text_gives_a_fit_or_one_of_our_errors(text, place):
    formula, options = place.replace("{}", text), {}
    if "{}" not in place:
        formula, options = "y ~ x | w", {place: text}
    with warnings.catch_warnings(), contextlib.suppress(NPIVError):
        warnings.simplefilter("ignore")
        assert np.isfinite(npiv(formula, DATA, J_x_segments=1, boot_num=2, **options).h).all()
