"""Normalises every form of formula to one: an outcome, regressors, instruments and controls."""

import itertools
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import formulaic
import pandas as pd

from pynpiv._errors import FormulaError
from pynpiv._formula.algebra import Term, expand
from pynpiv._formula.dialects import advice_for
from pynpiv._formula.expression import Expression
from pynpiv._formula.scope import Scope
from pynpiv._formula.syntax import PARSING
from pynpiv._formula.tokens import Token, spelled, split, tokenize
from pynpiv._formula.translation import product, translate


@dataclass(frozen=True)
class Model:
    text: str
    outcome: Expression | None
    regressors: tuple[Expression, ...]
    instruments: tuple[Expression, ...]
    controls: tuple[Term, ...] = ()
    #: Further instruments: interactions with categories, whose numbers are multiplied into one.
    interactions: tuple[Term, ...] = ()
    offset: Expression | None = None

    @property
    def control_factors(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(factor for term in self.controls for factor in term))

    @property
    def expressions(self) -> tuple[Expression, ...]:
        alone = filter(None, [self.outcome, self.offset])
        everything = (*alone, *self.regressors, *self.instruments, *self.control_factors)
        return tuple(dict.fromkeys([*everything, *(f for term in self.interactions for f in term)]))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for item in self.expressions for name in item.columns))

    def with_controls(self, exogenous: Collection[tuple[int, int]]) -> "Model":
        """The model in which some regressors are controls. They come with their instruments."""
        shared = dict(exogenous)
        held = [(item,) for i, item in enumerate(self.regressors) if i in shared]
        return replace(
            self,
            regressors=tuple(item for i, item in enumerate(self.regressors) if i not in shared),
            instruments=tuple(
                item for j, item in enumerate(self.instruments) if j not in shared.values()
            ),
            controls=tuple(dict.fromkeys([*held, *self.controls])),
        )

    def as_controls(self, exogenous: Collection[tuple[int, int]]) -> str:
        """Advice to make controls of some regressors, given with their places as instruments."""
        shared = dict(exogenous)
        if not 0 < len(shared) < len(self.regressors) or self.outcome is None:
            return ""

        model = self.with_controls(exogenous)
        X = [(item,) for item in model.regressors]
        W = [(item,) for item in model.instruments]
        formula = f"{_spelt([(self.outcome,)])} ~ {_spelt(X)} | {_spelt([*W, *self.interactions])}"
        return (
            " h bends and interacts in every regressor, exogenous or not. To hold those fixed as "
            f'2SLS does, write "{formula}", controls="{_spelt(model.controls)}".'
        )


def parse(
    text: str, controls: object, offset: object, scope: Scope, reserved: Sequence[str]
) -> Model:
    """Read a formula as R's ivreg does. A `.` never stands for the `reserved` columns."""
    if not isinstance(text, str):
        raise FormulaError(
            f'The formula must be a string such as "y ~ x | w", not {type(text).__name__}.'
        )
    outcome, parts = _outline(text, scope)
    control_terms = [] if controls is None else _listed_terms("controls", controls, scope)
    shift = None if offset is None else _offset(offset, scope)
    used = {*reserved, *outcome.columns, *(shift.columns if shift else ())}
    used |= {name for term in control_terms for factor in term for name in factor.columns}
    has_dot = any(token.text == "." for token in parts[0])
    free = [name for name in scope.columns if has_dot and name not in used]
    dot: list[Term] = [(Expression.column(name, scope.kind(name) == "logical"),) for name in free]
    sides = []
    interactions = []
    for part in parts:
        dot = expand(part, scope, dot)
        interactions = [term for term in dot if len(term) > 1 and _categories(term, dot, scope)]
        if interactions and part is not parts[-1]:
            names = [item.label for item in interactions[0]]
            raise FormulaError(
                f"{':'.join(names)!r} has a column for each category, and a regressor has one. "
                f'Write "{" + ".join(names)}": h already has a curve for each.'
            )
        sides.append([_multiplied(term) for term in dot if term not in interactions])
    if len(sides) == 3:
        exogenous, endogenous, excluded = sides
        sides = [endogenous + exogenous, excluded + exogenous]
    regressors, instruments = (tuple(dict.fromkeys(side)) for side in sides)
    grouped = tuple(_grouped(term, dot, scope) for term in interactions)
    text = " ".join(text.split())
    model = Model(text, outcome, regressors, instruments, tuple(control_terms), grouped, shift)
    _check_roles(model, outcome)
    return model


def parse_instruments(instruments: object, scope: Scope) -> Model:
    """A model of instruments alone, from a list of columns or one side of a formula."""
    terms = _listed_terms("instruments", instruments, scope)
    if not terms:
        raise FormulaError("instruments names no column.")
    for term in terms:
        if len(term) > 1 and _categories(term, terms, scope):
            name = ":".join(item.label for item in term)
            raise FormulaError(f'instruments cannot have {name!r}. Join its parts with "+".')
    items = tuple(map(_multiplied, terms))
    return Model(" + ".join(item.label for item in items), None, (), items)


def dummies(terms: Sequence[str], factors: pd.DataFrame) -> pd.DataFrame:
    """The columns of a linear model in some terms, without its constant."""
    with PARSING:
        matrix = formulaic.model_matrix(" + ".join(terms), factors, context={})
    return pd.DataFrame(matrix.__wrapped__).drop(columns="Intercept")


def _multiplied(term: Term) -> Expression:
    return term[0] if len(term) == 1 else product(term)


def _categories(term: Term, terms: Sequence[Term], scope: Scope) -> Term:
    def is_category(item: Expression) -> bool:
        if item.is_logical:  # beside the rest of its term, its product with them spans the same
            return set(term) - {item} not in map(set, terms)
        marked = item.label.startswith(("C(", "factor(", "as.factor(", "relevel("))
        return marked or (item.is_column and scope.kind(item.columns[0]) == "labels")

    return tuple(filter(is_category, term))


def _grouped(term: Term, terms: Sequence[Term], scope: Scope) -> Term:
    categories = _categories(term, terms, scope)
    numbers = tuple(item for item in term if item not in categories)
    return (_multiplied(numbers), *categories) if numbers else categories


def _outline(text: str, scope: Scope) -> tuple[Expression, list[list[Token]]]:
    tokens = tokenize(text)
    if advice := advice_for(tokens):
        raise FormulaError(advice)
    sides = split(tokens, "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f'A formula has the form "y ~ x | w", with one "~"; got {text!r}.')
    left, right = sides
    if len(split(left, "+")) > 1:
        raise FormulaError(
            f"{spelled(left)!r} names several outcomes. Fit them one at a time, or write "
            f"I({spelled(left)}) for their sum."
        )
    parts = split(right, "|")
    if len(parts) == 1:
        y = spelled(left)
        x = spelled(right)
        raise FormulaError(
            f'The formula has no "|", so it names no instruments. Write "{y} ~ {x} | w" with '
            f"instruments w. Without any, only the regression of {y} on {x} is identified; ask "
            f'for that with "{y} ~ {x} | {x}".'
        )
    if len(parts) > 3 or not all(parts):
        raise FormulaError(
            'A formula is "y ~ regressors | instruments" or '
            f'"y ~ exogenous | endogenous | instruments", with no part empty; got {text!r}.'
        )
    return translate(left, scope), parts


def _offset(text: object, scope: Scope) -> Expression:
    if not isinstance(text, str) or not text.strip():
        raise FormulaError(
            'offset must be a column\'s name, or an expression such as "log(years)".'
        )
    tokens = [Token("quoted", f"`{text}`", " ")] if text in scope.columns else tokenize(text)
    return translate(tokens, scope, "offset")


def _listed_terms(argument: str, value: object, scope: Scope) -> list[Term]:
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise FormulaError(
            f'{argument} must be a string such as "age + C(region)", or a list of column names.'
        )
    tokens: list[Token] = []
    for item in items:
        term_tokens = [Token("quoted", f"`{item}`", " ")]
        if item not in scope.columns:
            term_tokens = tokenize(item.strip().removeprefix("~"))
        if tokens and term_tokens:
            tokens.append(Token("operator", "+", " "))
        tokens += term_tokens
    return expand(tokens, scope, None) if tokens else []


def _as_a_polynomial(model: Model, regressor: Expression) -> str:
    """If a regressor is a power of another, the calls that give the powers' coefficients."""
    base = next((item for item in model.regressors if item.columns == regressor.columns[:1]), None)
    if base is None or model.outcome is None:
        return ""
    pattern = rf"I\(\s*`?{re.escape(base.label)}`?\s*(?:\^|\*\*)\s*(\d+)\s*\)"
    powers = {item: m for item in model.regressors if (m := re.fullmatch(pattern, item.label))}
    if regressor not in powers:
        return ""
    degree = max(int(match[1]) for match in powers.values())
    others = [(item,) for item in model.regressors if item in model.instruments and item != base]
    held = [term for term in others if term[0] not in powers]
    excluded = [(item,) for item in model.instruments if (item,) not in others]
    instruments = _spelt([*excluded, *model.interactions])
    call = f'"{_spelt([(model.outcome,)])} ~ {_spelt([(base,)])} | {instruments}", data'
    if controls := _spelt([*held, *model.controls]):
        call += f', controls="{controls}"'
    calls = [f"npiv({call}, J_x_degree={degree}, J_x_segments=1).polynomial"]
    if base not in model.instruments:
        calls.append(f'control_function({call}, compat="paper", degree={degree}).polynomial')
    return f" For the coefficients of a polynomial, use {' or '.join(calls)}."


def _spelt(terms: Iterable[Term]) -> str:
    """Terms as a formula would have them."""

    def factor(item: Expression) -> str:
        is_odd = item.is_column and not item.label.replace(".", "_").isidentifier()
        return f"`{item.label}`" if is_odd else item.label

    return " + ".join(":".join(map(factor, term)) for term in terms)


def _check_roles(model: Model, outcome: Expression) -> None:
    if not model.regressors:
        raise FormulaError(f"{model.text!r} has no regressor.")
    others = *model.regressors, *model.instruments, *model.control_factors
    if outcome in itertools.chain(others, *model.interactions):
        raise FormulaError(f"{outcome.label!r} is the outcome, so it cannot also explain it.")
    for regressor in model.regressors:
        rest = [item for item in model.regressors if item != regressor]
        known = {item.columns[0] for item in rest if len(set(item.columns)) == 1}
        if not regressor.is_column and set(regressor.columns) <= known:
            raise FormulaError(
                f"{regressor.label!r} is a function of the other regressors, so nothing can vary "
                "it alone. Leave it out: h already bends and interacts freely. If it is a lag, "
                "make it a column." + _as_a_polynomial(model, regressor)
            )
        if (regressor,) in model.controls:
            raise FormulaError(
                f"{regressor.label!r} is both a regressor and a control. Keep it in the formula "
                "to enter flexibly, or in controls to enter linearly."
            )
    endogenous = {name for item in model.regressors for name in item.columns}
    endogenous -= {name for item in model.instruments for name in item.columns}
    for item in model.regressors:
        for factor in model.control_factors:
            if len(item.columns) == 1 and item.columns[0] in endogenous & set(factor.columns):
                raise FormulaError(
                    f"The control {factor.label!r} depends on the endogenous {item.label!r}, but "
                    "controls must be exogenous. Leave it out, or move the variable it interacts "
                    "with into the formula. If it is a lag, make it a column."
                )


def parse_condition(text: str, scope: Scope) -> Expression:
    return translate(tokenize(text), scope.with_index(), "subset", sees_gaps=True)
